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

FIRST_FRAME_S, SILENCE_S = 4.0, 2.0
ADJUSTMENTS = "exposure exposure_compensation exposure_ms exposure_gain led_0 led_1".split()


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


class LiveSensor:
    """A streaming Kinect v2; close it, or use it in a `with`. Iterating gives its packets.

    An empty `serial` takes the only sensor. `warn` gets the errors that do not end the stream, and
    `now_ns` is the clock of the stamps.
    """

    def __init__(
        self,
        serial: str = "",
        color: bool = False,
        *,
        warn: Callable[[str], None] = _warn,
        now_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._warn, self._now_ns, self._clock = warn, now_ns, DeviceClock()
        self._options, self._sequence = BridgeOptions(), -1
        self.lost_frames = 0
        if advice := outdated_advice(shim := load_shim()):
            warn(advice)
        self._device = Device(shim, serial and serial.zfill(12), Exposure(int(color)))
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
        """Sets the exposure or the LEDs, by the names of the bridge's parameters."""
        for name in changes.keys() - ADJUSTMENTS:
            raise InputError(f"cannot adjust '{name}'; choose from {', '.join(ADJUSTMENTS)}")
        if changes.items() <= vars(self._options).items():
            return
        self._options = new = self._options.replace(**changes)
        mode = self._device.has_color * (1 + EXPOSURE_MODES.index(new.exposure))
        exposure = Exposure(mode, new.exposure_compensation, new.exposure_ms, new.exposure_gain)
        try:
            self._device.adjust(exposure, (new.led_0, new.led_1))
        except UnavailableError as error:
            self._warn(str(error))

    def read(self) -> Packet | ColorFrame | None:
        """The next frame of either stream, or None after a fifth of a second."""
        reading = self._device.read_any(timeout_ms=200)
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
        """Both streams as they come. Raises `UnavailableError` once the sensor falls silent."""
        waited_s, limit_s = 0.0, FIRST_FRAME_S
        while waited_s < limit_s:
            began, frame = time.monotonic(), self.read()
            waited_s += time.monotonic() - began
            if isinstance(frame, Packet):
                waited_s, limit_s = 0.0, SILENCE_S
            if frame is not None:
                yield frame
        raise UnavailableError(self.silence)

    def __iter__(self) -> Iterator[Packet]:
        return (frame for frame in self.frames() if isinstance(frame, Packet))
