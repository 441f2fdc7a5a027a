"""The live sensor as a source. libfreenect2 can hang in any call, so none is waited for."""

import threading
import time
from typing import Any, Protocol

from ...bridge_options import BridgeOptions
from ...color import ColorFrame, FactoryColor
from ...errors import Kinect2Error
from ...recordings.live import ADJUSTMENTS, FIRST_FRAME_TIMEOUT_S, FRAME_TIMEOUT_S, LiveSensor
from ...sensor.calibration import Calibration
from ...sensor.device import load_shim, outdated_advice
from ...sensor.packet import Packet

_OPENING_S = 20.0
_CLOSING_S, _RETRY_S, _POLL_S = 3.0, 1.0, 0.1
# So that a subscriber that restarts does not restart the sensor.
_IDLE_S = 3.0


class Outlet(Protocol):
    """The bridge, as a source sees it."""

    stopping: threading.Event
    options: BridgeOptions

    @property
    def is_read(self) -> bool: ...
    def now_ns(self) -> int: ...
    def announce(self, calibration: Calibration, color: FactoryColor | None = None) -> None: ...
    def wait_for_subscriber(self) -> None: ...
    def send(self, packet: Packet) -> None: ...
    def send_color(self, color: ColorFrame) -> None: ...
    def trouble(self, cause: str) -> None: ...
    def warn_throttled(self, message: str) -> None: ...


def _adjustments(options: BridgeOptions) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ADJUSTMENTS}


class _Connection(threading.Thread):
    """One run of the sensor, from opening to closing. If it hangs it is left behind."""

    def __init__(self, outlet: Outlet) -> None:
        super().__init__(name="kinect2", daemon=True)
        self._outlet = outlet
        self.ending = threading.Event()
        self.deadline = time.monotonic() + _OPENING_S
        self.failure = "the Kinect v2 does not answer; plug it in again"

    def run(self) -> None:
        outlet, options = self._outlet, self._outlet.options
        hooks: dict[str, Any] = {"warn": outlet.warn_throttled, "now_ns": outlet.now_ns}
        try:
            with LiveSensor(options.serial, options.color, **hooks) as sensor:
                self.failure = sensor.silence
                if not self.ending.is_set():
                    outlet.announce(sensor.calibration, sensor.color_calibration)
                    self._forward(sensor)
        except Exception as error:  # reported, since a thread's end would otherwise go unseen
            self.failure = str(error) if isinstance(error, Kinect2Error) else repr(error)

    def _forward(self, sensor: LiveSensor) -> None:
        outlet, self.deadline = self._outlet, time.monotonic() + FIRST_FRAME_TIMEOUT_S
        while not self.ending.is_set():
            sensor.adjust(**_adjustments(outlet.options))
            frame = sensor.read()
            if frame is None or self.ending.is_set():
                continue
            if isinstance(frame, Packet):
                self.deadline = time.monotonic() + FRAME_TIMEOUT_S
                outlet.send(frame)
            else:
                outlet.send_color(frame)


def _watch(outlet: Outlet, connection: _Connection) -> bool:
    """Until the connection should end; returns whether that is because it failed."""
    read_at = time.monotonic()
    while not outlet.stopping.wait(_POLL_S):
        now = time.monotonic()
        if not connection.is_alive() or now > connection.deadline:
            return True
        if not outlet.options.lazy or outlet.is_read:
            read_at = now
        if now - read_at > _IDLE_S:
            break
    return False


def stream(outlet: Outlet) -> None:
    if advice := outdated_advice(load_shim()):
        outlet.warn_throttled(advice)
    while not outlet.stopping.is_set():
        if outlet.options.lazy and not outlet.is_read:
            outlet.wait_for_subscriber()
            continue
        connection = _Connection(outlet)
        connection.start()
        failed = _watch(outlet, connection)
        connection.ending.set()
        if failed:
            outlet.trouble(f"{connection.failure}; trying again")
        connection.join(_CLOSING_S)
        outlet.stopping.wait(_RETRY_S if failed else 0)
