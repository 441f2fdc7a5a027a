"""Writes calibrations in iai_kinect2's format, which is OpenCV's YAML, and in ROS's format."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import yaml
from numpy.typing import ArrayLike

from ..color import ColorCamera
from ..color.frames import COLOR_HEIGHT, COLOR_WIDTH
from ..errors import InputError
from ..sensor.calibration import Intrinsics, Lens
from ..sensor.calibration_files import (
    COLOR_FILE,
    DEPTH_FILE,
    IR_FILE,
    POSE_FILE,
    is_ir_camera_file,
)
from ..sensor.packet import HEIGHT, WIDTH
from .files import whole_file

_OPENCV_HEADER = "%YAML:1.0\n---\n"


def _opencv_matrices(**named: ArrayLike) -> str:
    text = _OPENCV_HEADER
    for name, values in named.items():
        matrix = np.atleast_2d(np.asarray(values, float))
        data = ", ".join(f"{value:.16e}" for value in matrix.ravel())
        text += f"{name}: !!opencv-matrix\n   rows: {len(matrix)}\n   cols: {matrix.shape[1]}\n"
        text += f"   dt: d\n   data: [ {data} ]\n"
    return text


def _lens_text(lens: Lens) -> str:
    projection = np.eye(4)
    projection[:3, :3] = lens.matrix
    return _opencv_matrices(
        cameraMatrix=lens.matrix,
        distortionCoefficients=lens.distortion,
        rotation=np.eye(3),
        projection=projection,
    )


def ros_camera_text(
    name: str, lens: Lens, size: tuple[int, int], distortion: list[float], **more: int
) -> str:
    """Format a ROS camera YAML file. `size` is (height, width), and `more` adds keys."""

    def matrix(values: ArrayLike) -> dict[str, object]:
        rows, columns = np.shape(values)
        return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}

    height, width = size
    content = {
        "image_width": width,
        "image_height": height,
        "camera_name": name,
        "camera_matrix": matrix(lens.matrix),
        "distortion_model": "plumb_bob" if len(distortion) == 5 else "rational_polynomial",
        "distortion_coefficients": matrix([distortion]),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(lens.projection),
    }
    return yaml.safe_dump(content | more, sort_keys=False, default_flow_style=None)


def _write(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text)


def write_calibration(
    folder: Path, ir: Intrinsics, shift_m: float, color: ColorCamera | None
) -> None:
    """Write an iai_kinect2 folder.

    `ir` is in ROS's convention. `shift_m` is relative to the depth that libfreenect2 computes.
    """
    _write(folder / IR_FILE, _lens_text(ir))
    _write(folder / DEPTH_FILE, f"{_OPENCV_HEADER}depthShift: {1000 * shift_m:.16e}\n")
    if color:
        essential = np.cross(np.eye(3), color.translation_m) @ color.rotation
        fundamental = np.linalg.inv(color.lens.matrix).T @ essential @ np.linalg.inv(ir.matrix)
        pose = {"rotation": color.rotation, "translation": color.translation_m[:, None]}
        _write(folder / COLOR_FILE, _lens_text(color.lens))
        _write(
            folder / POSE_FILE,
            _opencv_matrices(**pose, essential=essential, fundamental=fundamental),
        )


def store_lens(path: Path, lens: Lens) -> str:
    """Write a lens to `path`, keep a backup of the previous file, and return a status message.

    A file with iai_kinect2's name for this camera gets that format. Any other path must be new
    or a file of the same camera, and gets ROS's format.
    """
    is_ir = isinstance(lens, Intrinsics)
    if path.name == (IR_FILE if is_ir else COLOR_FILE):
        text = _lens_text(lens)
    elif path.exists() and is_ir_camera_file(path) != is_ir:
        raise InputError(f"{path} is the other camera's; set calibration to a folder")
    elif is_ir:
        text = ros_camera_text("kinect2_ir", lens, (HEIGHT, WIDTH), lens.distortion)
    else:
        text = ros_camera_text("kinect2_rgb", lens, (COLOR_HEIGHT, COLOR_WIDTH), lens.distortion)
    status = f"stored in {path}"
    if path.exists():
        names = (path.with_name(f"{path.name}.{n}.old") for n in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        shutil.copy2(path, backup)
        status += f"; the previous file is {backup}"
    _write(path, text)
    return status
