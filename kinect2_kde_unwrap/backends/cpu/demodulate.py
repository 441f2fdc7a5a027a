"""Converts a row of samples to phasors (equation 1), sum residuals and IR."""

from typing import Any

from numpy.typing import NDArray

from ...method.adaptive import BLANK_VARIANCE
from ...method.sums import (
    MODEL_TERMS,
    SINE_OF_PHASE_STEP,
    SUM_SCALE,
    TERM_BLACK_LEVEL,
    TERM_HARMONIC_IMAGINARY,
    TERM_HARMONIC_REAL,
    TERM_LEAK,
)
from ...sensor.packet import (
    COMPONENTS,
    FREQUENCIES,
    GAINS,
    IR_MAX,
    IR_SCALE,
    MHZ_16,
    MHZ_80,
    MHZ_120,
    PHASE_STEPS,
    WIDTH,
)
from ...simd.compiler import LANES, MAX_LANES, inline, stage
from ...simd.rows import PAD, get, put
from ...simd.vector import Vec, load, maximum, minimum, prefetch, splat, sqrt, store, where
from ..constants import ABSENT
from .rows import ALLOWANCE, CONTRAST_U, CONTRAST_V, INVERSE_AMPLITUDE, POWER, VARIANCE


@inline
def raw_phasor(samples: NDArray, frequency: int, x: int) -> tuple[Vec, Vec, Vec]:
    at = PHASE_STEPS * frequency
    return phasor_of(get(samples, at, x), get(samples, at + 1, x), get(samples, at + 2, x))


@inline
def phasor_of(first: Vec, second: Vec, third: Vec) -> tuple[Vec, Vec, Vec]:
    """Return the raw phasor's two components and the sample sum. They are NaN if saturated."""
    i = (first - (second + third) * 0.5) * (2 / 3)
    q = (third - second) * (2 / 3 * SINE_OF_PHASE_STEP)
    return i, q, (first + (second + third)) * SUM_SCALE


@inline
def rotated(i: Vec, q: Vec, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, Vec]:
    """Remove the phase offset from a raw phasor. `rotations` is that of this row."""
    cosine = load(rotations, 2 * frequency * WIDTH + x)
    sine = load(rotations, (2 * frequency + 1) * WIDTH + x)
    return i * cosine - q * sine, i * sine + q * cosine


@inline
def third_harmonic(i: Vec, q: Vec, power: Vec) -> tuple[Vec, Vec]:
    """Return the phasor with three times its phase, by the triple-angle formulas."""
    four_cos_squared = 4.0 * (i * i) / (power + BLANK_VARIANCE)
    return i * (four_cos_squared - 3.0), q * (four_cos_squared - 1.0)


@inline
def sum_residual(i: Vec, q: Vec, total: Vec, model: NDArray, frequency: int) -> Vec:
    """Subtract the sum model from one frequency's sample sum."""
    power, at = i * i + q * q, MODEL_TERMS * frequency
    real, imaginary = third_harmonic(i, q, power)
    modelled = model[at + TERM_BLACK_LEVEL] + model[at + TERM_LEAK] * sqrt(power)
    modelled += model[at + TERM_HARMONIC_REAL] * real
    return total - (modelled + model[at + TERM_HARMONIC_IMAGINARY] * imaginary)


@inline
def sum_contrasts(first: Vec, second: Vec, third: Vec) -> tuple[Vec, Vec]:
    return (first - third) * 2**-0.5, (first + third - 2.0 * second) * 6**-0.5


@inline
def _phasor(samples: NDArray, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, Vec, Vec]:
    """Return the phasor without its gain (zero if saturated), and its power (NaN if saturated)."""
    i, q, _ = raw_phasor(samples, frequency, x)
    (real, imaginary), power = rotated(i, q, rotations, frequency, x), i * i + q * q
    return where(power >= 0.0, real, 0.0), where(power >= 0.0, imaginary, 0.0), power


@inline
def _prefetch_next_row(rotations: NDArray, x: int) -> None:
    for ahead in range(0, COMPONENTS * LANES, MAX_LANES):
        prefetch(rotations, COMPONENTS * (WIDTH + x) + ahead)


@stage
def demodulate_row(samples: NDArray, rotations: NDArray, c: Any, out: NDArray, ir: NDArray) -> None:
    """Compute phasors in counts, with their gains, for the paper's filter or for none."""
    min_amplitude = splat(c.bilateral_min_amplitude)
    for x in range(0, WIDTH, LANES):
        amplitudes = splat(-0.0)
        _prefetch_next_row(rotations, x)
        for m in range(FREQUENCIES):
            real, imaginary, power = _phasor(samples, rotations, m, x)
            amplitude = sqrt(power) * GAINS[m]
            amplitudes += amplitude
            put(out, 2 * m, x, real * GAINS[m])
            put(out, 2 * m + 1, x, imaginary * GAINS[m])
            inverse = where(amplitude >= min_amplitude, 1.0 / amplitude, 0.0)
            put(out, INVERSE_AMPLITUDE + m, x, inverse)
        store(ir, x, minimum(amplitudes * (IR_SCALE / FREQUENCIES), IR_MAX))


@inline
def _whiten(
    samples: NDArray, rotations: NDArray, c: Any, whitening: Vec, m: int, x: int
) -> tuple[Vec, ...]:
    """Return one frequency's whitened components, its raw power and its sum residual."""
    i, q, total = raw_phasor(samples, m, x)
    real, imaginary, power = _phasor(samples, rotations, m, x)
    residual = sum_residual(i, q, total, c.sum_model, m)
    return real * whitening, imaginary * whitening, power, residual


@stage
def whiten_row(
    samples: NDArray, rotations: NDArray, c: Any, out: NDArray, sums: NDArray, ir: NDArray
) -> None:
    """Compute whitened phasors and sum residuals, for the adaptive filter."""
    whitening = splat(1 / c.noise)
    for x in range(0, WIDTH, LANES):
        _prefetch_next_row(rotations, x)
        re80, im80, power80, residual80 = _whiten(samples, rotations, c, whitening, MHZ_80, x)
        re16, im16, power16, residual16 = _whiten(samples, rotations, c, whitening, MHZ_16, x)
        re120, im120, power120, residual120 = _whiten(samples, rotations, c, whitening, MHZ_120, x)
        # The gain at 16 MHz is 1. For a saturated pixel the sum is NaN, and `minimum` gives IR_MAX.
        amplitudes = sqrt(power80) * GAINS[MHZ_80] + sqrt(power16) + sqrt(power120) * GAINS[MHZ_120]
        store(ir, x, minimum(amplitudes * (IR_SCALE / FREQUENCIES), IR_MAX))
        powers = maximum(power80, 0.0) + maximum(power16, 0.0) + maximum(power120, 0.0)
        valid, powers = amplitudes >= 0.0, powers * (whitening * whitening)
        parts = where(valid, re80, ABSENT), im80, re16, im16, re120, im120
        for plane in range(COMPONENTS):
            put(out, plane, x, parts[plane])
        put(out, VARIANCE, x, splat(1.0))
        put(out, POWER, x, where(valid, powers, ABSENT**2))
        u, v = sum_contrasts(residual80, residual16, residual120)
        put(sums, CONTRAST_U, x, where(valid, u * c.sum_whitening, 0.0))
        put(sums, CONTRAST_V, x, where(valid, v * c.sum_whitening, 0.0))
        put(sums, ALLOWANCE, x, powers * c.harmonic_allowance)
    # The outer columns have no measurement.
    for x in (PAD, PAD + WIDTH - 1):
        out[0, x], out[POWER, x] = ABSENT, ABSENT**2
        sums[CONTRAST_U, x] = sums[CONTRAST_V, x] = 0
