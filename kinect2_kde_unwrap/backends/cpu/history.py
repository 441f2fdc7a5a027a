"""Evidence across frames, one row at a time. The past is in counts."""

from typing import Any

from numpy.typing import NDArray

from ...method.adaptive import ROW_STEP
from ...method.history import CHANGE_LIMIT, CHANGE_SIDE, SHOT_SHARE
from ...method.sums import ROW_REACH
from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import STRIDE, get, put
from ...simd.vector import Vec, maximum, minimum, prefetch, splat, sqrt, where
from ..constants import ABSENT
from .rows import CHANGED, HISTORY_PLANES, POWER, SUM_ROWS, VARIANCE, Scratch

_OWN_CHANGE = 6  # the plane of a row of changes that holds their power


@inline
def _is_known(row: NDArray, past: NDArray, x: int) -> Vec:
    return (get(row, POWER, x) < ABSENT**2 / 4) & (get(past, VARIANCE, x) > 0.0)


@stage
def find_changes(row: NDArray, past: NDArray, noise: float, changes: NDArray) -> None:
    whitening = splat(1 / noise)
    for x in range(0, WIDTH, LANES):
        for ahead in range(0, CHANGED * LANES, 16):
            prefetch(past, HISTORY_PLANES * STRIDE + CHANGED * x + ahead)
        spread = 1.0 + get(past, VARIANCE, x) * (whitening * whitening)
        spread *= 1.0 + SHOT_SHARE * sqrt(get(row, POWER, x))
        scale, power = where(_is_known(row, past, x), 1.0 / sqrt(spread), 0.0), splat(-0.0)
        for p in range(6):
            change = (get(past, p, x) * whitening - get(row, p, x)) * scale
            power += change * change
            put(changes, p, x, change)
        put(changes, _OWN_CHANGE, x, power)


@inline
def _sum_squares(changes: NDArray, work: NDArray, squares: NDArray) -> None:
    for p in range(6):
        for x in range(0, WIDTH, LANES):
            total = splat(-0.0)
            for slot in range(SUM_ROWS):
                total += get(changes, p, slot * HISTORY_PLANES * STRIDE + x)
            put(work, p, x, total)
    for p in range(6):
        for x in range(0, WIDTH, LANES):
            total = get(work, p, x)
            for dx in range(1, ROW_REACH + 1):
                total += get(work, p, x - dx) + get(work, p, x + dx)
            put(squares, p, x, total)


@stage
def take_in_history(
    scratch: Scratch, y: int, row: NDArray, past: NDArray, c: Any, noise: float
) -> None:
    """For the middle row of the changes in the ring. Writes both `row` and `past`."""
    squares, own = scratch.samples, scratch.changes[y % SUM_ROWS]
    _sum_squares(scratch.changes, scratch.work, squares)
    whitening = splat(1 / noise)
    for x in range(0, WIDTH, LANES):
        near = wide = splat(-0.0)
        for p in range(6):
            square = get(squares, p, x)
            band = square + (get(squares, p, x - CHANGE_SIDE) + get(squares, p, x + CHANGE_SIDE))
            near, wide = near + square * square, wide + band * band
        change = maximum(
            get(own, _OWN_CHANGE, x), maximum(near, wide * (1 / 3)) * CHANGE_SIDE**-2.0
        )
        variance = get(row, VARIANCE, x)
        past_variance = get(past, VARIANCE, x) * (whitening * whitening)
        known, alike = _is_known(row, past, x), change < CHANGE_LIMIT * variance
        agrees = known & alike
        if y % ROW_STEP == 0:
            put(past, CHANGED, x, where(known, where(alike, 0.0, 1.0), 0.0))
        share = where(agrees, minimum(variance / (variance + past_variance), c.past_share), 0.0)
        to_counts = where(get(row, POWER, x) < ABSENT**2 / 4, noise, 0.0)
        rest, of_past, power = 1.0 - share, share * whitening, splat(-0.0)
        for p in range(6):
            mean = rest * get(row, p, x) + of_past * get(past, p, x)
            power += mean * mean
            put(row, p, x, mean)
            put(past, p, x, mean * to_counts)
        variance = rest * rest * variance + share * share * past_variance
        put(row, POWER, x, power)
        put(row, VARIANCE, x, variance)
        put(past, VARIANCE, x, variance * (to_counts * to_counts))
