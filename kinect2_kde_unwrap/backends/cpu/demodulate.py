"""From a row of samples to its phasors, sums and IR."""

import math
from typing import Any

from numpy.typing import NDArray

from ...method.adaptive import BLANK_VARIANCE
from ...method.sums import SUM_SCALE, TERMS
from ...sensor.packet import GAINS, IR_MAX, IR_SCALE, WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import PAD, get, put
from ...simd.vector import Vec, load, maximum, minimum, prefetch, splat, sqrt, store, where
from ..constants import ABSENT
from .rows import HARMONIC, INVERSE_AMPLITUDE, POWER, VARIANCE

_SINE_OF_STEP = math.sqrt(0.75)


@inline
def raw_phasor(samples: NDArray, frequency: int, x: int) -> tuple[Vec, Vec, Vec]:
    at = 3 * frequency
    return phasor_of(get(samples, at, x), get(samples, at + 1, x), get(samples, at + 2, x))


@inline
def phasor_of(first: Vec, second: Vec, third: Vec) -> tuple[Vec, Vec, Vec]:
    """Both parts before the phase offset and the gain, and the sum. NaN if saturated."""
    i = (first - (second + third) * 0.5) * (2 / 3)
    q = (third - second) * (2 / 3 * _SINE_OF_STEP)
    return i, q, (first + (second + third)) * SUM_SCALE


@inline
def turned(i: Vec, q: Vec, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, Vec]:
    cosine = load(rotations, 2 * frequency * WIDTH + x)
    sine = load(rotations, (2 * frequency + 1) * WIDTH + x)
    return i * cosine - q * sine, i * sine + q * cosine


@inline
def third_harmonic(i: Vec, q: Vec, power: Vec) -> tuple[Vec, Vec]:
    double_cosine = 4.0 * (i * i) / (power + BLANK_VARIANCE)
    return i * (double_cosine - 3.0), q * (double_cosine - 1.0)


@inline
def unexplained_sum(i: Vec, q: Vec, total: Vec, model: NDArray, frequency: int) -> Vec:
    power, at = i * i + q * q, TERMS * frequency
    real, imaginary = third_harmonic(i, q, power)
    own = model[at] + model[at + 1] * sqrt(power) + model[at + 2] * real
    return total - (own + model[at + 3] * imaginary)


@inline
def differences(first: Vec, second: Vec, third: Vec) -> tuple[Vec, Vec]:
    return (first - third) * 2**-0.5, (first + third - 2.0 * second) * 6**-0.5


@inline
def _phasor(samples: NDArray, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, Vec, Vec]:
    """Before its gain, and zero if saturated; and its power, NaN if saturated."""
    i, q, _ = raw_phasor(samples, frequency, x)
    (real, imaginary), power = turned(i, q, rotations, frequency, x), i * i + q * q
    return where(power >= 0.0, real, 0.0), where(power >= 0.0, imaginary, 0.0), power


@inline
def _prefetch_next_row(rotations: NDArray, x: int) -> None:
    for ahead in range(0, 6 * LANES, 16):
        prefetch(rotations, 6 * (WIDTH + x) + ahead)


@stage
def demodulate_row(samples: NDArray, rotations: NDArray, c: Any, out: NDArray, ir: NDArray) -> None:
    """As libfreenect2 does, with a gain for each frequency."""
    min_amplitude = splat(c.bilateral_min_amplitude)
    for x in range(0, WIDTH, LANES):
        amplitudes = splat(-0.0)
        _prefetch_next_row(rotations, x)
        for m in range(3):
            real, imaginary, power = _phasor(samples, rotations, m, x)
            amplitude = sqrt(power) * GAINS[m]
            amplitudes += amplitude
            put(out, 2 * m, x, real * GAINS[m])
            put(out, 2 * m + 1, x, imaginary * GAINS[m])
            inverse = where(amplitude >= min_amplitude, 1.0 / amplitude, 0.0)
            put(out, INVERSE_AMPLITUDE + m, x, inverse)
        store(ir, x, minimum(amplitudes * (IR_SCALE / 3), IR_MAX))


@inline
def _whiten(
    samples: NDArray, rotations: NDArray, c: Any, whitening: Vec, m: int, x: int
) -> tuple[Vec, ...]:
    i, q, total = raw_phasor(samples, m, x)
    real, imaginary, power = _phasor(samples, rotations, m, x)
    left = unexplained_sum(i, q, total, c.sum_model, m)
    return real * whitening, imaginary * whitening, power, left


@stage
def whiten_row(
    samples: NDArray, rotations: NDArray, c: Any, out: NDArray, sums: NDArray, ir: NDArray
) -> None:
    """For the adaptive filter: in units of the noise."""
    whitening = splat(1 / c.noise)
    for x in range(0, WIDTH, LANES):
        _prefetch_next_row(rotations, x)
        first = _whiten(samples, rotations, c, whitening, 0, x)
        second = _whiten(samples, rotations, c, whitening, 1, x)
        third = _whiten(samples, rotations, c, whitening, 2, x)
        amplitudes = sqrt(first[2]) * GAINS[0] + sqrt(second[2]) + sqrt(third[2]) * GAINS[2]
        store(ir, x, minimum(amplitudes * (IR_SCALE / 3), IR_MAX))
        powers = maximum(first[2], 0.0) + maximum(second[2], 0.0) + maximum(third[2], 0.0)
        sound, powers = amplitudes >= 0.0, powers * (whitening * whitening)
        parts = where(sound, first[0], ABSENT), first[1], second[0], second[1], third[0], third[1]
        for plane in range(6):
            put(out, plane, x, parts[plane])
        put(out, VARIANCE, x, splat(1.0))
        put(out, POWER, x, where(sound, powers, ABSENT**2))
        u, v = differences(first[3], second[3], third[3])
        put(sums, 0, x, where(sound, u * c.sum_whitening, 0.0))
        put(sums, 1, x, where(sound, v * c.sum_whitening, 0.0))
        put(sums, HARMONIC, x, powers * c.harmonic2)
    for x in (PAD, PAD + WIDTH - 1):
        out[0, x], out[POWER, x] = ABSENT, ABSENT**2
        sums[0, x] = sums[1, x] = 0
