"""A user's own colour calibration: iai_kinect2's folder, or ROS's camera YAML."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, blaming
from ..sensor import calibration_files as files
from ..sensor.calibration import coefficients
from ..sensor.calibration_files import COLOR_FILE, POSE_FILE, numbers, warn
from ..sensor.packet import WIDTH
from ..textfiles import read_yaml
from .calibration import ColorCamera, ColorLens
from .frames import COLOR_HEIGHT, COLOR_WIDTH

USUAL_POSE = np.eye(3), np.array([-0.052, 0.0, 0.0])


@dataclass(frozen=True, eq=False)
class UserColor:
    """`pose` is a rotation and a translation; None keeps the factory's."""

    lens: ColorLens
    pose: tuple[NDArray, NDArray] | None = None

    def over(self, factory: ColorCamera | None) -> ColorCamera:
        usual = (factory.rotation, factory.translation_m) if factory else USUAL_POSE
        return ColorCamera(self.lens, *(self.pose or usual))


def load_color_camera(
    path: str | Path, serial: str = "", factory: ColorCamera | None = None
) -> ColorCamera | None:
    """From a camera YAML, an iai_kinect2 folder or the one above it; None if that has no colour
    calibration. Without a pose it takes that of `factory`, or else the usual one."""
    user = load_user_color(path, serial)
    return user.over(factory) if user else None


def load_user_color(path: str | Path, serial: str = "") -> UserColor | None:
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    folder = files.sensor_folder(path, serial) if path.is_dir() else None
    file = folder / COLOR_FILE if folder else path
    with blaming(file):
        lens = _read_lens(file) if not folder or files.is_written(file) else None
    if lens is None:
        warn(f"{path} has no lens for the colour camera, which keeps the factory's calibration")
        return None
    pose_file = file.with_name(POSE_FILE)
    if file.name == COLOR_FILE and files.is_written(pose_file):
        return UserColor(lens, _read_pose(pose_file))
    warn(f"{path} has no {POSE_FILE}, so the colour camera keeps the factory's pose")
    return UserColor(lens)


def checked_lens(matrix: NDArray, distortion: NDArray, model: str, width: int) -> ColorLens:
    """At full size, from the numbers of an image of either size."""
    k, d, scale = np.ravel(matrix), coefficients(distortion, model), COLOR_WIDTH / width
    if k.size != 9 or scale not in (1, 2):
        raise InputError(f"the colour camera has a 3 x 3 matrix and is {COLOR_WIDTH} or 960 wide")
    fx, fy, cx, cy = (k[[0, 4, 2, 5]] * scale + np.array([0, 0, 1, 1]) * (scale - 1) / 2).tolist()
    if not (np.isfinite(d).all() and 900 < fx < 1250 and 900 < fy < 1250):
        raise InputError("that is not the colour camera, whose focal length is about 1060")
    if not (0 < cx < COLOR_WIDTH and 0 < cy < COLOR_HEIGHT):
        raise InputError("the centre is outside the image")
    return ColorLens(fx, fy, cx, cy, *d)


def _read_lens(path: Path) -> ColorLens | None:
    """None if it is the IR camera's, which the launch file gives to both nodes."""
    if refusal := files.rectified_refusal(path):
        raise InputError(refusal)
    content = read_yaml(path)
    matrix, distortion, model = files.lens_numbers(content)
    width = numbers({"image_width": COLOR_WIDTH} | content, "image_width").tolist()
    is_ir = width == [WIDTH] or (matrix.size and 300 < matrix[0] < files.LONGEST_IR_FOCAL)
    if path.name != COLOR_FILE and is_ir:
        return None
    return checked_lens(matrix, distortion, model, width[0] if width and width[0] else 1)


def _read_pose(path: Path) -> tuple[NDArray, NDArray]:
    with blaming(path):
        content = read_yaml(path)
        turn, shift = numbers(content, "rotation"), numbers(content, "translation")
        if turn.size != 9 or shift.size != 3 or not np.linalg.norm(shift) < 0.2:
            raise InputError("expected a 3 x 3 rotation, and a translation of about 0.05 m")
        turn = turn.reshape(3, 3)
        if not (np.allclose(turn @ turn.T, np.eye(3), atol=1e-3) and np.trace(turn) > 2.9):
            raise InputError("rotation is not a small rotation")
    return turn, shift
