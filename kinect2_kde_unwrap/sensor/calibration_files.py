"""A user's own calibration: iai_kinect2's folder, or ROS's camera YAML."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputWarning, blaming, brief
from ..textfiles import read_text, read_yaml
from .calibration import PAPER_INTRINSICS, Calibration, Intrinsics, check_depth_shift
from .geometry import camera_of
from .packet import HEIGHT, WIDTH

IR_FILE, DEPTH_FILE = "calib_ir.yaml", "calib_depth.yaml"
COLOR_FILE, POSE_FILE = "calib_color.yaml", "calib_pose.yaml"
# The names in the camera files that `decode` writes.
DECODED_CAMERA, DECODED_COLOR_CAMERA = "kinect2_ir_rectified", "kinect2_color_rectified"
# Factory lenses lie within 2% and 10 pixels of each other; a careless calibration adds as much.
_MAX_FOCAL_ERROR, _MAX_CENTRE_ERROR_PIXELS = 0.12, 35.0
# A file with a longer focal length is the colour camera's.
LONGEST_IR_FOCAL = 430


@dataclass(frozen=True)
class UserCalibration:
    """`intrinsics` are in the device's convention; None keeps the factory's."""

    intrinsics: Intrinsics | None = None
    depth_shift_m: float = 0.0
    refusal: str = ""  # why it must not be decoded with

    def apply(self, calibration: Calibration) -> Calibration:
        if self.refusal:
            raise InputError(self.refusal)
        intrinsics = self.intrinsics or calibration.intrinsics
        _check_near(intrinsics, calibration.intrinsics)
        return replace(calibration, intrinsics=intrinsics, depth_shift_m=self.depth_shift_m)


def load_user_calibration(path: str | Path, serial: str = "") -> UserCalibration:
    """From a YAML file, a sensor's folder, or the folder that holds such folders by serial."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return UserCalibration(_read_intrinsics(path), refusal=rectified_refusal(path))
    folder = sensor_folder(path, serial)
    lens, shift = folder / IR_FILE, folder / DEPTH_FILE
    if not lens.exists() and not shift.exists():
        warn(f"{folder} has no {IR_FILE}, so depth keeps the factory's calibration")
    return UserCalibration(
        _read_intrinsics(lens) if is_written(lens) else None,
        _read_shift(shift) if is_written(shift) else 0.0,
    )


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def is_written(path: Path) -> bool:
    """A calibration that was interrupted leaves a file with nothing but its header."""
    is_empty = path.is_file() and not re.sub(r"%YAML\S*|---|\s", "", read_text(path))
    if is_empty:
        warn(f"{path} is empty, so the factory's values stand for it")
    return path.exists() and not is_empty


def rectified_refusal(path: Path) -> str:
    is_decoded = read_yaml(path).get("camera_name") in (DECODED_CAMERA, DECODED_COLOR_CAMERA)
    return is_decoded * (
        f"{path} describes decode's rectified images, not the sensor's lens; leave it out, or give "
        "the calibration that they were decoded with"
    )


def lens_numbers(content: dict[Any, Any]) -> tuple[NDArray, NDArray, str]:
    """The matrix, the distortion and its model, in OpenCV's or ROS's names."""
    return (
        numbers(content, "cameraMatrix", "camera_matrix"),
        numbers(content, "distortionCoefficients", "distortion_coefficients"),
        content.get("distortion_model", "plumb_bob"),
    )


def _is_sensor_folder(folder: Path) -> bool:
    return any((folder / name).exists() for name in (IR_FILE, DEPTH_FILE, COLOR_FILE, POSE_FILE))


def sensor_folder(parent: Path, serial: str) -> Path:
    """An iai_kinect2 folder itself, or this sensor's within it."""
    if _is_sensor_folder(parent):
        return parent
    folders = sorted(filter(_is_sensor_folder, parent.iterdir()))
    if not folders:
        raise InputError(f"{parent} holds no {IR_FILE} or {DEPTH_FILE}")
    chosen = [each for each in folders if not serial or each.name.zfill(12) == serial.zfill(12)]
    if len(chosen) != 1:
        problem = f"has no folder for sensor {serial}" if serial else "holds several sensors"
        raise InputError(f"{parent} {problem}; name one of {', '.join(f.name for f in folders)}")
    return chosen[0]


def _check_near(lens: Intrinsics, factory: Intrinsics) -> None:
    focal_error = max(abs(lens.fx / factory.fx - 1), abs(lens.fy / factory.fy - 1))
    centre_error = np.hypot(lens.cx - factory.cx, lens.cy - factory.cy)
    if focal_error > _MAX_FOCAL_ERROR or centre_error > _MAX_CENTRE_ERROR_PIXELS:
        raise InputError(
            f"the calibration is far from the factory lens (focal length {lens.fx:.0f} for "
            f"{factory.fx:.0f}, centre {centre_error:.0f} pixels off); is it another camera's?"
        )


def _number(value: Any) -> float:
    if type(value) in (int, float, str):
        with suppress(ValueError):
            return float(value)
    raise InputError(f"holds something other than numbers: {brief(value)}")


def numbers(content: dict[Any, Any], *names: str) -> NDArray:
    """The first of these entries: an OpenCV or ROS matrix, a list or one number, quoted or not."""
    name = next((name for name in names if name in content), None)
    if name is None:
        raise InputError(f"{' or '.join(names)} is missing")
    matrix = content[name] if isinstance(content[name], dict) else {"data": content[name]}
    data = matrix.get("data")
    rows = data if isinstance(data, list) else [data]
    try:
        flat = [_number(v) for row in rows for v in (row if isinstance(row, list) else [row])]
        shape = [_number(matrix[key]) for key in ("rows", "cols") if key in matrix]
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    if len(shape) == 2 and shape[0] * shape[1] != len(flat):
        raise InputError(f"{name} has {len(flat)} numbers, not {shape[0]:g} x {shape[1]:g}")
    return np.array(flat)


def _read_intrinsics(path: Path) -> Intrinsics:
    content: dict[Any, Any] = {"image_width": WIDTH, "image_height": HEIGHT} | read_yaml(path)
    with blaming(path):
        size = [*numbers(content, "image_width"), *numbers(content, "image_height")]
        if size != [WIDTH, HEIGHT]:
            stated = "x".join(f"{each:g}" for each in size[:2])
            raise InputError(f"it is for {stated} images, not {WIDTH}x{HEIGHT}")
        intrinsics = Intrinsics.from_matrices(*lens_numbers(content)).from_ros()
        # Loose packets bring no factory lens, and a node's may not have come yet.
        _check_near(intrinsics, PAPER_INTRINSICS)
        lost = np.count_nonzero(np.isnan(camera_of(intrinsics).ray_x[:, 1:-1]))
    if lost:
        warn(f"{path}: its distortion folds back, so {lost} pixels at the edges get no depth")
    if not any(intrinsics.distortion) and not rectified_refusal(path):
        warn(f"{path} has no distortion, as if for rectified images; depth may be up to 14 cm off")
    return intrinsics


def _read_shift(path: Path) -> float:
    with blaming(path):
        shift = numbers(read_yaml(path), "depthShift")
        if shift.size != 1:
            raise InputError("depthShift must be one number")
        return check_depth_shift(float(shift[0]) / 1000)
