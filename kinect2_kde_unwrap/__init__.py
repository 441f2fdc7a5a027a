"""Kinect v2 depth from raw packets, unwrapped by kernel density estimation."""

from typing import TYPE_CHECKING

from .extras import lazy_names, use_private_packages

use_private_packages()

from .decoder import Decoder, Frame
from .errors import InputError, InputWarning, Kinect2Error, UnavailableError
from .method.any_sensor import unwrap
from .method.flags import Flag
from .sensor.calibration import Calibration, Intrinsics
from .sensor.packet import Packet
from .settings import Settings

if TYPE_CHECKING:
    from .recordings import LiveSensor, Recording, open_recording

# The decoder does without these, and so without colour.
__getattr__ = lazy_names(
    **dict.fromkeys(("LiveSensor", "Recording", "open_recording"), "recordings")
)
__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "Decoder",
    "Flag",
    "Frame",
    "InputError",
    "InputWarning",
    "Intrinsics",
    "Kinect2Error",
    "LiveSensor",
    "Packet",
    "Recording",
    "Settings",
    "UnavailableError",
    "open_recording",
    "unwrap",
]
