"""A filter that widens until a pixel's signal stands out of the noise, and stops at edges.

It works on whitened phasors: divided by their noise, so that each component has variance 1
where the frame is quiet.
"""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square

# Each step is the width of what came before, or two thirds of it, so few samples count twice.
CROSS_STEPS = (3, 6)

ROW_STEP, SEGMENT = 16, 64
NOISE_PERCENTILE = 15
# That quantile of the mean of SEGMENT squared standard normal values.
NOISE_QUANTILE_OF_UNIT = 0.817
# A segment below this variance holds no noise at all: it is blank or saturated.
BLANK_VARIANCE = 1e-12


def noise_squares(left: NDArray, right: NDArray) -> NDArray:
    """The difference of two neighbours' phasors, taken across the direction of their sum, is noise
    alone, nearly whatever their amplitudes. Its square has the mean of one component's variance."""
    return 2 * (left * right.conj()).imag ** 2 / (np.abs(left + right) ** 2 + BLANK_VARIANCE)


def measure_noise(phasors: NDArray) -> float:
    """The noise of one phasor component, from the quietest parts of one frequency's image.

    Edges and shot noise only raise it, hence a low quantile. Returns 0 where there is none.
    """
    rows = phasors[:: ROW_STEP if len(phasors) > 128 else 1, 1:-1]
    variances = segment_means(noise_squares(rows[:, :-1], rows[:, 1:]), SEGMENT)
    quiet = quantile(variances[variances > BLANK_VARIANCE], NOISE_PERCENTILE)
    return float(np.sqrt(quiet / NOISE_QUANTILE_OF_UNIT))


def segment_means(rows: NDArray, length: int) -> NDArray:
    length = max(1, min(length, rows.shape[1]))
    return rows[:, : rows.shape[1] // length * length].reshape(-1, length).mean(axis=1)


def quantile(values: NDArray, percent: int) -> float:
    """One of the values, not interpolated; 0 if there are none."""
    return float(np.sort(values)[percent * values.size // 100]) if values.size else 0.0


def power(phasors: NDArray) -> NDArray:
    return (phasors.real**2 + phasors.imag**2).sum(axis=0)


def adaptive_filter(
    white: NDArray, usable: NDArray, settings: Settings, variance: NDArray | float = 1.0
) -> tuple[NDArray, NDArray]:
    """The filtered phasors, and the variance left in each of their components."""
    ring = [offset for offset in square(1) if offset != (0, 0)]
    white, left = _average(white, variance * np.ones(usable.shape), usable, ring, 1.0, settings)
    for step in CROSS_STEPS[: settings.adaptive_passes - 1]:
        need = 1 / (1 + (power(white) / left / settings.adaptive_target_snr) ** 2)
        cross = [(-step, 0), (step, 0), (0, -step), (0, step)]
        white, left = _average(white, left, usable, cross, need, settings)
    return white, left


def _average(
    white: NDArray,
    variance: NDArray,
    usable: NDArray,
    offsets: list[tuple[int, int]],
    need: NDArray | float,
    settings: Settings,
) -> tuple[NDArray, NDArray]:
    """Average in the neighbours that, on all frequencies together, differ by no more than noise."""
    total, total_variance, weights = white.copy(), variance.copy(), np.ones_like(variance)
    own_power = power(white)
    for dy, dx in offsets:
        other, other_variance = shifted(white, dy, dx), shifted(variance, dy, dx)
        contrast = settings.adaptive_contrast**2 * np.minimum(own_power, power(other))
        explained = 2 * len(white) * (variance + other_variance + contrast)
        misfit = power(white - other) / (settings.adaptive_tolerance * explained)
        weight = need * shifted(usable, dy, dx) * np.maximum(0, 1 - misfit**2) ** 2
        total += weight * other
        total_variance += weight**2 * other_variance
        weights += weight
    return total / weights, total_variance / weights**2
