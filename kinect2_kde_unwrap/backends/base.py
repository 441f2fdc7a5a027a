"""What every back end takes and makes."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..method.survey import Survey
from ..sensor.calibration import Calibration
from ..sensor.geometry import camera_of
from ..sensor.packet import FREQUENCIES_HZ
from ..settings import Settings

# All that a back end makes: unmirrored images, not rectified.
PLANES = dict.fromkeys(("depth", "confidence", "ir", "guess"), np.float32) | {"flags": np.uint8}

# The depth formula has a pole at a range of about 2 cm.
MIN_RANGE_M = 0.1
# More bands compute more rows twice, and leave the robot fewer cores.
_MAX_DEFAULT_THREADS = 4


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_DEFAULT_THREADS)


def check_fits_kinect(settings: Settings) -> None:
    if len(settings.fusion_weights) != len(FREQUENCIES_HZ):
        raise InputError("per-frequency settings need three values: 80, 16 and 120 MHz")


class Backend(ABC):
    """Decodes one packet at a time; not for two threads at once."""

    name: str

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self.configure(calibration, settings)

    def configure(self, calibration: Calibration, settings: Settings) -> None:
        self.camera = camera_of(calibration.intrinsics)
        self.calibration = calibration
        self.settings = settings

    @abstractmethod
    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> Survey:
        """Fill each array of `out` with the plane that its key names. Return the frame's survey."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the frames before."""

    @abstractmethod
    def describe(self) -> str:
        """What it runs on, for a log."""

    def time_stages(self, packet: NDArray[np.uint8]) -> dict[str, float]:
        """Seconds that each stage takes on one packet, where the back end can tell."""
        return {}
