"""The parameters of the bridge node and of the colour node."""

from dataclasses import dataclass

from .messages import OPTICAL_FRAME
from .options import Options, option
from .sensor.device import EXPOSURE_MODES
from .simulation import ALL_SCENES

# The others can only be set at start.
LIVE_BRIDGE_OPTIONS = frozenset(
    "max_rate lazy exposure exposure_ms exposure_gain exposure_compensation led_0 led_1".split()
)


@dataclass(frozen=True)
class BridgeOptions(Options):
    source: str = option(
        "auto",
        "auto is the recording if one is given, else the device",
        choices=("auto", "device", "recording", "simulator"),
    )
    frame_id: str = option(OPTICAL_FRAME, "Frame of every message, and so of every output")
    serial: str = option("", "device: which sensor; needed if several are connected")
    recording: str = option("", "recording: its path, in any format")
    recording_calibration: str = option("", "recording: calibration, for loose packets and logs")
    recording_namespace: str = option("", "recording: which sensor of a bag that holds several")
    loop: bool = option(True, "recording, simulator: start again at the end")
    rate: float = option(0.0, "recording, simulator: frames a second; 0 is as recorded", 0, 1000)
    scene: str = option("hall", "simulator: the scene", choices=ALL_SCENES)
    seed: int = option(0, "simulator: seed of the furniture and the noise", 0, 2**31 - 1)
    moving: bool = option(False, "simulator: sweep the camera")
    frames: int = option(6, "simulator: frames to render before it starts", 1, 120)
    max_rate: float = option(0.0, "Most frames a second to publish; 0 is all", 0, 1000)
    lazy: bool = option(False, "device: stop the sensor while nobody subscribes")
    color: bool = option(False, "Publish the colour camera's frames and calibration too")
    exposure: str = option("auto", "device: of the colour camera", choices=EXPOSURE_MODES)
    exposure_compensation: float = option(0.0, "auto: darker or brighter", -2, 2)
    exposure_ms: float = option(10.0, "flicker_free, manual: over 33 halves the rate", 0.1, 66)
    exposure_gain: float = option(1.0, "manual: analogue gain", 1, 4)
    led_0: int = option(-1, "device: brightness of the first LED; -1 leaves it", -1, 1000)
    led_1: int = option(-1, "device: brightness of the second LED; -1 leaves it", -1, 1000)


@dataclass(frozen=True)
class ColorOptions(Options):
    size: str = option("half", "960 x 540, or 1920 x 1080", choices=("half", "full"))
    calibration: str = option(
        "", "iai_kinect2 folder, in place of the factory's colour calibration"
    )
    serial: str = option("", "The sensor's folder within `calibration`, if that holds several")
    iai_topics: bool = option(
        False, "Publish iai_kinect2's qhd/, hd/ and sd/ topics too; set at start"
    )
    publish_tf: bool = option(True, "Publish the colour camera's frame; set at start")
