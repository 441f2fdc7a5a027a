"""Local noise and motion from the samples' sums, one row at a time."""

from typing import Any

from numpy.typing import NDArray

from ...method.sums import (
    LESSER_SHARE,
    MAX_VARIANCE,
    MOTION_MARGIN,
    MOTION_REACH,
    NOISE_MARGIN,
    NOISE_REACH,
)
from ...sensor.packet import WIDTH
from .compiler import LANES, stage
from .rows import (
    DIFFERING,
    EXCESS,
    HARMONIC,
    STRIDE,
    SUM_PLANES,
    SUM_ROWS,
    VARIANCE,
    Scratch,
    get,
    put,
)
from .simd import maximum, minimum, splat

_NOISE_SCALE = 1 / (SUM_ROWS * (2 * NOISE_REACH + 1))
_MOTION_SCALE = 1 / (SUM_ROWS * (2 * MOTION_REACH + 1))


@stage
def compare_sums(row: NDArray, two_above: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        energy = across = down = splat(-0.0)
        for m in range(3):
            own = get(row, m, x)
            sideways, upwards = own - get(row, m, x + 1), own - get(two_above, m, x)
            energy, across = energy + own * own, across + sideways * sideways
            down += upwards * upwards
        harmonic = get(row, HARMONIC, x)
        differing = minimum(across, down) * (1 / (6 * LESSER_SHARE)) - harmonic
        put(row, DIFFERING, x, minimum(maximum(differing, 0.0), MAX_VARIANCE))
        put(row, EXCESS, x, energy * (1 / 3) - harmonic)


@stage
def clear(row: NDArray) -> None:
    for plane in range(len(row)):
        for x in range(0, WIDTH, LANES):
            put(row, plane, x, splat(0.0))


@stage
def read_sums(scratch: Scratch, c: Any, quiet: float, phasors: NDArray, motion: NDArray) -> None:
    """For the middle row of those in the ring."""
    sums, columns = scratch.sums, scratch.work
    for x in range(0, WIDTH, LANES):
        differing = excess = splat(-0.0)
        for slot in range(SUM_ROWS):
            differing += get(sums, DIFFERING, slot * SUM_PLANES * STRIDE + x)
            excess += get(sums, EXCESS, slot * SUM_PLANES * STRIDE + x)
        put(columns, 0, x, differing)
        put(columns, 1, x, excess)
    least, usual = splat(quiet), splat(NOISE_MARGIN * quiet - 1)
    for x in range(0, WIDTH, LANES):
        noise, excess = get(columns, 0, x), get(columns, 1, x)
        for dx in range(1, NOISE_REACH + 1):
            noise += get(columns, 0, x - dx) + get(columns, 0, x + dx)
        for dx in range(1, MOTION_REACH + 1):
            excess += get(columns, 1, x - dx) + get(columns, 1, x + dx)
        noise *= _NOISE_SCALE
        put(phasors, VARIANCE, x, maximum(noise - usual, 1.0))
        local = excess * _MOTION_SCALE - MOTION_MARGIN * maximum(noise, least)
        put(motion, 0, x, c.motion_weight * maximum(local, 0.0))
