"""A live Kinect v2, through the shim over the user's libfreenect2."""

import ctypes
import os
from pathlib import Path

from ..errors import InputError, UnavailableError
from .calibration import P0_REPLY_BYTES, Calibration, Intrinsics, p0_from_reply
from .packet import PACKET_BYTES

SHIM_SOURCE = Path(__file__).with_name("shim.cpp")
_ABI_VERSION = 1
# By the shim's `Status`.
_FAILURES = {
    1: "no Kinect v2 found; check its power supply, and that it is on a USB 3 port",
    2: "no permission to use the Kinect v2; install libfreenect2's udev rule "
    "(90-kinect2.rules) and plug it in again",
    3: "several sensors are connected; set the parameter 'serial' to one of them",
    4: "no Kinect v2 has serial {serial}; connected are",
    5: "the Kinect v2 does not start; is another program using it, or is it on USB 2?",
}


def shim_path() -> Path:
    data_home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share"
    default = Path(data_home, "kinect2_kde_unwrap/libkinect2_shim.so")
    return Path(os.environ.get("KINECT2_KDE_SHIM") or default)


def load_shim() -> ctypes.CDLL:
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
    if version != _ABI_VERSION:
        raise UnavailableError(f"the libfreenect2 shim {path} is of another version; {advice}")
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    shim.k2_open.argtypes = [ctypes.c_char_p, pointer, pointer, size]
    shim.k2_calibration.argtypes, shim.k2_calibration.restype = [pointer] * 3 + [size], size
    shim.k2_read.argtypes = [pointer, pointer, size, pointer, pointer, ctypes.c_int]
    shim.k2_read.restype = size
    shim.k2_close.argtypes, shim.k2_close.restype = [pointer], None
    return shim


class Device:
    """An open, streaming sensor. An empty `serial` takes the only one connected."""

    def __init__(self, shim: ctypes.CDLL, serial: str = "") -> None:
        self._shim, self._handle = shim, ctypes.c_void_p()
        text = ctypes.create_string_buffer(1024)
        status = shim.k2_open(serial.encode(), ctypes.byref(self._handle), text, len(text))
        detail = text.value.decode(errors="replace").strip()
        if status:
            failure = _FAILURES[status].format(serial=serial)
            raise UnavailableError(f"{failure} ({detail})" if detail else failure)
        self.serial = detail

    def calibration(self) -> Calibration:
        values, reply = (ctypes.c_float * 9)(), ctypes.create_string_buffer(P0_REPLY_BYTES)
        size = self._shim.k2_calibration(self._handle, values, reply, len(reply))
        return Calibration(p0_from_reply(reply.raw[:size]), Intrinsics(*values), self.serial)

    def read(self, timeout_ms: int) -> tuple[bytearray, int, int] | None:
        """The next packet with its device ticks and sequence number; None on a timeout."""
        data, ticks, sequence = bytearray(PACKET_BYTES), ctypes.c_uint32(), ctypes.c_uint32()
        target = (ctypes.c_char * PACKET_BYTES).from_buffer(data)
        size = self._shim.k2_read(
            self._handle, target, len(data), ctypes.byref(ticks), ctypes.byref(sequence), timeout_ms
        )
        if size not in (0, PACKET_BYTES):
            raise InputError(f"the sensor sent a packet of {size} bytes, not {PACKET_BYTES}")
        return (data, ticks.value, sequence.value) if size else None

    def close(self) -> None:
        if self._handle:
            self._shim.k2_close(self._handle)
            self._handle = ctypes.c_void_p()
