"""The interface that all back ends implement."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..method.interference import Interference
from ..method.survey import Survey
from ..sensor.calibration import Calibration
from ..sensor.geometry import camera_of
from ..sensor.packet import FREQUENCIES_HZ
from ..settings import Settings

# The images that a back end makes, unmirrored and not rectified.
PLANES = {
    "depth": np.float32,
    "confidence": np.float32,
    "ir": np.float32,
    "guess": np.float32,  # the depth of each pixel's best hypothesis, also where it is rejected
    "flags": np.uint8,
    "vote_confidence": np.float32,  # the confidence before the alias guard
    # The filtered amplitude and its deviation, in counts; 0 unless the noise is measured.
    "amplitude": np.float32,
    "amplitude_sigma": np.float32,
}

# Shorter ranges are rejected, because the depth formula has a pole at about 2 cm.
MIN_RANGE_M = 0.1
# More threads would compute more rows twice, and leave fewer cores for the rest of the robot.
_MAX_DEFAULT_THREADS = 4


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_DEFAULT_THREADS)


def check_fits_kinect(settings: Settings) -> None:
    """Refuse settings that are for another number of frequencies."""
    if len(settings.fusion_weights) != len(FREQUENCIES_HZ):
        raise InputError("per-frequency settings need three values: 80, 16 and 120 MHz")


class Backend(ABC):
    """Decodes one packet at a time. It is not thread-safe."""

    name: str

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self.interference = Interference()
        self.configure(calibration, settings)

    def configure(self, calibration: Calibration, settings: Settings) -> None:
        """Use this calibration and these settings from the next frame on."""
        self.camera = camera_of(calibration.intrinsics)
        self.calibration = calibration
        self.settings = settings

    @abstractmethod
    def decode(self, packet: NDArray[np.uint8], out: Mapping[str, NDArray]) -> Survey:
        """Fill each array of `out` with the plane that its key names. Return the frame's survey."""

    def reset(self) -> None:
        """Drop all that is known from earlier frames."""
        self.interference = Interference()

    @abstractmethod
    def describe(self) -> str:
        """Name the library and hardware in use, for a log."""

    def time_stages(self, packet: NDArray[np.uint8]) -> dict[str, float]:
        """Return the seconds that each stage takes on one packet, if the back end can tell."""
        return {}
