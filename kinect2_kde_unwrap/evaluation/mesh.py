"""Fuses depth images into a mesh with Open3D, like the paper's KinectFusion (its section 4.8)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..color.calibration import pinhole_rays
from ..errors import InputError
from ..extras import require
from ..sensor.calibration import Intrinsics
from .tracking import Problem, Tracker

# The signed distance is truncated this far from a surface.
_TRUNCATION_VOXELS = 4.0
# The volume is stored in cubic blocks with this edge length, and starts with room for this many.
_BLOCK_VOXELS = 8
_INITIAL_BLOCKS = 20_000
# Open3D finds a frame's blocks from these pixels, and fails if none of them has depth.
_ALLOCATION_GRID = np.s_[::4, ::4]
# A surface is in the mesh if this many frames saw it.
_MIN_OBSERVATIONS = 3

# Open3D's volume weighs every pixel alike, so a pixel is left out if its deviation is over this
# many voxels. With small voxels that would leave out too much, so up to this it always stays.
_MAX_SIGMA_VOXELS = 1
_ALWAYS_FUSED_SIGMA_M = 0.03

# At most this many views are kept for colouring, which bounds the memory.
_MAX_VIEWS = 64
# Each vertex starts as this grey with a negligible weight, so that unseen vertices stay grey.
_UNSEEN_GREY = 128
_UNSEEN_WEIGHT = 1e-6
# A view sees a vertex if its depth there is within this distance.
_VISIBLE_VOXELS = 2
# Nearer views weigh more, down to this depth.
_FULL_WEIGHT_DEPTH_M = 0.5
# Guards the projection of vertices behind the camera.
_MIN_DEPTH_M = 1e-3


class Fusion:
    """Tracks rectified depth images, and fuses them in a TSDF volume.

    `crop` is a box in the mesh's frame, as its lowest x y z and then its highest, in metres. Depth
    outside it is neither tracked nor fused.
    """

    def __init__(
        self,
        lens: Intrinsics,
        voxel_m: float,
        max_depth_m: float,
        crop: Sequence[float] | None = None,
    ) -> None:
        self._open3d = open3d = require("open3d")
        open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
        self._matrix = open3d.core.Tensor(lens.matrix)
        self._limits = {"depth_scale": 1.0, "depth_max": float(max_depth_m)}
        self._volume = open3d.t.geometry.VoxelBlockGrid(
            attr_names=("tsdf", "weight"),
            attr_dtypes=(open3d.core.float32, open3d.core.float32),
            attr_channels=((1,), (1,)),
            voxel_size=voxel_m,
            block_resolution=_BLOCK_VOXELS,
            block_count=_INITIAL_BLOCKS,
        )
        orbit = np.reshape(crop, (2, 3)) if crop and crop[2] > 0 else None  # a box ahead
        self._tracker, self._crop = Tracker(lens, orbit), crop
        self.poses: list[NDArray] = []  # camera to mesh
        self.skipped = 0
        self._lens, self._voxel_m = lens, voxel_m
        self._views: list[tuple[NDArray, NDArray, NDArray]] = []
        self._view_step = self._colored = 1

    def add(
        self,
        depth: NDArray,
        color: NDArray | None = None,
        sigma: NDArray | None = None,
        pose: NDArray | None = None,
    ) -> Problem | None:
        """Fuse rectified depth in metres, and return what is wrong with the frame, if anything.

        `color` is on the depth's grid, black if unknown. `sigma` is its standard deviation in
        metres; imprecise pixels are left out. Without a 4 x 4 `pose`, the frame is tracked.
        """
        if sigma is not None:
            is_precise = sigma < max(_MAX_SIGMA_VOXELS * self._voxel_m, _ALWAYS_FUSED_SIGMA_M)
            depth = np.where(is_precise, depth, np.nan)
        problem = None
        if pose is None:
            pose, problem = self._tracker.track(self._cropped(depth, self._tracker.pose))
        if pose is not None:
            depth = self._cropped(depth, pose)
        if pose is None or not (depth[_ALLOCATION_GRID] < self._limits["depth_max"]).any():
            self.skipped += 1
            return problem if pose is None else Problem.EMPTY
        image = self._open3d.t.geometry.Image(np.nan_to_num(depth).astype(np.float32))
        self.poses.append(pose)
        if color is not None:
            self._keep_view(pose, depth, color)
        view = image, self._matrix, self._open3d.core.Tensor(np.linalg.inv(pose))
        options = {**self._limits, "trunc_voxel_multiplier": _TRUNCATION_VOXELS}
        blocks = self._volume.compute_unique_block_coordinates(*view, **options)
        self._volume.integrate(blocks, *view, **options)
        return problem

    def _cropped(self, depth: NDArray, pose: NDArray) -> NDArray:
        if self._crop is None:
            return depth
        points = (pinhole_rays(self._lens, *depth.shape) * depth).T @ pose[:3, :3].T + pose[:3, 3]
        inside = ((points >= self._crop[:3]) & (points <= self._crop[3:])).all(axis=-1)
        return np.where(inside.T, depth, np.nan)

    def _keep_view(self, pose: NDArray, depth: NDArray, color: NDArray) -> None:
        """Keep views spread evenly over the path. When there are too many, drop every second."""
        if (self._colored - 1) % self._view_step == 0:
            self._views.append((pose, depth, color))
        self._colored += 1
        if len(self._views) > _MAX_VIEWS:
            self._views, self._view_step = self._views[::2], 2 * self._view_step

    def colors(self, vertices: NDArray) -> NDArray[np.uint8] | None:
        """Return each vertex's mean RGB over the views that saw it, or None without colour."""
        if not self._views:
            return None
        total = np.full(vertices.shape, _UNSEEN_GREY * _UNSEEN_WEIGHT)
        weights = np.full((len(vertices), 1), _UNSEEN_WEIGHT)
        for pose, depth, color in self._views:
            points = (vertices - pose[:3, 3]) @ pose[:3, :3]
            z = np.maximum(points[:, 2], _MIN_DEPTH_M)
            column, row = np.rint(self._lens.matrix[:2] @ (points / z[:, None]).T).astype(int)
            at = row.clip(0, len(depth) - 1), column.clip(0, depth.shape[1] - 1)
            seen = (at[0] == row) & (at[1] == column) & color[at].any(axis=1)
            seen &= np.abs(depth[at] - z) < _VISIBLE_VOXELS * self._voxel_m
            weight = (seen / np.maximum(z, _FULL_WEIGHT_DEPTH_M) ** 2)[:, None]
            total, weights = total + weight * color[at], weights + weight
        return np.rint(total / weights).astype(np.uint8)

    def mesh(self) -> tuple[NDArray, NDArray]:
        """Return the vertices in metres, as (vertex, xyz), and the triangles as vertex indices."""
        if not self.poses:
            where = "" if self._crop is None else " in the crop box"
            raise InputError(f"no frame has a pose and enough depth{where} for a mesh")
        seen = min(_MIN_OBSERVATIONS, len(self.poses)) - 0.5
        mesh = self._volume.extract_triangle_mesh(weight_threshold=seen)
        return mesh.vertex.positions.numpy(), mesh.triangle.indices.numpy()


def surface_area(vertices: NDArray, triangles: NDArray) -> float:
    a, b, c = vertices[triangles].swapaxes(0, 1)
    return float(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2)
