"""The kernel density vote."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square

# The kernel's exponent is limited to this, because `exp` is slow where it underflows.
_MAX_EXPONENT = 100


def spatial_weights(settings: Settings) -> NDArray:
    """Return the Gaussian of equation 12 along one axis, from the centre outwards."""
    sigma = settings.radius * settings.spatial_sigma_ratio
    return np.exp(-0.5 * (np.arange(settings.radius + 1) / sigma) ** 2)


def vote(
    ranges: NDArray, weights: NDArray, settings: Settings, total_weights: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Select each pixel's hypothesis of highest density (equations 11, 13 and 24).

    `ranges` in metres and `weights` are (hypothesis, row, column). Returns that range and its
    confidence (equation 25), each as (row, column). `total_weights` is what each pixel adds to the
    confidence's denominator. By default it is the sum of the pixel's weights.
    """
    total_weights = weights.sum(axis=0) if total_weights is None else total_weights
    gaussian = spatial_weights(settings)
    scaled = ranges / (np.sqrt(2) * settings.kernel_scale)
    density, total = np.zeros_like(ranges), np.zeros_like(ranges[0])
    for dy, dx in square(settings.radius):
        spatial = gaussian[abs(dy)] * gaussian[abs(dx)]
        neighbour_weights = spatial * shifted(weights, dy, dx)
        total += spatial * shifted(total_weights, dy, dx)
        for other, weight in zip(shifted(scaled, dy, dx), neighbour_weights, strict=True):
            density += weight * np.exp(-np.minimum((scaled - other) ** 2, _MAX_EXPONENT))
    winner = np.take_along_axis(ranges, density.argmax(axis=0)[None], 0)[0]
    return winner, density.max(axis=0) / np.maximum(total, settings.min_weight_sum)
