"""Local noise and motion from the samples' sums, one row at a time."""

from typing import Any

from numpy.typing import NDArray

from ...method.sums import (
    LESSER_SHARE,
    LONE_FACTOR,
    MAX_VARIANCE,
    MOTION_MARGIN,
    MOTION_REACH,
    NOISE_MARGIN,
    NOISE_REACH,
)
from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, stage
from ...simd.rows import STRIDE, get, put
from ...simd.vector import maximum, minimum, splat
from .rows import DIFFERING, EXCESS, HARMONIC, SUM_PLANES, SUM_ROWS, VARIANCE, Scratch

_NOISE_SCALE = 1 / (SUM_ROWS * (2 * NOISE_REACH + 1))
_MOTION_SCALE = 1 / (SUM_ROWS * (2 * MOTION_REACH + 1))


@stage
def compare_sums(row: NDArray, two_above: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        energy = across = down = beside = above = splat(-0.0)
        for m in range(2):
            own, right, up = get(row, m, x), get(row, m, x + 1), get(two_above, m, x)
            energy, beside, above = energy + own * own, beside + right * right, above + up * up
            across, down = across + (own - right) * (own - right), down + (own - up) * (own - up)
        harmonic = get(row, HARMONIC, x)
        most = LONE_FACTOR + (LONE_FACTOR / 2) * maximum(beside, above)
        differing = minimum(across, down) * (1 / (4 * LESSER_SHARE)) - harmonic
        put(row, DIFFERING, x, minimum(maximum(differing, 0.0), minimum(most, MAX_VARIANCE)))
        put(row, EXCESS, x, minimum(energy * 0.5, most) - harmonic)


@stage
def clear(row: NDArray) -> None:
    for plane in range(len(row)):
        for x in range(0, WIDTH, LANES):
            put(row, plane, x, splat(0.0))


@stage
def read_sums(scratch: Scratch, c: Any, phasors: NDArray, motion: NDArray) -> None:
    """For the middle row of those in the ring."""
    sums, columns = scratch.sums, scratch.work
    for x in range(0, WIDTH, LANES):
        differing = excess = splat(-0.0)
        for slot in range(SUM_ROWS):
            differing += get(sums, DIFFERING, slot * SUM_PLANES * STRIDE + x)
            excess += get(sums, EXCESS, slot * SUM_PLANES * STRIDE + x)
        put(columns, 0, x, differing)
        put(columns, 1, x, excess)
    for x in range(0, WIDTH, LANES):
        noise, excess = get(columns, 0, x), get(columns, 1, x)
        for dx in range(1, NOISE_REACH + 1):
            noise += get(columns, 0, x - dx) + get(columns, 0, x + dx)
        for dx in range(1, MOTION_REACH + 1):
            excess += get(columns, 1, x - dx) + get(columns, 1, x + dx)
        noise *= _NOISE_SCALE
        put(phasors, VARIANCE, x, maximum(noise - (NOISE_MARGIN - 1), 1.0))
        local = excess * _MOTION_SCALE - MOTION_MARGIN * maximum(noise, 1.0)
        put(motion, 0, x, c.motion_weight * maximum(local, 0.0))
