"""What the sums of each frequency's three samples tell: they are zero unless something disturbs.

Whatever disturbs the samples at random lands in their sum as much as in each component of their
phasor, so the sums measure the phasor's error. The part that differs between neighbours is noise,
which the filter can average away. The part that they share is motion or foreign light, which it
cannot. A real sensor adds a fixed offset to each pixel, and a harmonic of its signal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .adaptive import BLANK_VARIANCE, NOISE_PERCENTILE, NOISE_ROW_STEP, quantile, segment_means
from .neighbours import shifted

# The windows: rows, and columns for noise and for motion, to each side of a pixel.
ROW_REACH, NOISE_REACH, MOTION_REACH = 2, 4, 2
# The lesser of two estimates of one variance, each from three values, is on average this share.
LESSER_SHARE = 0.63
# What chance gives within those windows, over the frame's quiet level and the local noise.
NOISE_MARGIN, MOTION_MARGIN = 1.5, 1.8
MAX_VARIANCE = 100.0
FOREIGN_PERCENTILE, FOREIGN_MARGIN, FOREIGN_LEAST_SEGMENTS = 40, 0.12, 16


@dataclass(frozen=True)
class Disturbance:
    """Variances of a whitened phasor's component."""

    noise: NDArray | float = 1.0
    local: NDArray | float = 0.0
    foreign: float = 0.0


def sample_sums(samples: NDArray) -> NDArray:
    """Scaled to be as noisy as a phasor's component before its gain; zero where saturated."""
    return np.nan_to_num(samples.sum(axis=1).astype(float) * (np.sqrt(2) / 3))


def _window(image: NDArray, reach: int) -> NDArray:
    rows = np.sum([shifted(image, dy, 0) for dy in range(-ROW_REACH, ROW_REACH + 1)], axis=0)
    total = np.sum([shifted(rows, 0, dx) for dx in range(-reach, reach + 1)], axis=0)
    return total / ((2 * ROW_REACH + 1) * (2 * reach + 1))


def _frame_levels(across: NDArray, energy: NDArray, harmonic: NDArray) -> tuple[float, float]:
    """The sums' variance where the frame is quiet, and that of foreign light.

    The first includes the pixels' offsets, which are no noise. Another sensor disturbs all dim
    surfaces at once, where motion disturbs only edges.
    """
    across, energy, harmonic = (
        segment_means(each[::NOISE_ROW_STEP, 1:-2]) for each in (across, energy, harmonic)
    )
    sound = across > BLANK_VARIANCE
    quiet = quantile(across[sound], NOISE_PERCENTILE)
    excess = (energy - harmonic - (1 + FOREIGN_MARGIN) * across)[sound & (2 * harmonic < quiet)]
    if excess.size < FOREIGN_LEAST_SEGMENTS:
        return quiet, 0.0
    return quiet, max(0.0, quantile(excess, FOREIGN_PERCENTILE))


def read_sums(sums: NDArray, power: NDArray, settings: Settings) -> Disturbance:
    """`sums` and the three phasors' summed `power` are whitened."""
    energy, harmonic = (sums**2).mean(axis=0), settings.harmonic**2 / 2 * power
    across = ((sums - shifted(sums, 0, 1)) ** 2).mean(axis=0) / 2
    # Two rows up, since the phase offsets turn the sign from each row to the next.
    down = ((sums - shifted(sums, -2, 0)) ** 2).mean(axis=0) / 2
    quiet, foreign = _frame_levels(across, energy, harmonic)

    # A moving edge is alike along itself; noise is alike in no direction.
    differing = np.clip(np.minimum(across, down) / LESSER_SHARE - harmonic, 0, MAX_VARIANCE)
    noise = _window(differing, NOISE_REACH)
    local = _window(energy - harmonic, MOTION_REACH) - MOTION_MARGIN * np.maximum(noise, quiet)
    return Disturbance(
        1 + np.maximum(noise - NOISE_MARGIN * quiet, 0),
        settings.motion_weight * np.maximum(local, 0),
        settings.foreign_weight * foreign,
    )
