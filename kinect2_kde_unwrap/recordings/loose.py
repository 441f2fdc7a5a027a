"""Loose packets, as libfreenect2 replays them: `<prefix>_<timestamp>_<sequence>.depth`."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

from ..errors import InputError, InputWarning, error_context
from ..sensor.calibration import Calibration, p0_from_reply
from ..sensor.calibration_files import load_user_calibration
from ..sensor.clock import counter_step
from ..textfiles import read_bytes
from . import directory
from .base import FileRecording, PacketFile

_P0_FILE = "p0.bin"
_CAMERA_FILE = "camera.yaml"
_MAX_CAPTURES_LISTED = 6
_NAME_SUFFIX = re.compile(r"_(?P<ticks>[0-9]+)_(?P<sequence>[0-9]+)$")


def packet_files(location: Path, suffix: str = ".depth") -> list[Path]:
    """List the files of a folder, or of one capture in it, given as `<folder>/<prefix>`."""
    folder = location if location.is_dir() else location.parent
    files = (path for path in folder.glob(f"*{suffix}") if not path.name.startswith("."))
    return [path for path in files if location == folder or _prefix(path) == location.name]


def _prefix(path: Path) -> str:
    return _NAME_SUFFIX.sub("", path.stem)


def warn_of_foreign_p0(source: object) -> None:
    warnings.warn(
        f"the P0 tables come from {source}, not from this recording; they may hold for one start "
        "of the sensor only, so check the depth against a known distance",
        InputWarning,
        stacklevel=3,
    )


def read_calibration(location: Path, p0_file: Path | None = None, serial: str = "") -> Calibration:
    """Read a recording directory's calibration, or a P0 file and a user's lens beside it.

    `p0_file` is used if `location` has no P0 file of its own.
    """
    folder = location if location.is_dir() else location.parent
    if location in (folder, folder / directory.MANIFEST) and (folder / directory.MANIFEST).exists():
        return directory.read_calibration(folder)
    if p0_file is None or (folder / _P0_FILE).exists():
        p0_file = folder / _P0_FILE
    if not p0_file.exists():
        raise InputError(
            f"loose packets hold no calibration, and {p0_file} is missing: put the device's P0 "
            f"reply there with calib_ir.yaml or {_CAMERA_FILE}, or give a recording of the same "
            "sensor as the calibration"
        )
    camera_file = location / _CAMERA_FILE
    user = load_user_calibration(camera_file if camera_file.exists() else location, serial)
    if user.intrinsics is None:
        raise InputError(f"{location} holds no intrinsics (calib_ir.yaml or {_CAMERA_FILE})")
    with error_context(p0_file):
        return user.apply(Calibration(p0_from_reply(read_bytes(p0_file)), user.intrinsics))


class LooseRecording(FileRecording):
    format = "loose packets"

    def __init__(
        self, path: Path, calibration: Calibration | Path | None, serial: str = ""
    ) -> None:
        self.path = path
        folder = path if path.is_dir() else path.parent
        if isinstance(calibration, Calibration):
            self.calibration = calibration
        else:
            self._load_calibration(folder, calibration, serial)
        paths = [path] if path.is_file() else packet_files(path)
        if self._set_files(_checked_capture(paths, folder), may_be_truncated=True):
            self.warn_interrupted("its last packet is cut short")
        if not path.is_file():
            with self.optional_color():
                named = [
                    each for each in packet_files(path, ".jpg") if _NAME_SUFFIX.search(each.stem)
                ]
                self._set_color_files(_sorted_by_sequence(named, folder))

    def _load_calibration(self, folder: Path, given: Path | None, serial: str) -> None:
        own_p0 = folder / _P0_FILE
        self.calibration = read_calibration(given or folder, own_p0, serial)
        if not own_p0.exists() or (p0_from_reply(read_bytes(own_p0)) != self.calibration.p0).any():
            warn_of_foreign_p0(given)
        # A recording directory also provides the colour calibration.
        other = given.parent if given and given.name == directory.MANIFEST else given
        if other and (other / directory.MANIFEST).exists():
            with self.optional_color():
                self.color_calibration = directory.read_color_calibration(other)


def _sorted_by_sequence(paths: list[Path], folder: Path) -> list[PacketFile]:
    # The timestamp wraps around, so it cannot give the order.
    files = sorted(map(_parse_name, paths), key=lambda file: (file.sequence, file.ticks))
    if len(prefixes := sorted(set(map(_prefix, paths)))) > 1:
        raise InputError(
            f"{folder} holds several captures ({', '.join(prefixes[:_MAX_CAPTURES_LISTED])}); "
            f"name one, as in {folder / prefixes[0]}"
        )
    return files


def _checked_capture(paths: list[Path], folder: Path) -> list[PacketFile]:
    """Sort the packets, and raise if they cannot all be from one capture."""
    files = _sorted_by_sequence(paths, folder)
    for before, after in pairwise(files):
        if before.sequence == after.sequence or counter_step(before.ticks, after.ticks) < 0:
            raise InputError(
                f"{folder} holds several captures: {after.path.name} cannot follow "
                f"{before.path.name}; give each a folder of its own"
            )
    return files


def _parse_name(path: Path) -> PacketFile:
    numbers = _NAME_SUFFIX.search(path.stem)
    if not numbers:
        raise InputError(f"{path}: the name is not <prefix>_<timestamp>_<sequence>.depth")
    return PacketFile(path, int(numbers["ticks"]), int(numbers["sequence"]))
