"""Pairs colour frames with depth frames, for recordings, the bridge and the nodes.

Two frames are a pair if their stamps are within half a frame. They may arrive in any order, so a
bad stamp affects only its own frame.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

from ..sensor.clock import FRAME_NS, RateLimit

# Allows for the rounding of stamps.
_STAMP_MARGIN_NS = 10**5
# Both cameras run at the same rate, so only one depth frame is this close to a colour frame.
MAX_OFFSET_NS = FRAME_NS // 2 + _STAMP_MARGIN_NS
# How many frames one stream may be ahead of the other.
_MAX_LAG_FRAMES = 16
# A recording is taken to be looped if more frame times than this have several colour frames.
_MAX_REPEATED_STAMPS = 2
# The values of `is_color`, by which `Pairing` names its two streams.
DEPTH_STREAM = False
COLOR_STREAM = True
# Colour is expected regularly only if it comes with at least one packet in this many.
_MAX_COLOR_PERIOD = 3
# The period of the colour is estimated from this many recent pairs.
_RECENT_PAIRS = 4
# Packets without colour are skipped only if the limit is at most this multiple of the colour rate.
_MAX_RATE_RATIO = 1.1


class Stamped(NamedTuple):
    stamp_ns: int
    position: float  # in its recording, or in the order of arrival
    frame: Any


def find_match(of: Stamped, others: Iterable[Stamped]) -> Stamped | None:
    """Return the frame that pairs with `of`. If stamps repeat, it is the nearest in position."""
    candidates = (each for each in others if abs(each.stamp_ns - of.stamp_ns) <= MAX_OFFSET_NS)
    return min(candidates, key=lambda each: abs(each.position - of.position), default=None)


class ColorIndex:
    """Finds a recording's colour frames by stamp. `stamps_ns` is keyed by their numbers."""

    def __init__(self, stamps_ns: dict[int, int], depth_count: int) -> None:
        self._stamps_ns, self._by_time = stamps_ns, defaultdict(list)
        self._spacing = depth_count / (max(stamps_ns, default=0) + 1)
        for number, stamp_ns in stamps_ns.items():
            color = Stamped(stamp_ns, number * self._spacing, number)
            self._by_time[stamp_ns // FRAME_NS].append(color)
        repeated_stamps = sum(len(each) > 1 for each in self._by_time.values())
        self._is_looped = repeated_stamps > _MAX_REPEATED_STAMPS

    def find(self, stamp_ns: int, index: int) -> int | None:
        """Return the number of the colour frame for the depth frame with this stamp and index."""
        slot = stamp_ns // FRAME_NS
        radius = _MAX_LAG_FRAMES if self._is_looped else 1
        slots = range(slot - radius, slot + radius + 1)
        around = [each for n in slots for each in self._by_time.get(n, ())]
        found = find_match(Stamped(stamp_ns, index, None), around)
        if found and self._is_looped:
            # If its own colour frame was lost, do not use the one from another pass of the loop.
            nearest = min(around, key=lambda each: abs(each.position - index))
            expected = nearest.position + (found.stamp_ns - nearest.stamp_ns) / FRAME_NS
            found = found if abs(found.position - expected) < _MAX_LAG_FRAMES else None
        return int(found.frame) if found else None

    def offset_s(self, stamp_ns: int, index: int) -> float | None:
        """Return the time from a depth frame to the colour frame at the same position."""
        number = min(self._stamps_ns, key=lambda n: abs(n * self._spacing - index), default=None)
        return None if number is None else (self._stamps_ns[number] - stamp_ns) / 1e9


class Pairing:
    """Pairs two live streams. `unpaired` counts the frames without a partner, by `is_color`."""

    def __init__(self) -> None:
        self._lock, self._arrivals = threading.Lock(), 0
        self._waiting: dict[bool, list[Stamped]] = {True: [], False: []}
        self.unpaired = {True: 0, False: 0}

    def add(self, is_color: bool, stamp_ns: int, frame: Any) -> Any:
        """Return the frame's partner. If it has not arrived, keep the frame and return None."""
        with self._lock:
            self._arrivals += 1
            for kind, waiting in self._waiting.items():
                if waiting and self._arrivals - waiting[0].position > 2 * _MAX_LAG_FRAMES:
                    del waiting[0]
                    self.unpaired[kind] += 1
            new, others = Stamped(stamp_ns, self._arrivals, frame), self._waiting[not is_color]
            found = find_match(new, others)
            if found is None:
                self._waiting[is_color].append(new)
                return None
            others[:] = [each for each in others if each is not found]
            return found.frame

    def offset_s(self) -> float | None:
        """Return the time from the newest waiting depth to the newest waiting colour."""
        with self._lock:
            colors, depths = self._waiting.values()
            return (colors[-1].stamp_ns - depths[-1].stamp_ns) / 1e9 if colors and depths else None


class PairedRateLimit:
    """A `RateLimit` that prefers packets with colour. In dim light that is every second packet.

    A colour frame may arrive after its packet, so it is predicted from the period of recent pairs.
    """

    def __init__(self) -> None:
        self._limit, self._pairing = RateLimit(), Pairing()
        self._count = self._stamp_ns = 0
        self._paired: deque[int] = deque(maxlen=_RECENT_PAIRS)

    def note_color(self, stamp_ns: int) -> None:
        if count := self._pairing.add(True, stamp_ns, True):
            self._paired.append(count)

    def admits(self, stamp_ns: int, rate_hz: float) -> bool:
        self._count += 1
        interval_ns, self._stamp_ns = stamp_ns - self._stamp_ns, stamp_ns
        if self._pairing.add(False, stamp_ns, self._count):
            self._paired.append(self._count)
        paired = sorted(self._paired.copy())
        period = min((after - before for before, after in pairwise(paired)), default=1)
        is_steady = 1 < period <= _MAX_COLOR_PERIOD and self._count - paired[-1] <= _MAX_LAG_FRAMES
        spacing_ns = period * max(interval_ns, FRAME_NS)
        if not is_steady or not 0 < rate_hz * spacing_ns <= _MAX_RATE_RATIO * 1e9:
            return self._limit.admits(stamp_ns, rate_hz)
        has_color = (self._count - paired[-1]) % period == 0
        return has_color and self._limit.admits(stamp_ns, rate_hz, spacing_ns)
