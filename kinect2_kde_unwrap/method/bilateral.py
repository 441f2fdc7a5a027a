"""The paper's 3x3 bilateral filter on each frequency's phasors."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .neighbours import shifted, square


def bilateral_filter(phasors: NDArray, settings: Settings) -> NDArray:
    amplitude = np.abs(phasors)
    bright = amplitude >= settings.bilateral_min_amplitude
    direction = phasors / np.maximum(amplitude, 1e-30)
    total, weights = np.zeros_like(phasors), np.zeros_like(amplitude)
    for dy, dx in square(1):
        cosine = (direction * shifted(direction, dy, dx).conj()).real
        alike = shifted(bright, dy, dx) * np.exp(-settings.bilateral_sharpness * (1 - cosine) / 2)
        spatial = np.exp(-(dy * dy + dx * dx) / (2 * settings.bilateral_sigma**2))
        weight = spatial * np.where(bright, alike, 1)
        total += weight * shifted(phasors, dy, dx)
        weights += weight
    filtered = phasors.copy()
    filtered[:, 1:-1, 1:-1] = (total / weights)[:, 1:-1, 1:-1]
    return filtered
