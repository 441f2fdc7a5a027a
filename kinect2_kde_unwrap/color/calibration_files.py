"""Reads a user's colour calibration, from an iai_kinect2 folder or a ROS camera YAML file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, error_context
from ..sensor import calibration_files as files
from ..sensor.calibration import coefficients
from ..sensor.calibration_files import COLOR_FILE, POSE_FILE, numbers, warn
from ..textfiles import read_yaml
from .calibration import ColorCamera, ColorLens
from .frames import COLOR_HEIGHT, COLOR_WIDTH

# The rotation and the translation in metres from the IR camera to a typical colour camera.
USUAL_POSE = np.eye(3), np.array([-0.052, 0.0, 0.0])
# A pose must be near the typical one. The translation's limit also catches millimetres.
_MAX_TRANSLATION_M = 0.2
_MIN_ROTATION_TRACE = 2.9  # about 18 degrees
_ORTHONORMAL_TOLERANCE = 1e-3
# The colour camera's focal length is about 1060 pixels at full size.
_MIN_FOCAL_PIXELS = 900
_MAX_FOCAL_PIXELS = 1250
# Its centre is within about 30 pixels of the image's. The rest allows for an imprecise calibration.
_MAX_CENTRE_ERROR_PIXELS = 120


@dataclass(frozen=True, eq=False)
class UserColor:
    """A user's colour camera. `pose` is like `USUAL_POSE`; None keeps the factory's."""

    lens: ColorLens
    pose: tuple[NDArray, NDArray] | None = None

    def over(self, factory: ColorCamera | None) -> ColorCamera:
        """Return the camera, with the pose of `factory` if the user gave none."""
        usual = (factory.rotation, factory.translation_m) if factory else USUAL_POSE
        return ColorCamera(self.lens, *(self.pose or usual))


def load_color_camera(
    path: str | Path, serial: str = "", factory: ColorCamera | None = None
) -> ColorCamera | None:
    """Load a camera YAML file, an iai_kinect2 folder, or the folder above that.

    Returns None if it has no colour calibration. If it has no pose, that of `factory` is used, or
    else a typical one.
    """
    user = load_user_color(path, serial)
    return user.over(factory) if user else None


def load_user_color(path: str | Path, serial: str = "") -> UserColor | None:
    path = files.calibration_path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    folder = files.sensor_folder(path, serial) if path.is_dir() else None
    file = folder / COLOR_FILE if folder else path
    with error_context(file):
        lens = _read_lens(file) if not folder or files.has_content(file) else None
    if lens is None:
        warn(f"{path} has no lens for the colour camera, which keeps the factory's calibration")
        return None
    pose_file = file.with_name(POSE_FILE)
    if file.name == COLOR_FILE and files.has_content(pose_file):
        return UserColor(lens, _read_pose(pose_file))
    warn(f"{path} has no {POSE_FILE}, so the colour camera keeps the factory's pose")
    return UserColor(lens)


def checked_lens(matrix: NDArray, distortion: NDArray, model: str, width: int) -> ColorLens:
    """Validate the lens of a full-size or half-size image, and return it at full size."""
    k = np.ravel(matrix)
    d = coefficients(distortion, model)
    scale = COLOR_WIDTH / width
    if k.size != 9 or scale not in (1, 2):
        raise InputError(f"the colour camera has a 3 x 3 matrix and is {COLOR_WIDTH} or 960 wide")
    (fx, _, cx), (_, fy, cy), _ = (k.reshape(3, 3) * scale).tolist()
    # Pixel centres are at whole numbers, so scaling also shifts the principal point.
    cx += (scale - 1) / 2
    cy += (scale - 1) / 2
    is_plausible = all(_MIN_FOCAL_PIXELS < focal < _MAX_FOCAL_PIXELS for focal in (fx, fy))
    if not (is_plausible and np.isfinite(d).all()):
        raise InputError("that is not the colour camera, whose focal length is about 1060")
    if not np.hypot(cx - COLOR_WIDTH / 2, cy - COLOR_HEIGHT / 2) < _MAX_CENTRE_ERROR_PIXELS:
        raise InputError(f"the centre {cx:g}, {cy:g} is far from the middle of the image")
    lens = ColorLens(fx, fy, cx, cy, *d)
    files.check_distortion(lens)
    return lens


def _read_lens(path: Path) -> ColorLens | None:
    """Return None for the IR camera's file, which the launch file passes to both nodes."""
    if refusal := files.rectified_refusal(path):
        raise InputError(refusal)
    if files.is_ir_camera_file(path):
        return None
    content = {"image_width": COLOR_WIDTH} | read_yaml(path)
    matrix, distortion, model = files.lens_numbers(content)
    # An empty or zero width becomes 1, which `checked_lens` rejects.
    width = next(iter(numbers(content, "image_width").tolist()), 0) or 1
    return checked_lens(matrix, distortion, model, width)


def _read_pose(path: Path) -> tuple[NDArray, NDArray]:
    with error_context(path):
        content = read_yaml(path)
        rotation = numbers(content, "rotation")
        translation = numbers(content, "translation")
        if (
            rotation.size != 9
            or translation.size != 3
            or not np.linalg.norm(translation) < _MAX_TRANSLATION_M
        ):
            raise InputError("expected a 3 x 3 rotation, and a translation of about 0.05 m")
        rotation = rotation.reshape(3, 3)
        is_orthonormal = np.allclose(rotation @ rotation.T, np.eye(3), atol=_ORTHONORMAL_TOLERANCE)
        if not (is_orthonormal and np.trace(rotation) > _MIN_ROTATION_TRACE):
            raise InputError("rotation is not a small rotation")
    return rotation, translation
