"""How many threads the node decodes on."""

from statistics import median

from ...backends.base import default_threads
from ...sensor.clock import FRAME_NS
from ...settings import Settings

_FRAMES = 9
# Shares of a frame's time. Between them nothing changes, so that it does not swing.
_TOO_SLOW, _AMPLE = 0.85, 0.7


class ThreadGovernor:
    """With `threads: 0`, one thread for as long as that keeps up: it takes the least CPU time."""

    def __init__(self) -> None:
        self.is_frugal = True
        self._shares: list[float] = []
        self._asked = self._frugal = Settings(threads=1)

    def settings_for(self, asked: Settings) -> Settings:
        if asked is not self._asked:
            self._asked, self._frugal = asked, asked.replace(threads=asked.threads or 1)
        return self._frugal if self.is_frugal else asked

    def note(self, decode_s: float, publish_s: float, is_behind: bool) -> None:
        """After each frame. It `is_behind` if the next one already waits."""
        alone_s = publish_s + decode_s * (1 if self.is_frugal else default_threads())
        self._shares.append(max(alone_s * 1e9 / FRAME_NS, is_behind))
        if len(self._shares) == _FRAMES:
            self.is_frugal = median(self._shares) < (_TOO_SLOW if self.is_frugal else _AMPLE)
            self._shares.clear()
