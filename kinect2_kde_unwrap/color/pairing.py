"""Which colour frame belongs to which depth frame, for recordings, the bridge and the nodes.

Two frames belong together if their stamps are within half a frame. Nothing is assumed of their
order, so a bad stamp costs only its own frame.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from ..sensor.clock import FRAME_NS, RateLimit

# Both cameras run at one rate, so no two depth frames are this near to one colour frame.
MAX_OFFSET_NS = FRAME_NS // 2 + 10**5
_HELD_FRAMES = 16
_SLOWEST_COLOR = 3


class Stamped(NamedTuple):
    stamp_ns: int
    place: float  # in its recording, or in the order of arrival
    frame: Any


def partner(of: Stamped, others: Iterable[Stamped]) -> Stamped | None:
    """Where stamps repeat, as in a loop, it is the one nearest in place."""
    fitting = (each for each in others if abs(each.stamp_ns - of.stamp_ns) <= MAX_OFFSET_NS)
    return min(fitting, key=lambda each: abs(each.place - of.place), default=None)


class ColorIndex:
    """The stamps of a recording's colour frames, by their numbers."""

    def __init__(self, stamps_ns: dict[int, int], depth_count: int) -> None:
        self._stamps_ns, self._by_time = stamps_ns, defaultdict(list)
        self._spacing = depth_count / (max(stamps_ns, default=0) + 1)
        for number, stamp_ns in stamps_ns.items():
            color = Stamped(stamp_ns, number * self._spacing, number)
            self._by_time[stamp_ns // FRAME_NS].append(color)
        self._loops = sum(len(each) > 1 for each in self._by_time.values()) > 2

    def find(self, stamp_ns: int, index: int) -> int | None:
        """The colour frame of the depth frame with this stamp and index."""
        beat = stamp_ns // FRAME_NS
        reach = _HELD_FRAMES if self._loops else 1
        beats = range(beat - reach, beat + reach + 1)
        around = [each for n in beats for each in self._by_time.get(n, ())]
        found = partner(Stamped(stamp_ns, index, None), around)
        if found and self._loops:
            # If its own is lost, a frame must not take that of another round.
            nearest = min(around, key=lambda each: abs(each.place - index))
            expected = nearest.place + (found.stamp_ns - nearest.stamp_ns) / FRAME_NS
            found = found if abs(found.place - expected) < _HELD_FRAMES else None
        return int(found.frame) if found else None

    def offset_s(self, stamp_ns: int, index: int) -> float | None:
        """Of the colour frame at the same place in the recording."""
        number = min(self._stamps_ns, key=lambda n: abs(n * self._spacing - index), default=None)
        return None if number is None else (self._stamps_ns[number] - stamp_ns) / 1e9


class Pairing:
    """Matches two live streams. `unpaired` counts, by `is_color`, the frames that found none."""

    def __init__(self) -> None:
        self._lock, self._arrivals = threading.Lock(), 0
        self._waiting: dict[bool, list[Stamped]] = {True: [], False: []}
        self.unpaired = {True: 0, False: 0}

    def add(self, is_color: bool, stamp_ns: int, frame: Any) -> Any:
        """The frame's partner from the other stream; or None, and it waits for one."""
        with self._lock:
            self._arrivals += 1
            for kind, waiting in self._waiting.items():
                if waiting and self._arrivals - waiting[0].place > 2 * _HELD_FRAMES:
                    del waiting[0]
                    self.unpaired[kind] += 1
            new, others = Stamped(stamp_ns, self._arrivals, frame), self._waiting[not is_color]
            found = partner(new, others)
            if found is None:
                self._waiting[is_color].append(new)
                return None
            others[:] = [each for each in others if each is not found]
            return found.frame

    def offset_s(self) -> float | None:
        """From the newest depth to the newest colour, of those that wait."""
        with self._lock:
            colors, depths = self._waiting.values()
            return (colors[-1].stamp_ns - depths[-1].stamp_ns) / 1e9 if colors and depths else None


class PairedRateLimit:
    """A `RateLimit` that prefers packets with colour, which in dim light is every other one.

    A colour frame may come after its packet, so the beat of the last few pairs foretells it.
    """

    def __init__(self) -> None:
        self._limit, self._pairing = RateLimit(), Pairing()
        self._count = self._stamp_ns = 0
        self._paired: deque[int] = deque(maxlen=4)

    def note_color(self, stamp_ns: int) -> None:
        if count := self._pairing.add(True, stamp_ns, True):
            self._paired.append(count)

    def admits(self, stamp_ns: int, rate_hz: float) -> bool:
        self._count += 1
        interval_ns, self._stamp_ns = stamp_ns - self._stamp_ns, stamp_ns
        if self._pairing.add(False, stamp_ns, self._count):
            self._paired.append(self._count)
        paired = sorted(self._paired.copy())
        beat = min((after - before for before, after in pairwise(paired)), default=1)
        is_steady = 1 < beat <= _SLOWEST_COLOR and self._count - paired[-1] <= _HELD_FRAMES
        spacing_ns = beat * max(interval_ns, FRAME_NS)
        if not is_steady or not 0 < rate_hz * spacing_ns <= 1.1e9:
            return self._limit.admits(stamp_ns, rate_hz)
        has_color = (self._count - paired[-1]) % beat == 0
        return has_color and self._limit.admits(stamp_ns, rate_hz, spacing_ns)
