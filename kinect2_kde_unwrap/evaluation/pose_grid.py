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

# ICP runs from coarse to fine, on clouds that are thinned to these voxel sizes.
_VOXELS_M = (0.3, 0.12, 0.05)
# Matches, and the neighbours that a normal is estimated from, may be this far away.
_SEARCH_VOXELS = 3
_MAX_NORMAL_NEIGHBOURS = 20
# Errors above this count linearly in the Huber loss.
_HUBER_VOXELS = 0.25
# The registration is refused if a smaller share of the points has a match.
_MIN_OVERLAP = 0.4

# Two depths are on the same surface within this distance, which doubles at the depth below.
_SAME_SURFACE_M = 0.02
_DOUBLING_DEPTH_M = 10
# Neighbouring depths that differ by this share lie across an edge.
_EDGE_SHARE = 0.1
# A point is hidden by a surface that is nearer by both this distance and this share of its depth.
_HIDDEN_M = 1.0
_HIDDEN_SHARE = 0.3
# A point needs confirmation from this many other positions, if there are that many.
_MIN_CONFIRMATIONS = 2
# Pixel coordinates are limited to this, so that they convert to integers safely.
_MAX_COORDINATE_PX = 1e4


def _cloud(open3d: Any, points: NDArray, voxel_m: float) -> Any:
    vectors = open3d.utility.Vector3dVector(points[np.isfinite(points).all(axis=-1)])
    cloud = open3d.geometry.PointCloud(vectors).voxel_down_sample(voxel_m)
    cloud.estimate_normals(
        open3d.geometry.KDTreeSearchParamHybrid(_SEARCH_VOXELS * voxel_m, _MAX_NORMAL_NEIGHBOURS)
    )
    return cloud


def register(points: NDArray, other: NDArray) -> NDArray:
    """Return the 4 x 4 transform that takes `points` onto `other`, by point-to-plane ICP."""
    open3d = require("open3d")
    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    icp, transform = open3d.pipelines.registration, np.eye(4)
    for voxel_m in _VOXELS_M:
        clouds = (_cloud(open3d, each, voxel_m) for each in (points, other))
        estimation = icp.TransformationEstimationPointToPlane(
            icp.HuberLoss(_HUBER_VOXELS * voxel_m)
        )
        result = icp.registration_icp(*clouds, _SEARCH_VOXELS * voxel_m, transform, estimation)
        transform = result.transformation
    if result.fitness < _MIN_OVERLAP:
        raise InputError(
            f"only {result.fitness:.0%} of it lines up with the first recording; keep the camera "
            "within half a metre of that position, and facing the same way"
        )
    return np.array(transform)


def _compare(points: NDArray, depth: NDArray, camera: Camera) -> tuple[NDArray, NDArray]:
    """Return two masks: the points that another camera confirms, and those that it should see.

    `points` is (row, column, xyz) in that camera's frame, and `depth` is its unrectified depth.
    """
    rectified = camera.rectify(depth, np.nan)
    around = np.array([shifted(rectified, dy, dx) for dy, dx in square(1)])
    z = np.nan_to_num(points[..., 2], nan=-1)
    pixels = np.rint(np.nan_to_num(points / np.abs(z)[..., None]) @ camera.lens.matrix[:2].T)
    column, row = np.moveaxis(pixels.clip(-1, _MAX_COORDINATE_PX).astype(int), -1, 0)
    at = row.clip(1, len(depth) - 2), column.clip(1, depth.shape[1] - 2)
    in_view = (z > 0) & (at[0] == row) & (at[1] == column)
    nearest, farthest = np.fmin.reduce(around)[at], np.fmax.reduce(around)[at]
    margin = _SAME_SURFACE_M * (1 + z / _DOUBLING_DEPTH_M)
    # A depth between those of the neighbours is on their surface, unless they lie across an edge.
    on_slope = (z > nearest) & (z < farthest) & (farthest - nearest < _EDGE_SHARE * z)
    close = (np.abs(around[:, at[0], at[1]] - z) < margin).any(axis=0)
    hidden = farthest < z - np.maximum(_HIDDEN_M, _HIDDEN_SHARE * z)
    return in_view & (close | on_slope), in_view & ~hidden


def confirmed(
    depth: NDArray, camera: Camera, others: Sequence[tuple[NDArray, Camera, NDArray]]
) -> NDArray[np.float32]:
    """Keep `depth` only where every other position that should see the point confirms it.

    Each of `others` is a depth image, its camera, and the transform into that camera's frame.
    """
    points = camera.points(depth)
    agreeing, looking = np.zeros((2, *depth.shape))
    for other, other_camera, transform in others:
        moved = points @ transform[:3, :3].T + transform[:3, 3]
        agrees, looks = _compare(moved, other, other_camera)
        agreeing, looking = agreeing + agrees, looking + looks
    kept = (agreeing >= min(_MIN_CONFIRMATIONS, len(others))) & (agreeing >= looking)
    return np.where(kept, depth, np.nan).astype(np.float32)
