"""Why a pixel has no depth."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

# Below this signal-to-noise power ratio, noise alone makes wrong wraps common.
CLEAR_SNR = 100.0
# The same point on the paper's likelihood of the phase noise.
CLEAR_LIKELIHOOD = 0.97


class Flag(IntFlag):
    """The bits of the product `flags`. A pixel with depth has none, any other at least one."""

    WEAK = 1
    SATURATED = 2
    OUT_OF_RANGE = 4
    ALIAS = 8
    MULTIPATH = 16
    MOTION = 32
    FOREIGN_LIGHT = 64
    NO_MEASUREMENT = 128


def likeliest_cause(
    power: NDArray, variance: NDArray | float, motion: NDArray | float, foreign: float
) -> NDArray:
    """What to blame if a filtered pixel is rejected. A clear signal that fits no range is mixed."""
    disturbed, culprit = motion + foreign, Flag.FOREIGN_LIGHT if foreign > 0 else Flag.MOTION
    clear = np.where(disturbed > variance, culprit, Flag.MULTIPATH)
    return np.where(power > CLEAR_SNR * variance, clear, Flag.WEAK)


def any_saturated(flags: NDArray) -> bool:
    """Of a whole image, eight pixels at a time."""
    return bool(int(np.bitwise_or.reduce(flags.view(np.uint64), axis=None)) & 0x0202020202020202)
