"""The device's clock and frame counter."""

from collections.abc import Sequence

import numpy as np

from .packet import FRAME_RATE_HZ

# The period of the device's clock.
TICK_NS = 125_000
FRAME_NS = round(1e9 / FRAME_RATE_HZ)
# The clock and the frame counter are 32 bits wide.
_WRAP = 1 << 32
# The largest relative drift between device and host clock: twice that of a poor crystal.
_MAX_DRIFT = 2e-4
# A longer delay or gap is treated as a jump of the clock.
_JUMP_NS = 1_000_000_000
# An interval within this share of the usual one is ordinary jitter.
_MAX_JITTER_SHARE = 0.25
# A frame continues a stream if it comes within this many times the previous interval...
_MAX_INTERVAL_RATIO = 2.5
# ...which is taken to be at least this. At the full rate, that tolerates two lost frames.
_MIN_INTERVAL_NS = 1.5 * FRAME_NS
# Lower rate limits are raised to this, so that the period stays finite.
_MIN_RATE_HZ = 1e-3


def counter_step(before: int, after: int) -> int:
    """Return how far a wrapping uint32 has advanced. It is negative if the counter went back."""
    return (after - before + _WRAP // 2) % _WRAP - _WRAP // 2


def lost_by_sequence(before: int, after: int) -> int:
    """Count the frames missing between two sequence numbers."""
    return max(0, counter_step(before, after) - 1)


def lost_by_intervals(intervals_ns: Sequence[int]) -> int:
    """Count the frames missing from a stream without a counter.

    The median interval is taken to be one frame.
    """
    forward = np.array([interval for interval in intervals_ns if interval > 0])
    if forward.size == 0:
        return 0
    usual = np.sort(forward)[(forward.size - 1) // 2]
    # A late frame makes a long interval and a short one, which cancel; a lost frame does not.
    frames = forward / usual
    regular = np.abs(frames - 1) < _MAX_JITTER_SHARE
    return max(0, round(float((frames[~regular] - 1).sum())))


class DeviceClock:
    """Converts device ticks to the time of exposure on the host's clock.

    Transport can only delay a packet, so the smallest delay seen is the best estimate of the offset
    between the clocks. The estimate may rise as fast as the clocks can drift apart.
    """

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None

    def stamp_ns(self, ticks: int, arrival_ns: int) -> int:
        host_ns = arrival_ns
        if self._last is not None:
            last_ticks, last_host_ns = self._last
            elapsed_ns = counter_step(last_ticks, ticks) * TICK_NS
            expected_ns = last_host_ns + round(elapsed_ns * (1 + _MAX_DRIFT))
            if elapsed_ns > 0 and arrival_ns - expected_ns < _JUMP_NS:
                host_ns = min(expected_ns, arrival_ns)
        self._last = ticks, host_ns
        # libfreenect2 hands a packet over when the next begins, with the next one's timestamp.
        return max(0, host_ns - FRAME_NS)

    def color_stamp_ns(self, ticks: int) -> int | None:
        """Convert a colour frame's ticks with the depth packets' offset; None before any packet."""
        if self._last is None:
            return None
        last_ticks, last_host_ns = self._last
        return max(0, last_host_ns + counter_step(last_ticks, ticks) * TICK_NS)


class Continuity:
    """Detects gaps and jumps in a stream of stamps, at any steady frame rate."""

    def __init__(self) -> None:
        self._stamp_ns = self._interval_ns = 0

    def follows(self, stamp_ns: int) -> bool:
        """Tell whether this frame continues the stream. Frames without stamps (zero) always do."""
        interval_ns = stamp_ns - self._stamp_ns
        longest_ns = min(_MAX_INTERVAL_RATIO * max(self._interval_ns, _MIN_INTERVAL_NS), _JUMP_NS)
        self._interval_ns = interval_ns if self._stamp_ns and 0 < interval_ns <= _JUMP_NS else 0
        self._stamp_ns = stamp_ns
        return 0 < interval_ns <= longest_ns or stamp_ns == interval_ns == 0


def _jitter_ns(interval_ns: int) -> int:
    return int(_MAX_JITTER_SHARE * interval_ns)


class RateLimit:
    """Selects frames by their stamps, so that the average rate stays within a limit."""

    def __init__(self) -> None:
        self._due_ns = self._last_ns = 0

    def admits(self, stamp_ns: int, rate_hz: float, spacing_ns: int = FRAME_NS) -> bool:
        """Tell whether to keep this frame. A `rate_hz` of 0 keeps all.

        `spacing_ns` is the usual interval between the frames that are offered.
        """
        went_back, self._last_ns = stamp_ns < self._last_ns, stamp_ns
        if not rate_hz:
            return True
        period_ns = round(1e9 / max(rate_hz, _MIN_RATE_HZ))
        # A very late frame restarts the schedule. Otherwise the next would be admitted at once.
        longest_wait_ns = spacing_ns + _jitter_ns(spacing_ns)
        late_ns = min(period_ns, max(period_ns // 2, longest_wait_ns))
        if went_back or not -period_ns <= stamp_ns - self._due_ns <= late_ns:
            self._due_ns = stamp_ns
        if stamp_ns < self._due_ns - _jitter_ns(min(FRAME_NS, period_ns)):
            return False
        self._due_ns += period_ns
        return True
