"""A user's own calibration: iai_kinect2's folder, or ROS's camera YAML."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, blaming
from ..textfiles import read_yaml
from .calibration import Calibration, Intrinsics, check_depth_shift
from .geometry import camera_of
from .packet import HEIGHT, WIDTH

_IR_FILE, _DEPTH_FILE = "calib_ir.yaml", "calib_depth.yaml"


@dataclass(frozen=True)
class UserCalibration:
    """`intrinsics` are in the device's convention; None keeps the factory's."""

    intrinsics: Intrinsics | None = None
    depth_shift_m: float = 0.0

    def apply(self, calibration: Calibration) -> Calibration:
        intrinsics = self.intrinsics or calibration.intrinsics
        return replace(calibration, intrinsics=intrinsics, depth_shift_m=self.depth_shift_m)


def load_user_calibration(path: str | Path, serial: str = "") -> UserCalibration:
    """From a YAML file, a sensor's folder, or the folder that holds such folders by serial."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return UserCalibration(_read_intrinsics(path))
    folder = path if _is_sensor_folder(path) else _sensor_folder(path, serial)
    return UserCalibration(
        _read_intrinsics(folder / _IR_FILE) if (folder / _IR_FILE).exists() else None,
        _read_shift(folder / _DEPTH_FILE) if (folder / _DEPTH_FILE).exists() else 0.0,
    )


def _is_sensor_folder(folder: Path) -> bool:
    return (folder / _IR_FILE).exists() or (folder / _DEPTH_FILE).exists()


def _sensor_folder(parent: Path, serial: str) -> Path:
    folders = sorted(filter(_is_sensor_folder, parent.iterdir()))
    if not folders:
        raise InputError(f"{parent} holds no {_IR_FILE} or {_DEPTH_FILE}")
    chosen = [each for each in folders if not serial or each.name.zfill(12) == serial.zfill(12)]
    if len(chosen) != 1:
        problem = f"has no folder for sensor {serial}" if serial else "holds several sensors"
        raise InputError(f"{parent} {problem}; name one of {', '.join(f.name for f in folders)}")
    return chosen[0]


def _numbers(content: dict[Any, Any], *names: str) -> NDArray:
    name = next((name for name in names if name in content), None)
    if name is None:
        raise InputError(f"{' or '.join(names)} is missing")
    matrix = content[name] if isinstance(content[name], dict) else {"data": content[name]}
    numbers = np.array(matrix.get("data"), object).ravel()
    if not all(type(number) in (int, float) for number in numbers):
        raise InputError(f"{name} holds something other than numbers: {numbers.tolist()}")
    rows, columns = matrix.get("rows"), matrix.get("cols")
    if isinstance(rows, int) and isinstance(columns, int) and rows * columns != numbers.size:
        raise InputError(f"{name} has {numbers.size} numbers, not {rows} x {columns}")
    return numbers.astype(float)


def _read_intrinsics(path: Path) -> Intrinsics:
    content = read_yaml(path)
    with blaming(path):
        size = content.get("image_width", WIDTH), content.get("image_height", HEIGHT)
        if size != (WIDTH, HEIGHT):
            raise InputError(f"it is for {size[0]}x{size[1]} images, not {WIDTH}x{HEIGHT}")
        intrinsics = Intrinsics.from_matrices(
            _numbers(content, "cameraMatrix", "camera_matrix"),
            _numbers(content, "distortionCoefficients", "distortion_coefficients"),
            content.get("distortion_model", "plumb_bob"),
        ).from_ros()
        camera_of(intrinsics)
    return intrinsics


def _read_shift(path: Path) -> float:
    with blaming(path):
        shift = _numbers(read_yaml(path), "depthShift")
        if shift.size != 1:
            raise InputError("depthShift must be one number")
        return check_depth_shift(float(shift[0]) / 1000)
