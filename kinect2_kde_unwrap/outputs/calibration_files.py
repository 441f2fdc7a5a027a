"""Writes calibrations in iai_kinect2's form, which OpenCV and this package both read."""

import itertools
import shutil
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..color import ColorCamera
from ..sensor.calibration import Intrinsics, Lens
from ..sensor.calibration_files import COLOR_FILE, DEPTH_FILE, IR_FILE, POSE_FILE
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
    kept = ""
    if path.exists():
        names = (path.with_name(f"{path.name}.{n}.old") for n in itertools.count(1))
        kept = f"; the one before is {shutil.copy2(path, next(n for n in names if not n.exists()))}"
    _write(path, _lens_text(lens))
    return f"stored in {path}{kept}"
