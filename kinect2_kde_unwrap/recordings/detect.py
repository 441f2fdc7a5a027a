"""Detects a recording's format, and opens it."""

from pathlib import Path

from ..errors import InputError
from ..sensor.calibration import Calibration
from ..sensor.calibration_files import load_user_calibration
from . import bag, directory, hdf5, loose
from .base import Recording


def open_recording(
    path: str | Path,
    calibration: Calibration | str | Path | None = None,
    namespace: str | None = None,
    serial: str = "",
) -> Recording:
    """Open a recording directory, a rosbag2, a folder of `.depth` packets, or the paper's HDF5 log.

    `calibration` replaces the recording's own: a `Calibration`, or the path of an iai_kinect2
    folder or ROS camera YAML. `namespace` picks a sensor from a bag that holds several, and
    `serial` from a calibration folder that does.
    """
    path = Path(path).expanduser()
    if not path.exists() and not loose.packet_files(path):
        raise InputError(f"{path}: no such recording")
    if path.name in (directory.MANIFEST, bag.METADATA):
        path = path.parent
    given = Path(calibration).expanduser() if isinstance(calibration, str) else calibration
    try:
        if path.suffix == ".depth" or (not path.is_file() and loose.packet_files(path)):
            recording: Recording = loose.LooseRecording(path, given, serial)
            given = None  # already applied
        else:
            recording = _open_calibrated(path, namespace)
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}") from error
    if namespace is not None and not isinstance(recording, bag.BagRecording):
        recording.warn(f"the namespace has no effect: {path} is not a bag")
    if isinstance(given, Path):
        own = recording.calibration
        given = load_user_calibration(given, serial or own.serial).apply(own)
    elif given and (given.p0 != recording.calibration.p0).any():
        loose.warn_of_foreign_p0("the given calibration")
    recording.calibration = given or recording.calibration
    return recording


def _open_calibrated(path: Path, namespace: str | None) -> Recording:
    """Open one of the formats that contain their own calibration."""
    if path.is_dir():
        if (path / directory.MANIFEST).exists():
            return directory.DirectoryRecording(path)
        if (path / bag.METADATA).exists() or bag.storage_files(path):
            return bag.BagRecording(path, namespace)
    elif path.name.endswith(bag.SUFFIXES):
        return bag.BagRecording(path, namespace)
    else:
        with path.open("rb") as file:
            if path.suffix == ".h5" or file.read(len(hdf5.SIGNATURE)) == hdf5.SIGNATURE:
                return hdf5.Hdf5Recording(path)
    raise InputError(
        f"{path} is not a recording: expected a folder with {directory.MANIFEST} or .depth "
        "packets, a rosbag2, or an HDF5 log"
    )
