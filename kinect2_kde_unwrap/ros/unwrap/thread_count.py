"""Chooses the number of threads that the unwrap node decodes on."""

from statistics import median

from ...backends.base import default_threads
from ...sensor.clock import FRAME_NS
from ...settings import Settings

# The choice is made again after this many frames, from their median load.
_FRAMES_PER_DECISION = 9
# The load is the share of a frame period that one thread needs. The gap between these two limits is
# hysteresis.
_MAX_LOAD_TO_KEEP_ONE_THREAD = 0.85
_MAX_LOAD_TO_RETURN_TO_ONE_THREAD = 0.7


class ThreadCountSelector:
    """With `threads: 0`, uses one thread while that keeps up, since it takes the least CPU time."""

    def __init__(self) -> None:
        self._use_one_thread = True
        self._loads: list[float] = []
        self._requested = self._reduced = Settings(threads=1)

    def settings_for(self, requested: Settings) -> Settings:
        """Return the settings to decode with. The result is the same object until they change."""
        if requested is not self._requested:
            self._requested = requested
            self._reduced = requested.replace(threads=requested.threads or 1)
        return self._reduced if self._use_one_thread else requested

    def add_frame(self, decode_s: float, publish_s: float, has_backlog: bool) -> None:
        """Record one frame's times. `has_backlog` says that the next frame is already waiting."""
        threads = 1 if self._use_one_thread else default_threads()
        load = (publish_s + decode_s * threads) * 1e9 / FRAME_NS
        self._loads.append(max(load, 1.0) if has_backlog else load)
        if len(self._loads) == _FRAMES_PER_DECISION:
            if self._use_one_thread:
                limit = _MAX_LOAD_TO_KEEP_ONE_THREAD
            else:
                limit = _MAX_LOAD_TO_RETURN_TO_ONE_THREAD
            self._use_one_thread = median(self._loads) < limit
            self._loads.clear()
