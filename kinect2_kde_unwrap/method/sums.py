"""What the sum of each frequency's three samples tells of the error of their phasor.

Whatever disturbs the samples at random lands in their sum as much as in each component of their
phasor. A sensor also adds things of its own, which cancel in the phasor: `survey` learns those,
and they are taken out here. Of the rest, the part that differs between neighbours is noise, which
the filter can average away. The part that they share is motion or foreign light, which it cannot.
"""

import numpy as np
from numpy.typing import NDArray

from .adaptive import BLANK_VARIANCE
from .neighbours import shifted

# A sensor's own sum is a black level, a leak of the amplitude, and both parts of a third harmonic.
TERMS = 4
# Makes a sum as noisy as a phasor's component before its gain.
SUM_SCALE = 2**0.5 / 3
# The windows: rows, and columns for noise and for motion, to each side of a pixel.
ROW_REACH, NOISE_REACH, MOTION_REACH = 2, 4, 2
# The lesser of two estimates of one variance, each from two values, is on average this share.
LESSER_SHARE = 0.567
# What chance gives within those windows, over the frame's quiet level and the local noise.
NOISE_MARGIN, MOTION_MARGIN = 1.4, 1.8
MAX_VARIANCE = 100.0
# A pixel counts at most this many times its neighbours, so that a faulty one costs only itself.
LONE_FACTOR = 4.0


def raw_phasors(samples: NDArray) -> NDArray:
    """Before the phase offsets and the gains."""
    first, second, third = samples.swapaxes(0, 1)
    return 2 / 3 * (first - (second + third) / 2 + 1j * np.sqrt(0.75) * (third - second))


def sample_sums(samples: NDArray) -> NDArray:
    return samples.sum(axis=1) * SUM_SCALE


def sum_terms(raw: NDArray) -> NDArray:
    """As (frequency, term, ...)."""
    amplitude = np.abs(raw)
    third = raw**3 * (1 / (amplitude**2 + BLANK_VARIANCE))
    return np.stack([np.ones_like(amplitude), amplitude, third.real, third.imag], axis=1)


def differences(sums: NDArray) -> NDArray:
    """Two contrasts of the three sums, as noisy as one. A pixel's own offset cancels in both."""
    return np.array([(sums[0] - sums[2]) / 2**0.5, (sums[0] + sums[2] - 2 * sums[1]) / 6**0.5])


def unexplained_sums(samples: NDArray, model: NDArray) -> NDArray:
    """The differences of what `model`, as (frequency, term), leaves over. NaN where saturated."""
    own = np.einsum("mt,mt...->m...", model, sum_terms(raw_phasors(samples)))
    return differences(sample_sums(samples) - own)


def _window(image: NDArray, reach: int) -> NDArray:
    rows = np.sum([shifted(image, dy, 0) for dy in range(-ROW_REACH, ROW_REACH + 1)], axis=0)
    total = np.sum([shifted(rows, 0, dx) for dx in range(-reach, reach + 1)], axis=0)
    return total / ((2 * ROW_REACH + 1) * (2 * reach + 1))


def read_sums(sums: NDArray, allowed: NDArray) -> tuple[NDArray, NDArray]:
    """The variance of each pixel's noise, and of its motion, over that of a quiet pixel.

    `sums` have variance 1 where the frame is quiet. `allowed` is the variance that means nothing.
    """
    across = ((sums - shifted(sums, 0, 1)) ** 2).mean(axis=0) / 2
    # Two rows up, since the phase offsets turn the sign from each row to the next.
    down = ((sums - shifted(sums, -2, 0)) ** 2).mean(axis=0) / 2
    # A moving edge is alike along itself; noise is alike in no direction.
    differing = np.clip(np.minimum(across, down) / LESSER_SHARE - allowed, 0, MAX_VARIANCE)
    energy = (sums**2).mean(axis=0)
    most = LONE_FACTOR * (1 + np.maximum(shifted(energy, 0, 1), shifted(energy, -2, 0)))
    noise = _window(np.minimum(differing, most), NOISE_REACH)
    excess = _window(np.minimum(energy, most) - allowed, MOTION_REACH)
    motion = excess - MOTION_MARGIN * np.maximum(noise, 1)
    return 1 + np.maximum(noise - NOISE_MARGIN, 0), np.maximum(motion, 0)
