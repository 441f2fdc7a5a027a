"""Kinect v2 depth from raw packets, unwrapped by kernel density estimation."""

from .extras import use_private_packages

use_private_packages()

from .decoder import Decoder, Frame
from .errors import InputError, InputWarning, Kinect2Error, UnavailableError
from .method.any_sensor import unwrap
from .method.flags import Flag
from .recordings import LiveSensor, Recording, open_recording
from .sensor.calibration import Calibration, Intrinsics
from .sensor.packet import Packet
from .settings import Settings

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
