"""Ground truth confirmed from other camera positions (the paper's section 4.2).

Multipath moves with the camera, so a wrong depth from one position is seldom where another sees a
surface too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..extras import require
from ..method.neighbours import shifted, square
from ..sensor.geometry import Camera

# From coarse to fine: the voxel that the clouds are thinned to. Matches may be three of them apart.
_VOXELS_M = (0.3, 0.12, 0.05)
_MIN_OVERLAP = 0.4
_SAME_SURFACE_M = 0.02


def _cloud(open3d: Any, points: NDArray, voxel_m: float) -> Any:
    vectors = open3d.utility.Vector3dVector(points[np.isfinite(points).all(axis=-1)])
    cloud = open3d.geometry.PointCloud(vectors).voxel_down_sample(voxel_m)
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(3 * voxel_m, 20))
    return cloud


def register(points: NDArray, other: NDArray) -> NDArray:
    """The 4 x 4 transform that takes `points` onto `other`, by point-to-plane ICP."""
    open3d = require("open3d")
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    icp, transform = open3d.pipelines.registration, np.eye(4)
    for voxel_m in _VOXELS_M:
        clouds = (_cloud(open3d, each, voxel_m) for each in (points, other))
        estimation = icp.TransformationEstimationPointToPlane(icp.HuberLoss(voxel_m / 4))
        result = icp.registration_icp(*clouds, 3 * voxel_m, transform, estimation)
        transform = result.transformation
    if result.fitness < _MIN_OVERLAP:
        raise InputError(
            f"only {result.fitness:.0%} of it lines up with the first recording; keep the camera "
            "within half a metre of that position, and facing the same way"
        )
    return np.array(transform)


def _compare(points: NDArray, depth: NDArray, camera: Camera) -> tuple[NDArray, NDArray]:
    """Which points, in another camera's frame, that camera confirms, and which it should have."""
    rectified = camera.rectify(depth, np.nan)
    around = np.array([shifted(rectified, dy, dx) for dy, dx in square(1)])
    z = np.nan_to_num(points[..., 2], nan=-1)
    pixels = np.rint(np.nan_to_num(points / np.abs(z)[..., None]) @ camera.lens.matrix[:2].T)
    column, row = np.moveaxis(pixels.clip(-1, 1e4).astype(int), -1, 0)
    at = row.clip(1, len(depth) - 2), column.clip(1, depth.shape[1] - 2)
    in_view = (z > 0) & (at[0] == row) & (at[1] == column)
    nearest, farthest = np.fmin.reduce(around)[at], np.fmax.reduce(around)[at]
    margin = _SAME_SURFACE_M * (1 + z / 10)
    # Between two neighbours is on their surface, unless they are an edge apart.
    on_slope = (z > nearest) & (z < farthest) & (farthest - nearest < 0.1 * z)
    close = (np.abs(around[:, at[0], at[1]] - z) < margin).any(axis=0)
    hidden = farthest < z - np.maximum(1.0, 0.3 * z)
    return in_view & (close | on_slope), in_view & ~hidden


def confirmed(
    depth: NDArray, camera: Camera, others: Sequence[tuple[NDArray, Camera, NDArray]]
) -> NDArray[np.float32]:
    """`depth` where all others that look there see it. Each has the transform to its frame."""
    points = camera.points(depth)
    agreeing, looking = np.zeros((2, *depth.shape))
    for other, other_camera, transform in others:
        moved = points @ transform[:3, :3].T + transform[:3, 3]
        agrees, looks = _compare(moved, other, other_camera)
        agreeing, looking = agreeing + agrees, looking + looks
    kept = (agreeing >= min(2, len(others))) & (agreeing >= looking)
    return np.where(kept, depth, np.nan).astype(np.float32)
