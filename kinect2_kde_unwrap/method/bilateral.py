"""The paper's 3x3 bilateral filter on each frequency's phasors."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square

# Guards a division by the amplitude of a blank pixel.
TINY_AMPLITUDE = 1e-30


def bilateral_filter(phasors: NDArray, settings: Settings) -> NDArray:
    """Filter (frequency, row, column) phasors, in counts. The image border is left unchanged.

    A bright pixel is averaged with bright neighbours of similar phase. A dim pixel's phase is
    mostly noise, so it is averaged with all its neighbours.
    """
    amplitude = np.abs(phasors)
    bright = amplitude >= settings.bilateral_min_amplitude
    direction = phasors / np.maximum(amplitude, TINY_AMPLITUDE)
    total, weights = np.zeros_like(phasors), np.zeros_like(amplitude)
    for dy, dx in square(1):
        cosine = (direction * shifted(direction, dy, dx).conj()).real
        similarity = np.exp(-settings.bilateral_sharpness * (1 - cosine) / 2)
        similarity *= shifted(bright, dy, dx)
        spatial = np.exp(-(dy * dy + dx * dx) / (2 * settings.bilateral_sigma**2))
        weight = spatial * np.where(bright, similarity, 1)
        total += weight * shifted(phasors, dy, dx)
        weights += weight
    filtered = phasors.copy()
    filtered[:, 1:-1, 1:-1] = (total / weights)[:, 1:-1, 1:-1]
    return filtered
