"""Reads a user's IR calibration, from an iai_kinect2 folder or a ROS camera YAML file."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputWarning, error_context, short_repr
from ..textfiles import read_text, read_yaml
from .calibration import PAPER_INTRINSICS, Calibration, Intrinsics, Lens, check_depth_shift
from .geometry import camera_of, distort
from .packet import HEIGHT, WIDTH

# The files of an iai_kinect2 folder.
IR_FILE = "calib_ir.yaml"
DEPTH_FILE = "calib_depth.yaml"
COLOR_FILE = "calib_color.yaml"
POSE_FILE = "calib_pose.yaml"
# The `camera_name` in the camera files that `decode` writes.
DECODED_CAMERA = "kinect2_ir_rectified"
DECODED_COLOR_CAMERA = "kinect2_color_rectified"
# How far a calibration may be from the factory's. Factory lenses are within 2% and 10 pixels of
# each other, and the rest allows for an imprecise calibration.
_MAX_FOCAL_ERROR = 0.12
_MAX_CENTRE_ERROR_PIXELS = 35.0
# Distortion is checked on these circles, in focal lengths. Further out, a fit is often poor.
_CHECKED_RADII = (0.3, 0.6)
_CHECKED_DIRECTIONS = 8
# It may move a point there by this share of the radius. Both real lenses stay within 2%.
_MAX_DISTORTION = 0.08
# The IR camera's focal length is about 365 pixels. The colour camera's is 530 at half size.
_MIN_IR_FOCAL_PIXELS = 300
_MAX_IR_FOCAL_PIXELS = 430
# YAML drops the leading zeros of an unquoted serial number, so they are restored to this length.
_SERIAL_DIGITS = 12


@dataclass(frozen=True)
class UserCalibration:
    """The values that a user's files replace.

    `intrinsics` are in the device's convention. None keeps the factory's.
    """

    intrinsics: Intrinsics | None = None
    depth_shift_m: float = 0.0
    refusal: str = ""  # if set, `apply` raises this message

    def apply(self, calibration: Calibration) -> Calibration:
        """Return `calibration` with the user's values. Raise if they are of another camera."""
        if self.refusal:
            raise InputError(self.refusal)
        intrinsics = self.intrinsics or calibration.intrinsics
        _check_near_factory(intrinsics, calibration.intrinsics)
        if self.intrinsics:
            check_distortion(self.intrinsics)
        return replace(calibration, intrinsics=intrinsics, depth_shift_m=self.depth_shift_m)


def calibration_path(given: str | Path) -> Path:
    """Expand `~`, and the `file://` and `package://` URLs of ROS's camera drivers."""
    url = re.fullmatch(r"(?i)(file|package)://(.*)", str(given))
    if not url:
        return Path(os.path.expanduser(given))  # noqa: PTH111 (Path's raises on an unknown user)
    place = url[2].replace("${ROS_HOME}", os.environ.get("ROS_HOME", "~/.ros"))
    if "${" in place:
        raise InputError(f"{given}: only ${{ROS_HOME}} is substituted; write the name out")
    if url[1].lower() == "file":
        return calibration_path(place)
    package = place.partition("/")[0]
    for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        if Path(prefix, "share", package).is_dir():
            return Path(prefix, "share", place)
    raise InputError(f"{given}: there is no package {package}; is its workspace sourced?")


def load_user_calibration(path: str | Path, serial: str = "") -> UserCalibration:
    """Load a YAML file, a sensor's folder, or a folder with one folder per serial number."""
    path = calibration_path(path)
    if not path.is_dir():
        return UserCalibration(_read_intrinsics(path), refusal=rectified_refusal(path))
    folder = sensor_folder(path, serial)
    lens_file = folder / IR_FILE
    shift_file = folder / DEPTH_FILE
    if not lens_file.exists() and not shift_file.exists():
        warn(f"{folder} has no {IR_FILE}, so depth keeps the factory's calibration")
    return UserCalibration(
        _read_intrinsics(lens_file) if has_content(lens_file) else None,
        _read_shift(shift_file) if has_content(shift_file) else 0.0,
    )


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def has_content(path: Path) -> bool:
    """Return whether the file exists and holds values.

    An interrupted calibration leaves a file with only a header. That gives a warning.
    """
    is_empty = path.is_file() and not re.sub(r"%YAML\S*|---|\s", "", read_text(path))
    if is_empty:
        warn(f"{path} is empty, so the factory's values are used")
    return path.exists() and not is_empty


def is_ir_camera_file(path: Path) -> bool:
    """Return whether a camera YAML file describes the IR camera, and not the colour camera.

    iai_kinect2's files do not state their image size, so the focal length is checked too.
    """
    if path.name == COLOR_FILE:
        return False
    content = read_yaml(path)
    with error_context(path):
        matrix, _, _ = lens_numbers(content)
        if "image_width" in content and numbers(content, "image_width").tolist() == [WIDTH]:
            return True
    return bool(matrix.size and _MIN_IR_FOCAL_PIXELS < matrix[0] < _MAX_IR_FOCAL_PIXELS)


def rectified_refusal(path: Path) -> str:
    """Return an error message if `decode` wrote this camera file, and otherwise an empty string."""
    if read_yaml(path).get("camera_name") not in (DECODED_CAMERA, DECODED_COLOR_CAMERA):
        return ""
    return (
        f"{path} describes decode's rectified images, not the sensor's lens; leave it out, or give "
        "the calibration that they were decoded with"
    )


def lens_numbers(content: dict[Any, Any]) -> tuple[NDArray, NDArray, str]:
    """Return the flat camera matrix, the distortion and its model, by OpenCV's or ROS's keys."""
    return (
        numbers(content, "cameraMatrix", "camera_matrix"),
        numbers(content, "distortionCoefficients", "distortion_coefficients"),
        content.get("distortion_model", "plumb_bob"),
    )


def _is_sensor_folder(folder: Path) -> bool:
    return any((folder / name).exists() for name in (IR_FILE, DEPTH_FILE, COLOR_FILE, POSE_FILE))


def sensor_folder(parent: Path, serial: str) -> Path:
    """Return `parent` if it is an iai_kinect2 folder, or else its subfolder for `serial`."""
    if _is_sensor_folder(parent):
        return parent
    folders = sorted(filter(_is_sensor_folder, parent.iterdir()))
    if not folders:
        raise InputError(f"{parent} holds no {IR_FILE} or {DEPTH_FILE}")
    chosen = [
        each
        for each in folders
        if not serial or each.name.zfill(_SERIAL_DIGITS) == serial.zfill(_SERIAL_DIGITS)
    ]
    if len(chosen) != 1:
        problem = f"has no folder for sensor {serial}" if serial else "holds several sensors"
        raise InputError(f"{parent} {problem}; name one of {', '.join(f.name for f in folders)}")
    return chosen[0]


def _check_near_factory(lens: Intrinsics, factory: Intrinsics) -> None:
    focal_error = max(abs(lens.fx / factory.fx - 1), abs(lens.fy / factory.fy - 1))
    centre_error = np.hypot(lens.cx - factory.cx, lens.cy - factory.cy)
    if focal_error > _MAX_FOCAL_ERROR or centre_error > _MAX_CENTRE_ERROR_PIXELS:
        raise InputError(
            f"the calibration is far from the factory lens (focal length {lens.fx:.0f} for "
            f"{factory.fx:.0f}, centre {centre_error:.0f} pixels off); is it another camera's?"
        )


def check_distortion(lens: Lens) -> None:
    """Raise if the lens bends rays far more than either camera of a Kinect v2 does."""
    directions = np.exp(2j * np.pi * np.arange(_CHECKED_DIRECTIONS) / _CHECKED_DIRECTIONS)
    points = np.outer(_CHECKED_RADII, directions)
    with np.errstate(all="ignore"):
        x, y = distort(lens, points.real, points.imag)
        share = np.abs((x + 1j * y) / points - 1).max()
    if not share < _MAX_DISTORTION:
        raise InputError(
            f"the distortion moves points by {100 * share:.3g}%, and a Kinect v2's by about 2%; "
            "calibrate again, with views that cover the image"
        )


def _number(value: Any) -> float:
    if type(value) in (int, float, str):
        with suppress(ValueError):
            return float(value)
    raise InputError(f"holds something other than numbers: {short_repr(value)}")


def numbers(content: dict[Any, Any], *names: str) -> NDArray:
    """Return the value of the first key in `names` that exists, as a flat float array.

    The value may be an OpenCV or ROS matrix, a list or one number. Numbers may be quoted.
    """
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
    with error_context(path):
        size = [*numbers(content, "image_width"), *numbers(content, "image_height")]
        if size != [WIDTH, HEIGHT]:
            stated = "x".join(f"{each:g}" for each in size[:2])
            raise InputError(f"it is for {stated} images, not {WIDTH}x{HEIGHT}")
        intrinsics = Intrinsics.from_matrices(*lens_numbers(content)).from_ros()
        # The sensor's own lens may be unknown here, so compare with a typical one.
        _check_near_factory(intrinsics, PAPER_INTRINSICS)
        lost = np.count_nonzero(np.isnan(camera_of(intrinsics).ray_x[:, 1:-1]))
        check_distortion(intrinsics)
    if lost:
        warn(f"{path}: its distortion folds back, so {lost} pixels at the edges get no depth")
    if not any(intrinsics.distortion) and not rectified_refusal(path):
        warn(f"{path} has no distortion, as if for rectified images; depth may be up to 14 cm off")
    return intrinsics


def _read_shift(path: Path) -> float:
    with error_context(path):
        shift = numbers(read_yaml(path), "depthShift")
        if shift.size != 1:
            raise InputError("depthShift must be one number")
        return check_depth_shift(float(shift[0]) / 1000)
