"""The parameters of the bridge node and of the colour node."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .color import ColorCamera
from .messages import OPTICAL_FRAME
from .options import Options, option
from .parameter_files import AUTOSTART_HELP, CalibratedOptions
from .products.colorizer import Colorizer
from .sensor.calibration import Intrinsics
from .sensor.device import EXPOSURE_MODES
from .simulation import ALL_SCENES

# The bridge's parameters that can be changed while it runs. The others can only be set at start.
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
    color_frame_id: str = option("", "Frame of the colour images; empty derives it from frame_id")
    autostart: bool = option(True, AUTOSTART_HELP)

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {
        "serial lazy led_0 led_1": {"source": ("device",)},
        "recording recording_calibration recording_namespace": {"source": ("recording",)},
        "loop rate": {"source": ("recording", "simulator")},
        "scene seed moving frames": {"source": ("simulator",)},
        "exposure exposure_compensation exposure_ms exposure_gain": {
            "source": ("device",),
            "color": (True,),
        },
        "color_frame_id": {"color": (True,)},
        "exposure_compensation": {"exposure": ("auto",)},
        "exposure_ms": {"exposure": ("flicker_free", "manual")},
        "exposure_gain": {"exposure": ("manual",)},
    }

    def switches(self) -> dict[str, Any]:
        source = self.source
        if source == "auto":
            source = "recording" if self.recording else "device"
        return super().switches() | {"source": source}


@dataclass(frozen=True)
class ColorOptions(CalibratedOptions):
    size: str = option("half", "960 x 540, or 1920 x 1080", choices=("half", "full"))
    calibration: str = option(
        "", "iai_kinect2 folder or ROS camera YAML, in place of the factory's colour calibration"
    )
    serial: str = option("", "The sensor's folder within `calibration`, if that holds several")
    iai_topics: bool = option(
        False, "Publish iai_kinect2's qhd/, hd/ and sd/ topics too; set at start"
    )
    publish_tf: bool = option(True, "Publish the colour camera's frame; set at start")
    color_frame_id: str = option("", "The colour camera's frame; empty takes that of raw/color")
    cloud_stride: int = option(1, "Take every n-th row and column into the coloured clouds", 1, 16)
    cloud_row_stride: int = option(0, "Take every n-th row instead; 0 is cloud_stride", 0, 64)
    cloud_organized: bool = option(True, "Keep the clouds' grid, with NaN for rejected points")

    def colorizer(self, camera: ColorCamera, depth_lens: Intrinsics) -> Colorizer:
        strides = self.cloud_row_stride or self.cloud_stride, self.cloud_stride
        return Colorizer(camera, depth_lens, self.size == "full", strides, self.cloud_organized)
