"""A frame's noise and foreign light, from segments of a few of its rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.adaptive import (
    BLANK_VARIANCE,
    NOISE_PERCENTILE,
    NOISE_QUANTILE_OF_UNIT,
    NOISE_ROW_STEP,
    NOISE_SEGMENT,
)
from ...method.sums import FOREIGN_LEAST_SEGMENTS, FOREIGN_MARGIN, FOREIGN_PERCENTILE
from ...sensor.packet import HEIGHT, WIDTH
from ..base import MIN_NOISE
from .compiler import LANES, inline, stage
from .demodulate import phasor
from .rows import PAD, SEGMENTS_A_ROW, Levels, Scratch, get, put
from .simd import maximum, splat
from .unpack import unpack_row

# Planes of the working row; the first four are also the rows of `segments`.
_PHASOR_NOISE, _ACROSS, _ENERGY, _HARMONIC, _REAL, _IMAGINARY, _SUMS = range(7)
_CHOSEN = 4
_16_MHZ = 1


@inline
def _measure_pixels(samples: NDArray, rotations: NDArray, c: Any, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        energy = powers = splat(0.0)
        for m in range(3):
            real, imaginary, total, power = phasor(samples, rotations, m, x)
            energy, powers = energy + total * total, powers + maximum(power, 0.0)
            put(work, _SUMS + m, x, total)
            if m == _16_MHZ:
                put(work, _REAL, x, real)
                put(work, _IMAGINARY, x, imaginary)
        put(work, _ENERGY, x, energy * (1 / 3))
        put(work, _HARMONIC, x, powers * c.harmonic2)
    for x in range(0, WIDTH, LANES):
        a, b = get(work, _REAL, x), get(work, _IMAGINARY, x)
        p, q = get(work, _REAL, x + 1), get(work, _IMAGINARY, x + 1)
        across = b * p - a * q
        along = maximum((a + p) * (a + p) + (b + q) * (b + q), BLANK_VARIANCE)
        put(work, _PHASOR_NOISE, x, 2.0 * across * across / along)
        squares = splat(0.0)
        for m in range(3):
            step = get(work, _SUMS + m, x) - get(work, _SUMS + m, x + 1)
            squares += step * step
        put(work, _ACROSS, x, squares * (1 / 6))


@stage
def _quantile(values: NDArray, count: int, percent: int) -> float:
    """By quickselect, in place: kernels cannot allocate. 0 if there are no values."""
    if count == 0:
        return 0.0
    wanted, low, high = percent * count // 100, 0, count - 1
    while low < high:
        pivot, i, j = values[wanted], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < wanted else low, j if wanted < i else high
    return values[wanted]


@stage
def _quiet_level(segments: NDArray, kind: int, count: int) -> float:
    chosen = 0
    for i in range(count):
        segments[_CHOSEN, chosen] = segments[kind, i]
        chosen += segments[kind, i] > BLANK_VARIANCE
    return _quantile(segments[_CHOSEN], chosen, NOISE_PERCENTILE)


@stage
def measure_levels(packet: NDArray, rotations: NDArray, c: Any, scratch: Scratch) -> Levels:
    work, segments, count = scratch.work, scratch.segments, 0
    for y in range(0, HEIGHT, NOISE_ROW_STEP):
        unpack_row(packet, y, scratch.samples)
        _measure_pixels(scratch.samples, rotations[y], c, work)
        for segment in range(SEGMENTS_A_ROW):
            first = second = third = fourth = np.float32(0)
            for step in range(NOISE_SEGMENT):
                x = np.uint64(PAD + 1 + segment * NOISE_SEGMENT + step)
                first, second = first + work[0, x], second + work[1, x]
                third, fourth = third + work[2, x], fourth + work[3, x]
            for kind, total in enumerate((first, second, third, fourth)):
                segments[kind, count] = total / NOISE_SEGMENT
            count += 1

    measured = math.sqrt(_quiet_level(segments, _PHASOR_NOISE, count) / NOISE_QUANTILE_OF_UNIT)
    noise = max(c.sensor_noise if c.sensor_noise else measured, MIN_NOISE)
    quiet, dim, foreign = _quiet_level(segments, _ACROSS, count), 0, 0.0
    for i in range(count):
        across, harmonic = segments[_ACROSS, i], segments[_HARMONIC, i]
        segments[_CHOSEN, dim] = segments[_ENERGY, i] - harmonic - (1 + FOREIGN_MARGIN) * across
        dim += (across > BLANK_VARIANCE) & (2 * harmonic < quiet)
    if dim >= FOREIGN_LEAST_SEGMENTS:
        foreign = c.foreign_weight * max(0.0, _quantile(segments[_CHOSEN], dim, FOREIGN_PERCENTILE))
    return Levels(noise, quiet / noise**2, foreign / noise**2)
