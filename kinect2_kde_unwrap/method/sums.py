"""Estimates each pixel's error from its sample sums.

A sample sum is the sum of one frequency's three samples, which is zero for an ideal sensor. A
random disturbance of the samples changes the sum as much as it changes each component of the
phasor, so the sum measures the phasor's error.

A real sensor also adds systematic terms, which cancel in the phasor. The survey fits a model of
them, and what remains is the sum residual. The part of the residual that differs between
neighbours is noise, which filtering reduces. The part that neighbours share is due to motion or
another sensor's light, which filtering does not reduce.
"""

import numpy as np
from numpy.typing import NDArray

from .adaptive import BLANK_VARIANCE
from .neighbours import shifted

# The terms of the sum model, for each frequency.
TERM_BLACK_LEVEL = 0
TERM_LEAK = 1  # proportional to the amplitude
TERM_HARMONIC_REAL = 2  # of the waveform's third harmonic
TERM_HARMONIC_IMAGINARY = 3
MODEL_TERMS = 4

# Scales a sum so that it has the same noise as a phasor component before its gain.
SUM_SCALE = 2**0.5 / 3
# The imaginary part of a phasor has this factor: the sine of the phase step of 120 degrees.
SINE_OF_PHASE_STEP = 0.75**0.5
# The sign of the samples alternates by row, so a pixel is compared with the one this far above.
SAME_SIGN_ROWS = 2

# Residuals are averaged over a window that extends this far to each side of a pixel. Tuned.
WINDOW_RADIUS_ROWS = 2
NOISE_RADIUS_COLUMNS = 4
MOTION_RADIUS_COLUMNS = 2
# The smaller of two variance estimates, each from two values, averages this share of the variance.
MIN_OF_TWO_BIAS = 0.567
# A window's whitened variance can reach this by chance. Only the excess counts as extra noise.
NOISE_MARGIN = 1.4
# A window's energy can reach this multiple of the local noise by chance. The excess is motion.
MOTION_MARGIN = 1.8
# The largest whitened noise variance that one pixel contributes to a window. Tuned.
MAX_NOISE_VARIANCE = 100.0
# A pixel's energy is limited to this multiple of its neighbours', so that one faulty pixel does
# not spoil its whole window.
MAX_NEIGHBOUR_RATIO = 4.0


def raw_phasors(samples: NDArray) -> NDArray:
    """Equation 1 without phase offsets and gains: (frequency, step, ...) to (frequency, ...)."""
    first, second, third = samples.swapaxes(0, 1)
    return 2 / 3 * (first - (second + third) / 2 + 1j * SINE_OF_PHASE_STEP * (third - second))


def sample_sums(samples: NDArray) -> NDArray:
    """Return the scaled sums of (frequency, phase step, ...) samples, as (frequency, ...)."""
    return samples.sum(axis=1) * SUM_SCALE


def sum_terms(raw: NDArray) -> NDArray:
    """Evaluate the terms of the sum model on raw phasors, as (frequency, term, ...)."""
    amplitude = np.abs(raw)
    harmonic = raw**3 * (1 / (amplitude**2 + BLANK_VARIANCE))  # same length, three times the phase
    return np.stack([np.ones_like(amplitude), amplitude, harmonic.real, harmonic.imag], axis=1)


def sum_contrasts(sums: NDArray) -> NDArray:
    """Return two orthonormal differences of (frequency, ...) sums, as (contrast, ...).

    Each has the same noise as one sum. A pixel's fixed offset cancels in both.
    """
    sum_80, sum_16, sum_120 = sums
    return np.array([(sum_80 - sum_120) / 2**0.5, (sum_80 + sum_120 - 2 * sum_16) / 6**0.5])


def sum_residuals(samples: NDArray, model: NDArray) -> NDArray:
    """Subtract a (frequency, term) model from the sums, and return the two contrasts, in counts.

    They are NaN where a sample is saturated.
    """
    modelled = np.einsum("mt,mt...->m...", model, sum_terms(raw_phasors(samples)))
    return sum_contrasts(sample_sums(samples) - modelled)


def _window_mean(image: NDArray, radius_columns: int) -> NDArray:
    dys = range(-WINDOW_RADIUS_ROWS, WINDOW_RADIUS_ROWS + 1)
    dxs = range(-radius_columns, radius_columns + 1)
    columns = np.sum([shifted(image, dy, 0) for dy in dys], axis=0)
    return np.sum([shifted(columns, 0, dx) for dx in dxs], axis=0) / (len(dys) * len(dxs))


def noise_and_motion(residuals: NDArray, allowance: NDArray) -> tuple[NDArray, NDArray]:
    """Return each pixel's whitened variance due to noise (at least 1) and due to motion.

    `residuals` are whitened, as (contrast, row, column). `allowance` is the variance, as (row,
    column), that harmonics outside the model may cause. It is not counted.
    """
    right, above = (0, 1), (-SAME_SIGN_ROWS, 0)
    horizontal = ((residuals - shifted(residuals, *right)) ** 2).mean(axis=0) / 2
    vertical = ((residuals - shifted(residuals, *above)) ** 2).mean(axis=0) / 2
    # Noise differs in both directions. A moving edge is constant along one of them.
    pixel_noise = np.minimum(horizontal, vertical) / MIN_OF_TWO_BIAS - allowance
    pixel_noise = np.clip(pixel_noise, 0, MAX_NOISE_VARIANCE)
    energy = (residuals**2).mean(axis=0)
    limit = MAX_NEIGHBOUR_RATIO * (1 + np.maximum(shifted(energy, *right), shifted(energy, *above)))
    noise = _window_mean(np.minimum(pixel_noise, limit), NOISE_RADIUS_COLUMNS)
    excess = _window_mean(np.minimum(energy, limit) - allowance, MOTION_RADIUS_COLUMNS)
    motion = excess - MOTION_MARGIN * np.maximum(noise, 1)
    return 1 + np.maximum(noise - NOISE_MARGIN, 0), np.maximum(motion, 0)
