"""Fits both lenses, the pose between them and the depth shift together, to corners and depth.

Views seldom determine all of these, so each is also held near the value that it starts from.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera, ColorLens
from ..color.calibration_files import USUAL_POSE
from ..errors import InputError
from ..extras import require
from ..sensor.calibration import Intrinsics
from ..sensor.geometry import LIGHT_X_M, distort, undistort
from .corners import Board
from .views import View

# A usual colour camera, for where the factory's numbers are not known.
USUAL_COLOR = ColorCamera(ColorLens(1065, 1065, 959.5, 539.5), *USUAL_POSE)
_TERMS = "fx fy cx cy k1 k2 k3 p1 p2".split()
# How far each number may well be from its start. The second of a lens is fy less fx.
_IR_SPREAD = (3, 0.5, 6, 6, 0.015, 0.02, 0.015, 0.001, 0.001)
_COLOR_SPREAD = (15, 1.5, 20, 20, 0.03, 0.03, 0.01, 0.001, 0.001)
_SPREADS = np.array([*_IR_SPREAD, *_COLOR_SPREAD, *[0.02] * 3, 0.002, 0.0015, 0.002, 0.03])
# Errors of a corner in each image, of its depth, and of the depth that a view's corners share. That
# is larger in another decoder's images: libfreenect2's CPU pipeline bends them by up to 2%.
_IR_PIXELS, _COLOR_PIXELS, _DEPTH_M, _OWN_VIEW_M, _OTHERS_VIEW_M = 0.12, 0.3, 0.01, 0.001, 0.007
_MOST_SCALE_ERROR, _MOST_IR_PIXELS = 0.07, 1.0


@dataclass(frozen=True, eq=False)
class Rig:
    """`ir` is in ROS's convention. `decoded_with` is the lens that turned the views' ranges into
    depth, if the decoder will use the new one in its place."""

    ir: Intrinsics
    color: ColorCamera
    shift_m: float = 0.0
    decoded_with: Intrinsics | None = None

    def lifted(self, pixels: NDArray, depth: NDArray) -> NDArray:
        """IR pixels, as points at their measured depth."""
        rays = _rays(self.ir, pixels)
        if self.decoded_with:
            points = _rays(self.decoded_with, pixels) * depth[..., None]
            light = np.array([LIGHT_X_M, 0, 0])
            range_m = (
                np.linalg.norm(points, axis=-1) + np.linalg.norm(points - light, axis=-1)
            ) / 2
            reach = range_m * np.linalg.norm(rays, axis=-1) - LIGHT_X_M / 2 * rays[..., 0]
            depth = (range_m**2 - LIGHT_X_M**2 / 4) / reach
        return rays * (depth + self.shift_m)[..., None]

    def in_color(self, points: NDArray) -> NDArray:
        return _project(self.color.lens, points @ self.color.rotation.T + self.color.translation_m)

    def moved(self, by: NDArray) -> "Rig":
        turned = _rotations(by[18:21]) @ self.color.rotation
        lens, place = _moved(self.color.lens, by[9:18]), self.color.translation_m + by[21:24]
        color = ColorCamera(lens, turned, place)
        return Rig(_moved(self.ir, by[:9]), color, self.shift_m + by[24], self.decoded_with)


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
    skew = np.cross(np.eye(3), vectors[..., None, :])
    turns = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(turns) * skew + np.sinc(turns / 2) ** 2 / 2 * skew @ skew


def _placed(board: Board, poses: NDArray) -> NDArray:
    return board.points @ _rotations(poses[:, :3]).swapaxes(1, 2) + poses[:, None, 3:]


def _poses(board: Board, views: list[View], lens: Intrinsics) -> NDArray:
    """By the corners alone. A small board fits two tilts, and the depth knows which it is."""
    cv2, poses = require("cv2"), []
    for view in views:
        _, turns, places, _ = cv2.solvePnPGeneric(
            board.points, view.ir, lens.matrix, np.array(lens.distortion), flags=cv2.SOLVEPNP_IPPE
        )
        both = np.hstack([np.reshape(turns, (-1, 3)), np.reshape(places, (-1, 3))])
        poses.append(both[np.nanstd(_placed(board, both)[..., 2] - view.depth, axis=1).argmin()])
    return np.array(poses)


def check_square(board: Board, views: list[View], lens: Intrinsics) -> None:
    depths = np.array([view.depth for view in views])
    scale = np.nanmedian(depths / _placed(board, _poses(board, views, lens))[..., 2])
    if not abs(scale - 1) < _MOST_SCALE_ERROR:
        raise InputError(
            f"by the depth, a square is about {scale * board.square_m:.3f} m, not "
            f"{board.square_m:g}; measure one, and give --square in metres"
        )


def fit(board: Board, views: list[View], start: Rig) -> Rig:
    """By Gauss-Newton, with Cauchy's weights against bad corners and views that moved."""
    ir, depth = np.array([view.ir for view in views]), np.array([view.depth for view in views])
    color = np.array([view.ir * np.nan if view.color is None else view.color for view in views])
    poses, moves, count = _poses(board, views, start.ir), np.zeros(len(_SPREADS)), len(views)

    def misses(moves: NDArray, poses: NDArray) -> NDArray:
        rig, points = start.moved(moves * _SPREADS), _placed(board, poses)
        deeper = np.ma.masked_invalid(rig.lifted(ir, depth)[..., 2] - points[..., 2])
        shared = deeper.mean(axis=1, keepdims=True)
        parts = (
            (_project(rig.ir, points) - ir) / _IR_PIXELS,
            (rig.in_color(points) - color) / _COLOR_PIXELS,
            (deeper - shared).filled(0) / _DEPTH_M,
            shared.filled(0) / (_OWN_VIEW_M if start.decoded_with else _OTHERS_VIEW_M),
        )
        return np.nan_to_num(np.hstack([part.reshape(count, -1) for part in parts]))

    for round_ in range(30):
        now = misses(moves, poses)
        slopes = np.zeros((*now.shape, len(moves) + poses.size))
        for n, step in enumerate(1e-4 * np.eye(len(moves))):
            slopes[..., n] = (misses(moves + step, poses) - now) / 1e-4
        for n, step in enumerate(1e-6 * np.eye(6)):  # each pose moves only its own view
            own = len(moves) + 6 * np.arange(count) + n
            slopes[np.arange(count), :, own] = (misses(moves, poses + step) - now) / 1e-6
        weights = 1 / (1 + (now.ravel() / max(3, 100 / 2**round_)) ** 2)
        flat = slopes.reshape(now.size, -1)
        normal = (flat.T * weights) @ flat + np.diag([1.0] * len(moves) + [1e-3] * poses.size)
        pull = flat.T @ (weights * now.ravel()) + np.pad(moves, (0, poses.size))
        step = np.linalg.solve(normal, pull)
        moves, poses = moves - step[: len(moves)], poses - step[len(moves) :].reshape(-1, 6)
        if round_ > 6 and np.abs(step[: len(moves)]).max() < 0.003:
            break
    rig = start.moved(moves * _SPREADS)
    miss = np.median(np.linalg.norm(_project(rig.ir, _placed(board, poses)) - ir, axis=2))
    if not miss < _MOST_IR_PIXELS:
        raise InputError(f"no lens fits the views ({miss:.1f} pixels off); is the board flat?")
    return rig


def errors(board: Board, views: list[View], rig: Rig) -> tuple[float | None, float]:
    """Medians: from the IR corners at their depth to the colour corners, in colour pixels; and of
    the depth against the distance that the board's size gives, in metres."""
    lifted = np.array([rig.lifted(view.ir, view.depth) for view in views])
    pixels = [
        np.linalg.norm(rig.in_color(points) - view.color, axis=1)
        for view, points in zip(views, lifted, strict=True)
        if view.color is not None
    ]
    deeper = lifted[..., 2] - _placed(board, _poses(board, views, rig.ir))[..., 2]
    depth_m = float(np.median(np.abs(np.nanmean(deeper, axis=1))))
    return float(np.nanmedian(pixels)) if pixels else None, depth_m
