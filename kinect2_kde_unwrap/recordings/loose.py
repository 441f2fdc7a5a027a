"""Loose packets, as libfreenect2 replays them: `<prefix>_<timestamp>_<sequence>.depth`."""

import re
from pathlib import Path

from ..errors import InputError, blaming
from ..sensor.calibration import Calibration, p0_from_reply
from ..sensor.calibration_files import load_user_calibration
from ..textfiles import read_bytes
from . import directory
from .base import FileRecording, PacketFile

_P0_FILE, _CAMERA_FILE = "p0.bin", "camera.yaml"


def packet_files(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*.depth") if not path.name.startswith(".")]


def read_calibration(place: Path, p0_file: Path | None = None) -> Calibration:
    """From a recording directory, or from a P0 reply with a user's calibration beside it."""
    folder = place if place.is_dir() else place.parent
    if place in (folder, folder / directory.MANIFEST) and (folder / directory.MANIFEST).exists():
        return directory.read_calibration(folder)
    p0_file = p0_file if p0_file and not (folder / _P0_FILE).exists() else folder / _P0_FILE
    if not p0_file.exists():
        raise InputError(
            f"loose packets hold no calibration, and {p0_file} is missing: put the device's P0 "
            f"reply there with calib_ir.yaml or {_CAMERA_FILE}, or give a recording of the same "
            "sensor as the calibration"
        )
    user = load_user_calibration(place / _CAMERA_FILE if (place / _CAMERA_FILE).exists() else place)
    if user.intrinsics is None:
        raise InputError(f"{place} holds no intrinsics (calib_ir.yaml or {_CAMERA_FILE})")
    with blaming(p0_file):
        return user.apply(Calibration(p0_from_reply(read_bytes(p0_file)), user.intrinsics))


class LooseRecording(FileRecording):
    format = "loose packets"

    def __init__(self, path: Path, calibration: Calibration | Path | None) -> None:
        self.path = path
        folder = path if path.is_dir() else path.parent
        if not isinstance(calibration, Calibration):
            calibration = read_calibration(calibration or folder, folder / _P0_FILE)
        self.calibration = calibration
        files = map(_parse_name, packet_files(path) if path.is_dir() else [path])
        # By sequence, since the timestamp wraps.
        if self._set_files(sorted(files, key=lambda file: (file.sequence, file.ticks)), True):
            self.warn_interrupted("its last packet is cut short")


def _parse_name(path: Path) -> PacketFile:
    numbers = re.search(r"_([0-9]+)_([0-9]+)$", path.stem)
    if not numbers:
        raise InputError(f"{path}: the name is not <prefix>_<timestamp>_<sequence>.depth")
    return PacketFile(path, int(numbers[1]), int(numbers[2]))
