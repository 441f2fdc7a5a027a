"""An edge-preserving filter that widens until a pixel's SNR is high enough, and noise estimates.

It replaces the paper's bilateral filter, and works on whitened phasors.
"""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square

# The distance to the four neighbours in the second and third pass. Each is about the width of the
# passes before it, so that few pixels are counted twice.
CROSS_STEPS_PX = (3, 6)

# Statistics of a whole image are taken from horizontal strips, on one row in this many.
STRIP_ROW_STEP = 16
# An image with no more rows than this would have too few strips, so all its rows are used.
_SMALL_IMAGE_ROWS = 128
# The length of a strip for estimating noise.
NOISE_STRIP_PX = 64
# Edges and shot noise can only raise a strip's variance, so a low percentile of the strips is used.
NOISE_PERCENTILE = 15
# The value of that percentile if the noise has variance 1. Dividing by it removes the bias.
UNIT_NOISE_QUANTILE = 0.817
# A strip with less variance is blank or saturated. This also guards divisions by a zero power.
BLANK_VARIANCE = 1e-12


def squared_noise(left: NDArray, right: NDArray) -> NDArray:
    """Estimate the variance of one component from two neighbouring phasors.

    Texture changes a phasor's length but not its direction. The part of the difference that is
    perpendicular to the sum is therefore almost pure noise.
    """
    return 2 * (left * right.conj()).imag ** 2 / (np.abs(left + right) ** 2 + BLANK_VARIANCE)


def measure_noise(phasors: NDArray) -> float:
    """Estimate the standard deviation of one component, from one frequency's (row, column) image.

    The result has the unit of `phasors`. It is 0 for a blank image.
    """
    row_step = STRIP_ROW_STEP if len(phasors) > _SMALL_IMAGE_ROWS else 1
    rows = phasors[::row_step, 1:-1]
    variances = strip_means(squared_noise(rows[:, :-1], rows[:, 1:]), NOISE_STRIP_PX)
    low_variance = quantile(variances[variances > BLANK_VARIANCE], NOISE_PERCENTILE)
    return float(np.sqrt(low_variance / UNIT_NOISE_QUANTILE))


def strip_means(rows: NDArray, length: int) -> NDArray:
    """Cut each row into strips of `length` pixels, and return their means as a flat array."""
    length = max(1, min(length, rows.shape[1]))
    used_columns = rows.shape[1] // length * length
    return rows[:, :used_columns].reshape(-1, length).mean(axis=1)


def quantile(values: NDArray, percent: int) -> float:
    """Return a percentile of a flat array without interpolation, or 0 if the array is empty."""
    return float(np.sort(values)[percent * values.size // 100]) if values.size else 0.0


def power(phasors: NDArray) -> NDArray:
    """Sum the squared amplitudes over the first axis, which is the frequency."""
    return (phasors.real**2 + phasors.imag**2).sum(axis=0)


def adaptive_filter(
    whitened_phasors: NDArray, usable: NDArray, settings: Settings, variance: NDArray | float = 1.0
) -> tuple[NDArray, NDArray]:
    """Return the filtered phasors, and the variance that is left in each component.

    Phasors are (frequency, row, column). `usable` and the variances are (row, column).
    """
    ring = [offset for offset in square(1) if offset != (0, 0)]
    variances = variance * np.ones(usable.shape)
    phasors, variances = _average(whitened_phasors, variances, usable, ring, 1.0, settings)
    for step in CROSS_STEPS_PX[: settings.adaptive_passes - 1]:
        snr = power(phasors) / variances
        strength = 1 / (1 + (snr / settings.adaptive_target_snr) ** 2)
        cross = [(-step, 0), (step, 0), (0, -step), (0, step)]
        phasors, variances = _average(phasors, variances, usable, cross, strength, settings)
    return phasors, variances


def _average(
    phasors: NDArray,
    variance: NDArray,
    usable: NDArray,
    offsets: list[tuple[int, int]],
    strength: NDArray | float,
    settings: Settings,
) -> tuple[NDArray, NDArray]:
    """Average each pixel with its neighbours at `offsets`, whose weights are at most `strength`.

    A neighbour's weight is Tukey's biweight of its difference from the pixel, on all frequencies
    together. It is zero if the difference is much larger than the noise.
    """
    total, total_variance, weights = phasors.copy(), variance.copy(), np.ones_like(variance)
    own_power, components = power(phasors), 2 * len(phasors)
    for dy, dx in offsets:
        other, other_variance = shifted(phasors, dy, dx), shifted(variance, dy, dx)
        contrast = settings.adaptive_contrast**2 * np.minimum(own_power, power(other))
        expected = components * (variance + other_variance + contrast)
        misfit = power(phasors - other) / (settings.adaptive_tolerance * expected)
        weight = strength * shifted(usable, dy, dx) * np.maximum(0, 1 - misfit**2) ** 2
        total += weight * other
        total_variance += weight**2 * other_variance
        weights += weight
    return total / weights, total_variance / weights**2
