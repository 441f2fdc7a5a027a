"""Access to a live Kinect v2, through a small C shim around the user's libfreenect2."""

import array
import ctypes
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, UnavailableError
from ..extras import data_folder
from .calibration import P0_REPLY_BYTES, Calibration, Intrinsics, p0_from_reply
from .packet import PACKET_BYTES

SHIM_SOURCE = Path(__file__).with_name("shim.cpp")
# What `k2_abi_version` in shim.cpp returns. Shims that were built earlier still work.
_ABI_VERSION = 3
_OLD_VERSION_FAULTS = {
    1: "without colour and unable to restart a stalled sensor",
    2: "which sets the exposure too early, hides errors and can cut off another program",
}
USBFS_MEMORY = Path("/sys/module/usbcore/parameters/usbfs_memory_mb")
USBFS_ADVICE = (
    "each sensor takes 16.5 MB of usbfs_memory_mb, which is 16 by default; run: "
    f"echo 128 | sudo tee {USBFS_MEMORY}"
)
EXPOSURE_MODES = ("auto", "flicker_free", "manual")
# The size of the buffer for a serial number or an error message.
_TEXT_BYTES = 1024
# How many floats `k2_calibration` and `k2_color_calibration` write.
_IR_VALUES = 9
_COLOR_VALUES = 26
# The message for each value of `Status` in shim.cpp.
_FAILURES = {
    1: "no Kinect v2 found; check its power supply, and that it is on a USB 3 port",
    2: "no permission to use the Kinect v2; install libfreenect2's udev rule "
    "(90-kinect2.rules) and plug it in again",
    3: "several sensors are connected; set the parameter 'serial' to one of them",
    4: "no Kinect v2 has serial {serial}; connected are",
    5: "the Kinect v2 does not start; is another program using it, or is it on USB 2?",
    6: "the exposure and the LEDs need libfreenect2 0.2.1 or later; update it and rebuild the shim",
    7: "the Kinect v2 is in use by another program",
}


def shim_path() -> Path:
    return Path(
        os.environ.get("KINECT2_KDE_SHIM") or data_folder() / "libkinect2_shim.so"
    ).expanduser()


def load_shim() -> ctypes.CDLL:
    """Load the shim and declare its functions, or raise `UnavailableError` with advice."""
    path = shim_path()
    advice = "install libfreenect2, then run 'kinect2-kde build-shim'"
    if not path.exists():
        raise UnavailableError(f"the libfreenect2 shim is not built ({path}); {advice}")
    try:
        shim = ctypes.CDLL(str(path.resolve()))
        version = shim.k2_abi_version()
    except (OSError, AttributeError) as error:
        raise UnavailableError(
            f"the libfreenect2 shim does not load ({error}); {advice}"
        ) from error
    if version not in (*_OLD_VERSION_FAULTS, _ABI_VERSION):
        raise UnavailableError(f"the libfreenect2 shim {path} is of another version; {advice}")
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    shim.k2_calibration.argtypes, shim.k2_calibration.restype = [pointer] * 3 + [size], size
    shim.k2_close.argtypes, shim.k2_close.restype = [pointer], None
    reading: list[Any] = [pointer, pointer, size, pointer, pointer, ctypes.c_int]
    if version == 1:
        shim.k2_open.argtypes = [ctypes.c_char_p, pointer, pointer, size]
        shim.k2_read.argtypes, shim.k2_read.restype = reading, size
    else:
        shim.k2_start.argtypes = [ctypes.c_char_p, pointer, pointer, pointer, size]
        shim.k2_next.argtypes, shim.k2_next.restype = [*reading, pointer], size
        shim.k2_color_calibration.argtypes, shim.k2_color_calibration.restype = [pointer] * 2, None
    if version == _ABI_VERSION:
        shim.k2_adjust.argtypes = [pointer] * 3
        shim.k2_errors.argtypes, shim.k2_errors.restype = [pointer, size], None
    return shim


def outdated_advice(shim: ctypes.CDLL) -> str:
    """Return advice to rebuild the shim, or an empty string if it is current."""
    if not (fault := _OLD_VERSION_FAULTS.get(shim.k2_abi_version())):
        return ""
    return f"the libfreenect2 shim is an old one, {fault}; rebuild it with 'kinect2-kde build-shim'"


def _with_advice(errors: str) -> str:
    """Append advice to libfreenect2's errors, if they suggest a lack of USB memory."""
    # Older versions of libusb report a fault of memory as an error of input or output.
    out_of_memory = re.search("failed to submit transfer: LIBUSB_ERROR_(NO_MEM|IO)", errors)
    return f"{errors} It may be memory: {USBFS_ADVICE}" if out_of_memory else errors


class Exposure(ctypes.Structure):
    """The colour camera's exposure. Mode 0 is off, and modes from 1 are `EXPOSURE_MODES`."""

    _fields_ = (
        ("mode", ctypes.c_int),
        *((name, ctypes.c_float) for name in ("compensation", "exposure_ms", "gain")),
    )


class Reading(NamedTuple):
    """A depth packet or a colour frame, with the device's clock and frame counter."""

    data: array.array  # rclpy accepts this type without a copy
    ticks: int
    sequence: int
    is_color: bool


class Device:
    """An open, streaming sensor. An empty `serial` takes the only one connected."""

    def __init__(self, shim: ctypes.CDLL, serial: str = "", color: Exposure | None = None) -> None:
        self._shim, self._handle = shim, ctypes.c_void_p()
        self._is_version_1 = shim.k2_abi_version() == 1
        self.has_color = bool(color and color.mode) and not self._is_version_1
        self._buffer: array.array | None = None
        text = ctypes.create_string_buffer(_TEXT_BYTES)
        results = ctypes.byref(self._handle), text, len(text)
        if self._is_version_1:
            status = shim.k2_open(serial.encode(), *results)
        else:
            status = shim.k2_start(serial.encode(), ctypes.byref(color or Exposure()), *results)
        detail = text.value.decode(errors="replace").strip()
        if status:
            failure = _FAILURES[status].format(serial=serial)
            raise UnavailableError(f"{failure} ({_with_advice(detail)})" if detail else failure)
        self.serial = detail

    def adjust(self, color: Exposure, led_levels: tuple[int, int]) -> None:
        """Set the exposure and the LEDs while streaming. A negative level leaves an LED as is."""
        if advice := outdated_advice(self._shim):
            raise UnavailableError(f"the exposure and the LEDs cannot be changed: {advice}")
        levels = (ctypes.c_int * 2)(*led_levels)
        if status := self._shim.k2_adjust(self._handle, ctypes.byref(color), levels):
            raise UnavailableError(_FAILURES[status])

    def errors(self) -> str:
        """Return the errors that libfreenect2 has logged since the last call."""
        text = ctypes.create_string_buffer(_TEXT_BYTES)
        if not outdated_advice(self._shim):
            self._shim.k2_errors(text, len(text))
        return _with_advice(text.value.decode(errors="replace").strip())

    def calibration(self) -> Calibration:
        values, reply = (ctypes.c_float * _IR_VALUES)(), ctypes.create_string_buffer(P0_REPLY_BYTES)
        size = self._shim.k2_calibration(self._handle, values, reply, len(reply))
        return Calibration(p0_from_reply(reply.raw[:size]), Intrinsics(*values), self.serial)

    def color_values(self) -> tuple[float, ...]:
        """Return the colour camera's factory calibration. It needs `has_color`."""
        values = (ctypes.c_float * _COLOR_VALUES)()
        self._shim.k2_color_calibration(self._handle, values)
        return tuple(values)

    def read(self, timeout_ms: int) -> tuple[bytearray, int, int] | None:
        """The next packet with its device ticks and sequence number; None on a timeout."""
        while (reading := self.read_any(timeout_ms)) and reading.is_color:
            pass
        return (bytearray(reading.data), reading.ticks, reading.sequence) if reading else None

    def read_any(self, timeout_ms: int) -> Reading | None:
        """The next packet or colour frame; None on a timeout."""
        data = self._buffer = self._buffer or array.array("B", [0]) * PACKET_BYTES
        ticks, sequence, is_color = ctypes.c_uint32(), ctypes.c_uint32(), ctypes.c_int()
        into = data.buffer_info()[0], len(data), ctypes.byref(ticks), ctypes.byref(sequence)
        if self._is_version_1:
            size = self._shim.k2_read(self._handle, *into, timeout_ms)
        else:
            size = self._shim.k2_next(self._handle, *into, timeout_ms, ctypes.byref(is_color))
        if not size:
            return None
        if is_color:
            return Reading(data[:size], ticks.value, sequence.value, True)
        if size != PACKET_BYTES:
            raise InputError(f"the sensor sent a packet of {size} bytes, not {PACKET_BYTES}")
        self._buffer = None
        return Reading(data, ticks.value, sequence.value, False)

    def close(self) -> None:
        if self._handle:
            self._shim.k2_close(self._handle)
            self._handle = ctypes.c_void_p()
