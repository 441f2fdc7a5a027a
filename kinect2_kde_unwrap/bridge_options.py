"""The bridge node's parameters."""

from dataclasses import dataclass

from .messages import OPTICAL_FRAME
from .options import Options, option
from .simulation import SCENES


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
    scene: str = option("hall", "simulator: the scene", choices=SCENES)
    seed: int = option(0, "simulator: seed of the furniture and the noise", 0, 2**31 - 1)
    moving: bool = option(False, "simulator: sweep the camera")
    frames: int = option(6, "simulator: frames to render before it starts", 1, 120)
