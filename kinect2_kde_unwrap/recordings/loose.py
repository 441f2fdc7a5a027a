"""Loose packets, as libfreenect2 replays them: `<prefix>_<timestamp>_<sequence>.depth`."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

from ..errors import InputError, InputWarning, blaming
from ..sensor.calibration import Calibration, p0_from_reply
from ..sensor.calibration_files import load_user_calibration
from ..sensor.clock import counter_step
from ..textfiles import read_bytes
from . import directory
from .base import FileRecording, PacketFile

_P0_FILE, _CAMERA_FILE = "p0.bin", "camera.yaml"
_NUMBERS = re.compile(r"_([0-9]+)_([0-9]+)$")


def packet_files(place: Path, suffix: str = ".depth") -> list[Path]:
    """Of a folder, or of one capture within it, given as `<folder>/<prefix>`."""
    folder = place if place.is_dir() else place.parent
    files = (path for path in folder.glob(f"*{suffix}") if not path.name.startswith("."))
    return [path for path in files if place == folder or _prefix(path) == place.name]


def _prefix(path: Path) -> str:
    return _NUMBERS.sub("", path.stem)


def warn_of_borrowed_tables(source: object) -> None:
    warnings.warn(
        f"the P0 tables come from {source}, not from this recording; they may hold for one start "
        "of the sensor only, so check the depth against a known distance",
        InputWarning,
        stacklevel=3,
    )


def read_calibration(place: Path, p0_file: Path | None = None, serial: str = "") -> Calibration:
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
    camera_file = place / _CAMERA_FILE
    user = load_user_calibration(camera_file if camera_file.exists() else place, serial)
    if user.intrinsics is None:
        raise InputError(f"{place} holds no intrinsics (calib_ir.yaml or {_CAMERA_FILE})")
    with blaming(p0_file):
        return user.apply(Calibration(p0_from_reply(read_bytes(p0_file)), user.intrinsics))


class LooseRecording(FileRecording):
    format = "loose packets"

    def __init__(
        self, path: Path, calibration: Calibration | Path | None, serial: str = ""
    ) -> None:
        self.path = path
        folder = path if path.is_dir() else path.parent
        if not isinstance(calibration, Calibration):
            given, calibration = (
                calibration,
                read_calibration(calibration or folder, folder / _P0_FILE, serial),
            )
            own = folder / _P0_FILE
            if not own.exists() or (p0_from_reply(read_bytes(own)) != calibration.p0).any():
                warn_of_borrowed_tables(given)
            other = given.parent if given and given.name == directory.MANIFEST else given
            if other and (other / directory.MANIFEST).exists():
                with self.optional_color():
                    self.color_calibration = directory.read_color_calibration(other)
        self.calibration = calibration
        paths = [path] if path.is_file() else packet_files(path)
        if self._set_files(_one_capture(paths, folder), True):
            self.warn_interrupted("its last packet is cut short")
        if not path.is_file():
            with self.optional_color():
                named = [each for each in packet_files(path, ".jpg") if _NUMBERS.search(each.stem)]
                self._set_color_files(_in_sequence(named, folder))


def _in_sequence(paths: list[Path], folder: Path) -> list[PacketFile]:
    # By sequence, since the timestamp wraps.
    files = sorted(map(_parse_name, paths), key=lambda file: (file.sequence, file.ticks))
    if len(prefixes := sorted(set(map(_prefix, paths)))) > 1:
        raise InputError(
            f"{folder} holds several captures ({', '.join(prefixes[:6])}); "
            f"name one, as in {folder / prefixes[0]}"
        )
    return files


def _one_capture(paths: list[Path], folder: Path) -> list[PacketFile]:
    files = _in_sequence(paths, folder)
    for before, after in pairwise(files):
        if before.sequence == after.sequence or counter_step(before.ticks, after.ticks) < 0:
            raise InputError(
                f"{folder} holds several captures: {after.path.name} cannot follow "
                f"{before.path.name}; give each a folder of its own"
            )
    return files


def _parse_name(path: Path) -> PacketFile:
    numbers = _NUMBERS.search(path.stem)
    if not numbers:
        raise InputError(f"{path}: the name is not <prefix>_<timestamp>_<sequence>.depth")
    return PacketFile(path, int(numbers[1]), int(numbers[2]))
