"""The reasons why a pixel has no depth."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

# Below this SNR, noise alone often gives a wrong hypothesis.
CLEAR_SNR = 100.0
# The same limit, as a value of the paper's phase likelihood (equation 23).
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


# The bit of `Flag.SATURATED` in each byte of a 64-bit word.
_SATURATED_IN_WORD = int.from_bytes(bytes([Flag.SATURATED]) * 8, "little")


def likeliest_cause(
    power: NDArray, variance: NDArray | float, motion: NDArray | float, foreign: float
) -> NDArray:
    """Return the `Flag` that each filtered pixel gets if it is rejected.

    `variance`, `motion` and `foreign` are the whitened variances due to noise, motion and another
    sensor's light. A strong, undisturbed signal that fits no range is put down to multipath.
    """
    disturbance_flag = Flag.FOREIGN_LIGHT if foreign > 0 else Flag.MOTION
    flag_if_strong = np.where(motion + foreign > variance, disturbance_flag, Flag.MULTIPATH)
    return np.where(power > CLEAR_SNR * variance, flag_if_strong, Flag.WEAK)


def any_saturated(flags: NDArray) -> bool:
    """Tell whether a flags image has a saturated pixel. For speed, eight are tested at a time."""
    combined = np.bitwise_or.reduce(flags.view(np.uint64), axis=None)
    return bool(int(combined) & _SATURATED_IN_WORD)
