"""The interface between the bridge node and its sources."""

import threading
from typing import Protocol

from ...bridge_options import BridgeOptions
from ...color import ColorFrame, FactoryColor
from ...sensor.calibration import Calibration
from ...sensor.packet import Packet


class FrameSink(Protocol):
    """Receives a source's frames. `BridgeNode` implements it, and documents the methods."""

    stopping: threading.Event
    options: BridgeOptions

    @property
    def has_subscribers(self) -> bool: ...
    def now_ns(self) -> int: ...
    def set_calibration(
        self, calibration: Calibration, color: FactoryColor | None = None
    ) -> None: ...
    def wait_for_subscriber(self) -> None: ...
    def send(self, packet: Packet) -> None: ...
    def send_color(self, color: ColorFrame) -> None: ...
    def report_error(self, cause: str) -> None: ...
    def warn_throttled(self, message: str) -> None: ...
