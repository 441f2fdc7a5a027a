"""The live sensor as a source. libfreenect2 can hang in any call, so none is waited for."""

import ctypes
import threading
import time
from typing import Protocol

from ..bridge_options import BridgeOptions
from ..color import ColorFrame, FactoryColor
from ..errors import InputError, Kinect2Error
from ..sensor.calibration import Calibration
from ..sensor.clock import DeviceClock
from ..sensor.device import EXPOSURE_MODES, Device, Exposure, outdated_advice
from ..sensor.packet import Packet

_OPENING_S, _FIRST_FRAME_S, _SILENCE_S = 20.0, 4.0, 2.0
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


def _exposure(options: BridgeOptions) -> tuple[float, ...]:
    if not options.color:
        return ()
    mode = 1 + EXPOSURE_MODES.index(options.exposure)
    return mode, options.exposure_compensation, options.exposure_ms, options.exposure_gain


class _Connection(threading.Thread):
    """One run of the sensor, from opening to closing. If it hangs it is left behind."""

    def __init__(self, outlet: Outlet, shim: ctypes.CDLL) -> None:
        super().__init__(name="kinect2", daemon=True)
        self._outlet, self._shim = outlet, shim
        self.exposure = _exposure(outlet.options)
        self.ending = threading.Event()
        self.deadline = time.monotonic() + _OPENING_S
        self.failure = "the Kinect v2 does not answer; plug it in again"

    def run(self) -> None:
        serial = self._outlet.options.serial
        try:
            device = Device(self._shim, serial and serial.zfill(12), Exposure(*self.exposure))
            try:
                self.failure = f"sensor {device.serial} sends nothing; is it unplugged?"
                if not self.ending.is_set():
                    self._announce(device)
                    self._forward(device)
            finally:
                device.close()
        except Exception as error:  # reported, since a thread's end would otherwise go unseen
            self.failure = str(error) if isinstance(error, Kinect2Error) else repr(error)

    def _announce(self, device: Device) -> None:
        calibration, color = device.calibration(), None
        try:
            color = (
                FactoryColor(device.color_values(), calibration.intrinsics)
                if device.has_color
                else None
            )
        except InputError as error:
            self._outlet.warn_throttled(str(error))
        self._outlet.announce(calibration, color)
        self.deadline = time.monotonic() + _FIRST_FRAME_S

    def _forward(self, device: Device) -> None:
        outlet, clock = self._outlet, DeviceClock()
        while not self.ending.is_set():
            reading = device.read_any(timeout_ms=200)
            if reading is None or self.ending.is_set():
                continue
            data = memoryview(reading.data)
            if not reading.is_color:
                self.deadline = time.monotonic() + _SILENCE_S
                outlet.send(
                    Packet(data, clock.stamp_ns(reading.ticks, outlet.now_ns()), reading.sequence)
                )
            elif (stamp_ns := clock.color_stamp_ns(reading.ticks)) is not None:
                outlet.send_color(ColorFrame(data, stamp_ns, reading.sequence))


def _watch(outlet: Outlet, connection: _Connection) -> bool:
    """Until the connection should end; returns whether that is because it failed."""
    read_at = time.monotonic()
    while not outlet.stopping.wait(_POLL_S):
        now = time.monotonic()
        if not connection.is_alive() or now > connection.deadline:
            return True
        if not outlet.options.lazy or outlet.is_read:
            read_at = now
        # The exposure can only be set while the sensor is stopped.
        if now - read_at > _IDLE_S or _exposure(outlet.options) != connection.exposure:
            break
    return False


def stream(outlet: Outlet, shim: ctypes.CDLL) -> None:
    if advice := outdated_advice(shim):
        outlet.warn_throttled(advice)
    while not outlet.stopping.is_set():
        if outlet.options.lazy and not outlet.is_read:
            outlet.wait_for_subscriber()
            continue
        connection = _Connection(outlet, shim)
        connection.start()
        failed = _watch(outlet, connection)
        connection.ending.set()
        if failed:
            outlet.trouble(f"{connection.failure}; trying again")
        connection.join(_CLOSING_S)
        outlet.stopping.wait(_RETRY_S if failed else 0)
