"""Unwrapping ground truth from many frames of a still camera (the paper's section 4.2)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..backends.reference import depth_from_samples
from ..errors import InputError
from ..sensor.calibration import Calibration
from ..sensor.packet import FREQUENCIES, HEIGHT, PHASE_STEPS, WIDTH, Packet, unpack
from ..settings import Settings

# Each half of the recording must give a depth this close to that of the whole.
_AGREEMENT_M = 0.15
# Ground truth must be right rather than complete, so the threshold is above the default.
_SETTINGS = Settings(confidence_threshold=0.6)


def fuse_ground_truth(
    packets: Iterable[Packet], count: int, calibration: Calibration
) -> NDArray[np.float32]:
    """Return unmirrored depth in metres from `count` packets, NaN where it is uncertain.

    Averaging the raw samples divides their noise by the root of `count` before any unwrapping.
    The two halves of the recording must agree with the whole, which drops whatever moved.
    """
    if count < 2:
        raise InputError("ground truth needs at least 2 frames, and about 100 to be good")
    halves, sizes = (
        np.zeros((2, FREQUENCIES, PHASE_STEPS, HEIGHT, WIDTH)),
        (count // 2, count - count // 2),
    )
    for index, packet in enumerate(packets):
        halves[int(index >= sizes[0])] += unpack(packet)

    def depth_of(total: NDArray, frames: int, settings: Settings) -> NDArray:
        return depth_from_samples(total / frames, calibration, settings, frames)[0]

    depth = depth_of(halves.sum(axis=0), count, _SETTINGS)
    for half, size in zip(halves, sizes, strict=True):
        alone = depth_of(half, size, _SETTINGS.replace(confidence_threshold=0))
        depth[~(np.abs(alone - depth) < _AGREEMENT_M)] = np.nan
    return depth.astype(np.float32)
