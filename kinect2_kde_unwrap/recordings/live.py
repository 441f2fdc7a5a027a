"""The live sensor as a source of frames."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from ..bridge_options import BridgeOptions
from ..color import ColorFrame, FactoryColor
from ..errors import InputError, InputWarning, UnavailableError
from ..sensor.clock import DeviceClock, lost_by_sequence
from ..sensor.device import EXPOSURE_MODES, Device, Exposure, load_shim, outdated_advice
from ..sensor.packet import Packet

# The sensor has failed if no packet arrives for this long: after opening, and after a packet.
FIRST_FRAME_TIMEOUT_S = 4.0
FRAME_TIMEOUT_S = 2.0
# `read` returns after this time, so that its caller can stop or adjust the sensor.
_READ_TIMEOUT_MS = 200
_SERIAL_DIGITS = 12
# The bridge's parameters that `adjust` accepts.
ADJUSTMENTS = "exposure exposure_compensation exposure_ms exposure_gain led_0 led_1".split()


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


class LiveSensor:
    """A streaming Kinect v2. Iterating yields its packets. Close it, or use it in a `with`.

    An empty `serial` selects the only connected sensor. `warn` receives the errors that do not end
    the stream. `now_ns` is the clock that the stamps refer to.
    """

    def __init__(
        self,
        serial: str = "",
        color: bool = False,
        *,
        warn: Callable[[str], None] = _warn,
        now_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._warn = warn
        self._now_ns = now_ns
        self._clock = DeviceClock()
        self._options = BridgeOptions()
        self._sequence = -1  # of the last packet
        self.lost_frames = 0
        shim = load_shim()
        if advice := outdated_advice(shim):
            warn(advice)
        full_serial = serial.zfill(_SERIAL_DIGITS) if serial else ""
        self._device = Device(shim, full_serial, Exposure(int(color)))
        self.silence = f"sensor {self._device.serial} sends nothing; is it unplugged?"
        self.color_calibration: FactoryColor | None = None
        try:
            self.calibration = self._device.calibration()
        except InputError:
            self.close()
            raise
        try:
            if self._device.has_color:
                values = self._device.color_values()
                self.color_calibration = FactoryColor(values, self.calibration.intrinsics)
        except InputError as error:
            warn(str(error))

    def __enter__(self) -> "LiveSensor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._device.close()

    def adjust(self, **changes: Any) -> None:
        """Set the exposure or the LEDs. The names are those of the bridge's parameters."""
        if unknown := sorted(changes.keys() - ADJUSTMENTS):
            raise InputError(f"cannot adjust '{unknown[0]}'; choose from {', '.join(ADJUSTMENTS)}")
        if changes.items() <= vars(self._options).items():
            return
        self._options = new = self._options.replace(**changes)
        # The shim counts the exposure modes from 1, and uses 0 for no colour.
        mode = 1 + EXPOSURE_MODES.index(new.exposure) if self._device.has_color else 0
        exposure = Exposure(mode, new.exposure_compensation, new.exposure_ms, new.exposure_gain)
        try:
            self._device.adjust(exposure, (new.led_0, new.led_1))
        except UnavailableError as error:
            self._warn(str(error))

    def read(self) -> Packet | ColorFrame | None:
        """Return the next packet or colour frame, or None if none arrives within 0.2 s."""
        reading = self._device.read_any(timeout_ms=_READ_TIMEOUT_MS)
        if errors := self._device.errors():
            self._warn(f"libfreenect2: {errors}")
        if reading is None:
            return None
        data = memoryview(reading.data)
        if reading.is_color:
            stamp_ns = self._clock.color_stamp_ns(reading.ticks)
            return None if stamp_ns is None else ColorFrame(data, stamp_ns, reading.sequence)
        if self._sequence >= 0:
            self.lost_frames += lost_by_sequence(self._sequence, reading.sequence)
        self._sequence = reading.sequence
        return Packet(data, self._clock.stamp_ns(reading.ticks, self._now_ns()), reading.sequence)

    def frames(self) -> Iterator[Packet | ColorFrame]:
        """Yield packets and colour frames. Raise `UnavailableError` if the packets stop."""
        waited_s, limit_s = 0.0, FIRST_FRAME_TIMEOUT_S
        while waited_s < limit_s:
            # Only the time spent in `read` counts, so a slow caller causes no timeout.
            began = time.monotonic()
            frame = self.read()
            waited_s += time.monotonic() - began
            if isinstance(frame, Packet):
                waited_s, limit_s = 0.0, FRAME_TIMEOUT_S
            if frame is not None:
                yield frame
        raise UnavailableError(self.silence)

    def __iter__(self) -> Iterator[Packet]:
        return (frame for frame in self.frames() if isinstance(frame, Packet))
