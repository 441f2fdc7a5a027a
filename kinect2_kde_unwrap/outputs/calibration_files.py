"""Writes calibrations in iai_kinect2's form, which is OpenCV's, and in ROS's."""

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
    LONGEST_IR_FOCAL,
    POSE_FILE,
    lens_numbers,
)
from ..sensor.packet import HEIGHT, WIDTH
from ..textfiles import read_yaml
from .files import whole_file

_HEAD = "%YAML:1.0\n---\n"


def _matrices(**named: ArrayLike) -> str:
    text = _HEAD
    for name, values in named.items():
        matrix = np.atleast_2d(np.asarray(values, float))
        data = ", ".join(f"{value:.16e}" for value in matrix.ravel())
        text += f"{name}: !!opencv-matrix\n   rows: {len(matrix)}\n   cols: {matrix.shape[1]}\n"
        text += f"   dt: d\n   data: [ {data} ]\n"
    return text


def _lens_text(lens: Lens) -> str:
    projection = np.eye(4)
    projection[:3, :3] = lens.matrix
    return _matrices(
        cameraMatrix=lens.matrix,
        distortionCoefficients=lens.distortion,
        rotation=np.eye(3),
        projection=projection,
    )


def ros_camera_text(
    name: str, lens: Lens, size: tuple[int, int], distortion: list[float], **more: int
) -> str:
    def matrix(values: ArrayLike) -> dict[str, object]:
        rows, columns = np.shape(values)
        return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}

    content = {
        "image_width": size[1],
        "image_height": size[0],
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
    """`ir` is in ROS's convention, and `shift_m` is against libfreenect2's depth."""
    _write(folder / IR_FILE, _lens_text(ir))
    _write(folder / DEPTH_FILE, f"{_HEAD}depthShift: {1000 * shift_m:.16e}\n")
    if color:
        essential = np.cross(np.eye(3), color.translation_m) @ color.rotation
        fundamental = np.linalg.inv(color.lens.matrix).T @ essential @ np.linalg.inv(ir.matrix)
        pose = {"rotation": color.rotation, "translation": color.translation_m[:, None]}
        _write(folder / COLOR_FILE, _lens_text(color.lens))
        _write(folder / POSE_FILE, _matrices(**pose, essential=essential, fundamental=fundamental))


def store_lens(path: Path, lens: Lens) -> str:
    """Keeps a file that is there under another name, and says what it did."""
    is_ir, text, kept = isinstance(lens, Intrinsics), _lens_text(lens), ""
    if path.name != (IR_FILE if is_ir else COLOR_FILE):
        if (lens_numbers(read_yaml(path))[0][0] < LONGEST_IR_FOCAL) != is_ir:
            raise InputError(f"{path} is the other camera's; set calibration to a folder")
        size = (HEIGHT, WIDTH) if is_ir else (COLOR_HEIGHT, COLOR_WIDTH)
        text = ros_camera_text(
            "kinect2_ir" if is_ir else "kinect2_rgb", lens, size, lens.distortion
        )
    if path.exists():
        names = (path.with_name(f"{path.name}.{n}.old") for n in itertools.count(1))
        kept = f"; the one before is {shutil.copy2(path, next(n for n in names if not n.exists()))}"
    _write(path, text)
    return f"stored in {path}{kept}"
