"""The kernel density vote."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square


def spatial_weights(settings: Settings) -> NDArray:
    """The Gaussian of equation 12 along one axis, from the centre outwards."""
    sigma = settings.radius * settings.spatial_sigma_ratio
    return np.exp(-0.5 * (np.arange(settings.radius + 1) / sigma) ** 2)


def vote(
    ranges: NDArray, weights: NDArray, settings: Settings, voters: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Each pixel's densest hypothesis (equations 11, 13, 24) and its confidence (25).

    `voters` is what each pixel adds to the denominator, if not the sum of its weights.
    """
    voters = weights.sum(axis=0) if voters is None else voters
    gaussian = spatial_weights(settings)
    scaled = ranges / (np.sqrt(2) * settings.kernel_scale)
    density, total = np.zeros_like(ranges), np.zeros_like(ranges[0])
    for dy, dx in square(settings.radius):
        spatial = gaussian[abs(dy)] * gaussian[abs(dx)]
        near_weights = spatial * shifted(weights, dy, dx)
        total += spatial * shifted(voters, dy, dx)
        for other, weight in zip(shifted(scaled, dy, dx), near_weights, strict=True):
            density += weight * np.exp(-np.minimum((scaled - other) ** 2, 100))
    winner = np.take_along_axis(ranges, density.argmax(axis=0)[None], 0)[0]
    return winner, density.max(axis=0) / np.maximum(total, settings.min_weight_sum)
