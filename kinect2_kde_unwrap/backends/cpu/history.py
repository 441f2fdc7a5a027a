"""The temporal filter of `method/history.py`. `past` is one row of the history, in counts."""

from typing import Any

from numpy.typing import NDArray

from ...method.adaptive import STRIP_ROW_STEP
from ...method.history import CHANGE_WINDOW_PX, MAX_CHANGE_POWER, SHOT_NOISE_SHARE, WINDOWS_PER_BAND
from ...method.sums import WINDOW_RADIUS_ROWS
from ...sensor.packet import (
    COMPONENTS,
    WIDTH,
)
from ...simd.compiler import LANES, MAX_LANES, inline, stage
from ...simd.rows import STRIDE, get, put
from ...simd.vector import Vec, maximum, minimum, prefetch, splat, sqrt, where
from ..constants import ABSENT
from .rows import CHANGED, HISTORY_PLANES, POWER, SUM_ROWS, VARIANCE, Scratch

# A row of changes has a plane for each component, and then this one for their power.
_OWN_CHANGE = COMPONENTS
# Only an absent pixel has more power than this.
_MAX_REAL_POWER = ABSENT**2 / 4


@inline
def _has_history(row: NDArray, past: NDArray, x: int) -> Vec:
    return (get(row, POWER, x) < _MAX_REAL_POWER) & (get(past, VARIANCE, x) > 0.0)


@stage
def find_changes(row: NDArray, past: NDArray, noise: float, changes: NDArray) -> None:
    """Store the normalised difference between the history and the whitened `row` in `changes`."""
    whitening = splat(1 / noise)
    for x in range(0, WIDTH, LANES):
        for ahead in range(0, CHANGED * LANES, MAX_LANES):
            prefetch(past, HISTORY_PLANES * STRIDE + CHANGED * x + ahead)
        change_variance = 1.0 + get(past, VARIANCE, x) * (whitening * whitening)
        change_variance *= 1.0 + SHOT_NOISE_SHARE * sqrt(get(row, POWER, x))
        scale, power = (
            where(_has_history(row, past, x), 1.0 / sqrt(change_variance), 0.0),
            splat(-0.0),
        )
        for p in range(COMPONENTS):
            change = (get(past, p, x) * whitening - get(row, p, x)) * scale
            power += change * change
            put(changes, p, x, change)
        put(changes, _OWN_CHANGE, x, power)


@inline
def _sum_windows(changes: NDArray, work: NDArray, windows: NDArray) -> None:
    """Sum each component of the changes over a square window."""
    for p in range(COMPONENTS):
        for x in range(0, WIDTH, LANES):
            total = splat(-0.0)
            for slot in range(SUM_ROWS):
                total += get(changes, p, slot * HISTORY_PLANES * STRIDE + x)
            put(work, p, x, total)
    for p in range(COMPONENTS):
        for x in range(0, WIDTH, LANES):
            total = get(work, p, x)
            for dx in range(1, WINDOW_RADIUS_ROWS + 1):
                total += get(work, p, x - dx) + get(work, p, x + dx)
            put(windows, p, x, total)


@stage
def blend_history(
    scratch: Scratch, y: int, row: NDArray, past: NDArray, c: Any, noise: float
) -> None:
    """Update both `row` and `past` to the new mean. Row `y` is the middle one in the changes."""
    # The samples of the newest row are no longer needed, so their memory is reused.
    windows, own = scratch.samples, scratch.changes[y % SUM_ROWS]
    _sum_windows(scratch.changes, scratch.work, windows)
    whitening = splat(1 / noise)
    for x in range(0, WIDTH, LANES):
        window_power = band_power = splat(-0.0)
        for p in range(COMPONENTS):
            window = get(windows, p, x)
            band = window + (
                get(windows, p, x - CHANGE_WINDOW_PX) + get(windows, p, x + CHANGE_WINDOW_PX)
            )
            window_power, band_power = window_power + window * window, band_power + band * band
        change = maximum(
            get(own, _OWN_CHANGE, x),
            maximum(window_power, band_power * (1 / WINDOWS_PER_BAND)) * CHANGE_WINDOW_PX**-2.0,
        )
        variance = get(row, VARIANCE, x)
        past_variance = get(past, VARIANCE, x) * (whitening * whitening)
        has_history, alike = _has_history(row, past, x), change < MAX_CHANGE_POWER * variance
        unchanged = has_history & alike
        if y % STRIP_ROW_STEP == 0:
            put(past, CHANGED, x, where(has_history, where(alike, 0.0, 1.0), 0.0))
        weight = where(
            unchanged, minimum(variance / (variance + past_variance), c.max_history_weight), 0.0
        )
        to_counts = where(get(row, POWER, x) < _MAX_REAL_POWER, noise, 0.0)
        rest, of_past, power = 1.0 - weight, weight * whitening, splat(-0.0)
        for p in range(COMPONENTS):
            mean = rest * get(row, p, x) + of_past * get(past, p, x)
            power += mean * mean
            put(row, p, x, mean)
            put(past, p, x, mean * to_counts)
        variance = rest * rest * variance + weight * weight * past_variance
        put(row, POWER, x, power)
        put(row, VARIANCE, x, variance)
        put(past, VARIANCE, x, variance * (to_counts * to_counts))
