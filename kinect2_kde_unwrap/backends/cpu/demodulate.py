"""From a row of samples to its phasors, sums and IR."""

import math
from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import GAINS, IR_MAX, IR_SCALE, WIDTH
from ..constants import ABSENT
from .compiler import LANES, inline, stage
from .rows import HARMONIC, INVERSE_AMPLITUDE, PAD, POWER, VARIANCE, get, put
from .simd import Vec, load, maximum, minimum, prefetch, splat, sqrt, store, where

_SINE_OF_STEP = math.sqrt(0.75)
_SUM_SCALE = math.sqrt(2) / 3


@inline
def phasor(samples: NDArray, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, ...]:
    """The phasor before its gain and the sum, zero if saturated; its power, NaN if saturated."""
    first = get(samples, 3 * frequency, x)
    second = get(samples, 3 * frequency + 1, x)
    third = get(samples, 3 * frequency + 2, x)
    i = (first - (second + third) * 0.5) * (2 / 3)
    q = (third - second) * (2 / 3 * _SINE_OF_STEP)
    cosine = load(rotations, 2 * frequency * WIDTH + x)
    sine = load(rotations, (2 * frequency + 1) * WIDTH + x)
    power = i * i + q * q
    sound = power >= 0.0
    real, imaginary = (
        where(sound, i * cosine - q * sine, 0.0),
        where(sound, i * sine + q * cosine, 0.0),
    )
    return real, imaginary, where(sound, (first + (second + third)) * _SUM_SCALE, 0.0), power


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
            real, imaginary, _, power = phasor(samples, rotations, m, x)
            amplitude = sqrt(power) * GAINS[m]
            amplitudes += amplitude
            put(out, 2 * m, x, real * GAINS[m])
            put(out, 2 * m + 1, x, imaginary * GAINS[m])
            inverse = where(amplitude >= min_amplitude, 1.0 / amplitude, 0.0)
            put(out, INVERSE_AMPLITUDE + m, x, inverse)
        store(ir, x, minimum(amplitudes * (IR_SCALE / 3), IR_MAX))


@stage
def whiten_row(
    samples: NDArray,
    rotations: NDArray,
    c: Any,
    noise: float,
    out: NDArray,
    sums: NDArray,
    ir: NDArray,
) -> None:
    """For the adaptive filter: in units of the noise."""
    whitening, harmonic2 = splat(1 / noise), splat(c.harmonic2)
    for x in range(0, WIDTH, LANES):
        amplitudes = powers = first = splat(-0.0)
        _prefetch_next_row(rotations, x)
        for m in range(3):
            real, imaginary, total, power = phasor(samples, rotations, m, x)
            amplitudes += sqrt(power) * (GAINS[m] * IR_SCALE / 3)
            powers += maximum(power, 0.0)
            if m == 0:  # stored once, below: LLVM would mask a second store, which is slow on AMD
                first = real * whitening
            else:
                put(out, 2 * m, x, real * whitening)
            put(out, 2 * m + 1, x, imaginary * whitening)
            put(sums, m, x, total * whitening)
        store(ir, x, minimum(amplitudes, IR_MAX))
        sound, powers = amplitudes >= 0.0, powers * (whitening * whitening)
        put(out, 0, x, where(sound, first, ABSENT))
        put(out, VARIANCE, x, splat(1.0))
        put(out, POWER, x, where(sound, powers, ABSENT**2))
        put(sums, HARMONIC, x, powers * harmonic2)
    for x in (PAD, PAD + WIDTH - 1):
        out[0, x], out[POWER, x] = ABSENT, ABSENT**2
