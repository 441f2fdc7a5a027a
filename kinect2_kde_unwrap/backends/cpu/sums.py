"""Local noise and motion from the sum residuals: `noise_and_motion` of `method/sums.py`."""

from typing import Any

from numpy.typing import NDArray

from ...method.sums import (
    MAX_NEIGHBOUR_RATIO,
    MAX_NOISE_VARIANCE,
    MIN_OF_TWO_BIAS,
    MOTION_MARGIN,
    MOTION_RADIUS_COLUMNS,
    NOISE_MARGIN,
    NOISE_RADIUS_COLUMNS,
)
from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, stage
from ...simd.rows import STRIDE, get, put
from ...simd.vector import maximum, minimum, splat
from .rows import ALLOWANCE, CONTRASTS, EXCESS, PIXEL_NOISE, SUM_PLANES, SUM_ROWS, VARIANCE, Scratch

# The planes of the work row: sums down each column of the window.
_NOISE_COLUMNS, _EXCESS_COLUMNS = range(2)
# These turn a sum over a window into its mean.
_NOISE_SCALE = 1 / (SUM_ROWS * (2 * NOISE_RADIUS_COLUMNS + 1))
_MOTION_SCALE = 1 / (SUM_ROWS * (2 * MOTION_RADIUS_COLUMNS + 1))


@stage
def compare_sums(row: NDArray, two_above: NDArray) -> None:
    """Fill a row's planes `PIXEL_NOISE` and `EXCESS`, by comparison with its neighbours."""
    for x in range(0, WIDTH, LANES):
        energy = horizontal = vertical = right_energy = above = splat(-0.0)
        for contrast in range(CONTRASTS):
            own, right, up = (
                get(row, contrast, x),
                get(row, contrast, x + 1),
                get(two_above, contrast, x),
            )
            energy, right_energy, above = (
                energy + own * own,
                right_energy + right * right,
                above + up * up,
            )
            horizontal, vertical = (
                horizontal + (own - right) * (own - right),
                vertical + (own - up) * (own - up),
            )
        allowance = get(row, ALLOWANCE, x)
        limit = MAX_NEIGHBOUR_RATIO + (MAX_NEIGHBOUR_RATIO / CONTRASTS) * maximum(
            right_energy, above
        )
        pixel_noise = (
            minimum(horizontal, vertical) * (1 / (2 * CONTRASTS * MIN_OF_TWO_BIAS)) - allowance
        )
        put(
            row,
            PIXEL_NOISE,
            x,
            minimum(maximum(pixel_noise, 0.0), minimum(limit, MAX_NOISE_VARIANCE)),
        )
        put(row, EXCESS, x, minimum(energy * (1 / CONTRASTS), limit) - allowance)


@stage
def clear(row: NDArray) -> None:
    for plane in range(len(row)):
        for x in range(0, WIDTH, LANES):
            put(row, plane, x, splat(0.0))


@stage
def measure_disturbance(scratch: Scratch, c: Any, phasors: NDArray, motion: NDArray) -> None:
    """Average over the window of the middle row in the ring, and store its variance and motion."""
    sums, columns = scratch.sums, scratch.work
    for x in range(0, WIDTH, LANES):
        pixel_noise = excess = splat(-0.0)
        for slot in range(SUM_ROWS):
            pixel_noise += get(sums, PIXEL_NOISE, slot * SUM_PLANES * STRIDE + x)
            excess += get(sums, EXCESS, slot * SUM_PLANES * STRIDE + x)
        put(columns, _NOISE_COLUMNS, x, pixel_noise)
        put(columns, _EXCESS_COLUMNS, x, excess)
    for x in range(0, WIDTH, LANES):
        noise, excess = get(columns, _NOISE_COLUMNS, x), get(columns, _EXCESS_COLUMNS, x)
        for dx in range(1, NOISE_RADIUS_COLUMNS + 1):
            noise += get(columns, _NOISE_COLUMNS, x - dx) + get(columns, _NOISE_COLUMNS, x + dx)
        for dx in range(1, MOTION_RADIUS_COLUMNS + 1):
            excess += get(columns, _EXCESS_COLUMNS, x - dx) + get(columns, _EXCESS_COLUMNS, x + dx)
        noise *= _NOISE_SCALE
        put(phasors, VARIANCE, x, maximum(noise - (NOISE_MARGIN - 1), 1.0))
        local = excess * _MOTION_SCALE - MOTION_MARGIN * maximum(noise, 1.0)
        put(motion, 0, x, c.motion_weight * maximum(local, 0.0))
