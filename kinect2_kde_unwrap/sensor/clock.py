"""The device's clock and frame counter."""

from collections.abc import Sequence

import numpy as np

from .packet import FRAME_RATE_HZ

TICK_NS = 125_000
FRAME_NS = round(1e9 / FRAME_RATE_HZ)
_WRAP = 1 << 32
_MAX_DRIFT = 2e-4  # twice that of a poor crystal
_JUMP_NS = 1_000_000_000


def counter_step(before: int, after: int) -> int:
    """How far a wrapping uint32 has moved; negative if it went back."""
    return (after - before + _WRAP // 2) % _WRAP - _WRAP // 2


def lost_by_sequence(before: int, after: int) -> int:
    return max(0, counter_step(before, after) - 1)


def lost_by_intervals(intervals_ns: Sequence[int]) -> int:
    """Frames missing from a stream with no counter, taking its usual interval for one frame."""
    forward = np.array([interval for interval in intervals_ns if interval > 0])
    if forward.size == 0:
        return 0
    usual = np.sort(forward)[(forward.size - 1) // 2]
    # A late frame makes a long interval and a short one, which cancel; a lost frame does not.
    frames = forward / usual
    regular = np.abs(frames - 1) < 0.25
    return max(0, round(float((frames[~regular] - 1).sum())))


class DeviceClock:
    """Maps device ticks to the host's time of exposure.

    Transport only ever delays a packet, so the least delay seen is the best estimate of the
    clocks' offset. That estimate may creep up as fast as the clocks can drift.
    """

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None

    def stamp_ns(self, ticks: int, arrival_ns: int) -> int:
        host_ns = arrival_ns
        if self._last is not None:
            elapsed_ns = counter_step(self._last[0], ticks) * TICK_NS
            expected_ns = self._last[1] + round(elapsed_ns * (1 + _MAX_DRIFT))
            if elapsed_ns > 0 and arrival_ns - expected_ns < _JUMP_NS:
                host_ns = min(expected_ns, arrival_ns)
        self._last = ticks, host_ns
        # libfreenect2 hands a packet over when the next begins, with the next one's timestamp.
        return max(0, host_ns - FRAME_NS)

    def color_stamp_ns(self, ticks: int) -> int | None:
        """By the packets' mapping, so that both streams keep their spacing; None before any."""
        if self._last is None:
            return None
        return max(0, self._last[1] + counter_step(self._last[0], ticks) * TICK_NS)


class Continuity:
    """Tells whether each frame follows on from the one before, at whatever rate they come."""

    def __init__(self) -> None:
        self._stamp_ns = self._interval_ns = 0

    def follows(self, stamp_ns: int) -> bool:
        """A stamp of zero is none, and frames without stamps are taken to follow each other."""
        interval_ns = stamp_ns - self._stamp_ns
        longest_ns = min(2.5 * max(self._interval_ns, 1.5 * FRAME_NS), _JUMP_NS)
        self._interval_ns = interval_ns if self._stamp_ns and 0 < interval_ns <= _JUMP_NS else 0
        self._stamp_ns = stamp_ns
        return 0 < interval_ns <= longest_ns or stamp_ns == interval_ns == 0


class RateLimit:
    """Picks frames by their stamps, so that on average at most so many a second pass."""

    def __init__(self) -> None:
        self._due_ns = self._last_ns = 0

    def admits(self, stamp_ns: int, rate_hz: float, spacing_ns: int = FRAME_NS) -> bool:
        went_back, self._last_ns = stamp_ns < self._last_ns, stamp_ns
        if not rate_hz:
            return True
        period_ns = round(1e9 / max(rate_hz, 1e-3))
        # A very late frame starts a new beat, or the next would follow at once.
        late_ns = min(period_ns, max(period_ns // 2, 5 * spacing_ns // 4))
        if went_back or not -period_ns <= stamp_ns - self._due_ns <= late_ns:
            self._due_ns = stamp_ns
        if stamp_ns < self._due_ns - min(FRAME_NS, period_ns) // 4:  # stamps jitter
            return False
        self._due_ns += period_ns
        return True
