"""Fits both lenses, the pose between them and the depth shift together, to corners and depth.

The views seldom determine all of these, so each parameter also has a prior at its start value.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera, ColorLens
from ..color.calibration_files import USUAL_POSE
from ..errors import InputError, InputWarning
from ..extras import require
from ..sensor.calibration import Intrinsics
from ..sensor.geometry import LIGHT_X_M, distort, undistort
from .corners import Board
from .views import View

# A typical colour camera, for when the factory calibration is not available.
USUAL_COLOR = ColorCamera(ColorLens(1065, 1065, 959.5, 539.5), *USUAL_POSE)
_TERMS = "fx fy cx cy k1 k2 k3 p1 p2".split()
# The standard deviation of each parameter around its start value. For a lens they are in the order
# of `_TERMS`, except that the second is that of fy - fx.
_IR_PRIOR = (3, 0.5, 6, 6, 0.015, 0.02, 0.015, 0.001, 0.001)
_COLOR_PRIOR = (15, 1.5, 20, 20, 0.03, 0.03, 0.01, 0.001, 0.001)
_ROTATION_PRIOR_RAD = (0.02, 0.02, 0.02)
_TRANSLATION_PRIOR_M = (0.002, 0.0015, 0.002)
_SHIFT_PRIOR_M = 0.03
_PRIOR_SIGMAS = np.array(
    [*_IR_PRIOR, *_COLOR_PRIOR, *_ROTATION_PRIOR_RAD, *_TRANSLATION_PRIOR_M, _SHIFT_PRIOR_M]
)
# The parts of that vector of parameters.
_IR_LENS = slice(0, 9)
_COLOR_LENS = slice(9, 18)
_ROTATION = slice(18, 21)
_TRANSLATION = slice(21, 24)
_SHIFT = 24
# A board's pose is a rotation vector and then a position.
_POSE_ROTATION = slice(0, 3)
_POSE_POSITION = slice(3, 6)
_POSE_SIZE = 6

# The standard deviations of the measurements: a corner in each image, and its depth.
_IR_SIGMA_PX = 0.12
_COLOR_SIGMA_PX = 0.3
_DEPTH_SIGMA_M = 0.01
# That of the depth error which all corners of a view share, if we decoded the view.
_VIEW_SIGMA_M = 0.001
# The same for another decoder. libfreenect2's CPU pipeline bends depth by up to 2%.
_OTHER_DECODER_VIEW_SIGMA_M = 0.007

# The steps for numerical derivatives: of a parameter in prior deviations, and of a pose.
_PARAMETER_STEP = 1e-4
_POSE_STEP = 1e-6
# A little damping keeps the poses' equations solvable.
_POSE_DAMPING = 1e-3
# The scale of the Cauchy weights, in standard deviations. It is halved in each iteration, so that
# good corners are not discarded while the fit is still poor.
_FIRST_CAUCHY_SCALE = 100
_FINAL_CAUCHY_SCALE = 3
# After the first iterations, the fit ends when no parameter changes by this many prior deviations.
_ANNEALING_ITERATIONS = 6
_CONVERGED_STEP = 0.003
_MAX_ITERATIONS = 30

# The square's size is taken to be wrong if it disagrees with the depth by this share.
_MAX_SCALE_ERROR = 0.07
# It is doubted from this share on. Real captures of a true board disagree by up to 2%.
_DOUBTFUL_SCALE_ERROR = 0.025
# A fit is refused if its median error in the IR image reaches this.
_MAX_IR_ERROR_PX = 1.0


@dataclass(frozen=True, eq=False)
class Rig:
    """The calibration of both cameras. `ir` is in ROS's convention.

    `decoded_with` is the lens that converted the views' ranges to depth. It is set if the decoder
    will use the new lens in its place.
    """

    ir: Intrinsics
    color: ColorCamera
    shift_m: float = 0.0
    decoded_with: Intrinsics | None = None

    def back_project(self, pixels: NDArray, depth: NDArray) -> NDArray:
        """Convert (..., xy) IR pixels and their measured depth to (..., xyz) points in metres."""
        rays = _rays(self.ir, pixels)
        if self.decoded_with:
            points = _rays(self.decoded_with, pixels) * depth[..., None]
            light = np.array([LIGHT_X_M, 0, 0])
            path_m = np.linalg.norm(points, axis=-1) + np.linalg.norm(points - light, axis=-1)
            range_m = path_m / 2
            denominator = range_m * np.linalg.norm(rays, axis=-1) - LIGHT_X_M / 2 * rays[..., 0]
            depth = (range_m**2 - LIGHT_X_M**2 / 4) / denominator
        return rays * (depth + self.shift_m)[..., None]

    def in_color(self, points: NDArray) -> NDArray:
        """Project points of the IR camera's frame to unrectified colour pixels."""
        return _project(self.color.lens, points @ self.color.rotation.T + self.color.translation_m)

    def moved(self, by: NDArray) -> "Rig":
        """Return the rig with a vector of parameter changes applied."""
        turned = _rotations(by[_ROTATION]) @ self.color.rotation
        lens, place = (
            _moved(self.color.lens, by[_COLOR_LENS]),
            self.color.translation_m + by[_TRANSLATION],
        )
        color = ColorCamera(lens, turned, place)
        return Rig(
            _moved(self.ir, by[_IR_LENS]), color, self.shift_m + by[_SHIFT], self.decoded_with
        )


def _moved(lens: Any, by: NDArray) -> Any:
    steps = dict(zip(_TERMS, by.tolist(), strict=True))
    steps["fy"] += steps["fx"]
    return replace(lens, **{name: getattr(lens, name) + step for name, step in steps.items()})


def _rays(lens: Intrinsics, pixels: NDArray) -> NDArray:
    x, y = undistort(
        lens, (pixels[..., 0] - lens.cx) / lens.fx, (pixels[..., 1] - lens.cy) / lens.fy
    )
    return np.stack([x, y, np.ones_like(x)], axis=-1)


def _project(lens: Intrinsics | ColorLens, points: NDArray) -> NDArray:
    x, y = distort(lens, points[..., 0] / points[..., 2], points[..., 1] / points[..., 2])
    return np.stack([x * lens.fx + lens.cx, y * lens.fy + lens.cy], axis=-1)


def _rotations(vectors: NDArray) -> NDArray:
    """Convert (..., 3) rotation vectors to matrices, by Rodrigues' formula."""
    skew = np.cross(np.eye(3), vectors[..., None, :])
    turns = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(turns) * skew + np.sinc(turns / 2) ** 2 / 2 * skew @ skew


def _board_points(board: Board, poses: NDArray) -> NDArray:
    """Return the board's corners at each pose, as (pose, corner, xyz)."""
    rotations = _rotations(poses[:, _POSE_ROTATION])
    return board.points @ rotations.swapaxes(1, 2) + poses[:, None, _POSE_POSITION]


def _poses(board: Board, views: list[View], lens: Intrinsics) -> NDArray:
    """Estimate each view's board pose from its IR corners.

    Two tilts fit the corners of a small board. The one that agrees with the depth is taken.
    """
    cv2, poses = require("cv2"), []
    for view in views:
        _, turns, places, _ = cv2.solvePnPGeneric(
            board.points, view.ir, lens.matrix, np.array(lens.distortion), flags=cv2.SOLVEPNP_IPPE
        )
        both = np.hstack([np.reshape(turns, (-1, 3)), np.reshape(places, (-1, 3))])
        depth_errors = _board_points(board, both)[..., 2] - view.depth
        poses.append(both[np.nanstd(depth_errors, axis=1).argmin()])
    return np.array(poses)


def check_square(board: Board, views: list[View], lens: Intrinsics) -> None:
    """Raise `InputError` or warn if the size of a square disagrees with the measured depth.

    A wrong size gives an error that grows with the distance, which tells it from a depth shift.
    """
    depths = np.array([view.depth for view in views])
    implied = _board_points(board, _poses(board, views, lens))[..., 2]
    errors_m = np.nanmedian(depths - implied, axis=1)
    # The shift's prior is one more equation. It decides if the views are all at one distance.
    terms = np.column_stack([implied.mean(axis=1), np.ones(len(views))])
    prior = [0, _OTHER_DECODER_VIEW_SIGMA_M / _SHIFT_PRIOR_M]
    slope, _ = np.linalg.lstsq(np.vstack([terms, prior]), [*errors_m, 0], rcond=None)[0]
    scale = np.nanmedian(depths / implied)
    if not abs(scale - 1) < _MAX_SCALE_ERROR:
        raise InputError(
            f"by the depth, a square is about {scale * board.square_m:.3f} m, not "
            f"{board.square_m:g}; measure one, and give --square in metres"
        )
    if abs(slope) > _DOUBTFUL_SCALE_ERROR:
        message = (
            f"by the depth, a square is about {(1 + slope) * board.square_m:.4f} m, not "
            f"{board.square_m:g}; measure the print. If --square is wrong, so are the errors below "
            "and depthShift"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def fit(board: Board, views: list[View], start: Rig) -> Rig:
    """Fit the rig by Gauss-Newton. Cauchy weights limit the effect of bad corners and motion."""
    ir, depth = np.array([view.ir for view in views]), np.array([view.depth for view in views])
    color = np.array([view.ir * np.nan if view.color is None else view.color for view in views])
    poses, changes, count = _poses(board, views, start.ir), np.zeros(len(_PRIOR_SIGMAS)), len(views)

    def residuals(changes: NDArray, poses: NDArray) -> NDArray:
        rig, points = start.moved(changes * _PRIOR_SIGMAS), _board_points(board, poses)
        depth_errors = np.ma.masked_invalid(rig.back_project(ir, depth)[..., 2] - points[..., 2])
        shared = depth_errors.mean(axis=1, keepdims=True)
        parts = (
            (_project(rig.ir, points) - ir) / _IR_SIGMA_PX,
            (rig.in_color(points) - color) / _COLOR_SIGMA_PX,
            (depth_errors - shared).filled(0) / _DEPTH_SIGMA_M,
            shared.filled(0)
            / (_VIEW_SIGMA_M if start.decoded_with else _OTHER_DECODER_VIEW_SIGMA_M),
        )
        return np.nan_to_num(np.hstack([part.reshape(count, -1) for part in parts]))

    for iteration in range(_MAX_ITERATIONS):
        current = residuals(changes, poses)
        steps = _PARAMETER_STEP * np.eye(len(changes))
        by_rig = [(residuals(changes + step, poses) - current) / _PARAMETER_STEP for step in steps]
        steps = _POSE_STEP * np.eye(_POSE_SIZE)  # each pose affects only its own view
        by_pose = [(residuals(changes, poses + step) - current) / _POSE_STEP for step in steps]
        scale = max(_FINAL_CAUCHY_SCALE, _FIRST_CAUCHY_SCALE / 2**iteration)
        weights = 1 / (1 + (current / scale) ** 2)
        rig_step, pose_steps = _solve(np.stack([*by_pose, *by_rig, current], 1), weights, changes)
        changes, poses = changes - rig_step, poses - pose_steps
        if iteration > _ANNEALING_ITERATIONS and np.abs(rig_step).max() < _CONVERGED_STEP:
            break
    rig = start.moved(changes * _PRIOR_SIGMAS)
    error_px = np.median(np.linalg.norm(_project(rig.ir, _board_points(board, poses)) - ir, axis=2))
    if not error_px < _MAX_IR_ERROR_PX:
        raise InputError(f"no lens fits the views ({error_px:.1f} pixels off); is the board flat?")
    return rig


def _solve(rows: NDArray, weights: NDArray, changes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the steps of the rig and of each pose. Eliminating the poses keeps the time linear.

    For each view, `rows` has the derivatives by its pose, those by the rig, and the residuals.
    """
    normal = (rows * weights[:, None]) @ rows.swapaxes(1, 2)
    pose, rest = slice(_POSE_SIZE), slice(_POSE_SIZE, None)
    damped = normal[:, pose, pose] + _POSE_DAMPING * np.eye(_POSE_SIZE)
    eliminated = np.linalg.solve(damped, normal[:, pose, rest])
    reduced = (normal[:, rest, rest] - normal[:, rest, pose] @ eliminated).sum(axis=0)
    rig_step = np.linalg.solve(reduced[:-1, :-1] + np.eye(len(changes)), reduced[:-1, -1] + changes)
    return rig_step, eliminated[..., -1] - eliminated[..., :-1] @ rig_step


def errors(board: Board, views: list[View], rig: Rig) -> tuple[float | None, float]:
    """Return two median errors of a rig.

    The first is the distance in colour pixels from the projected IR corners to the colour corners,
    or None without colour. The second is the difference in metres between the measured depth and
    the depth that the board's size implies.
    """
    back_project = np.array([rig.back_project(view.ir, view.depth) for view in views])
    pixels = [
        np.linalg.norm(rig.in_color(points) - view.color, axis=1)
        for view, points in zip(views, back_project, strict=True)
        if view.color is not None
    ]
    depth_errors = back_project[..., 2] - _board_points(board, _poses(board, views, rig.ir))[..., 2]
    depth_m = float(np.median(np.abs(np.nanmean(depth_errors, axis=1))))
    return float(np.nanmedian(pixels)) if pixels else None, depth_m
