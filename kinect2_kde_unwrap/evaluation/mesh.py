"""Fuses depth images into a mesh with Open3D, like the paper's KinectFusion (its section 4.8)."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..extras import require
from ..sensor.calibration import Intrinsics

# The signed distance is truncated this far from a surface.
_TRUNCATION_VOXELS = 4.0
# The volume is stored in cubic blocks with this edge length, and starts with room for this many.
_BLOCK_VOXELS = 8
_INITIAL_BLOCKS = 20_000
# A surface is in the mesh if this many frames saw it.
_MIN_OBSERVATIONS = 3

# Open3D's volume weighs every pixel alike, so a pixel is left out if its deviation is over this
# many voxels. With small voxels that would leave out too much, so up to this it always stays.
_MAX_SIGMA_VOXELS = 1
_ALWAYS_FUSED_SIGMA_M = 0.03

# Frames are tracked against a keyframe, which is replaced after this many. That limits drift.
_KEYFRAME_EVERY = 8
# A frame is skipped if a smaller share of it has depth, or matches the keyframe.
_MIN_OVERLAP = 0.02
# The iterations of odometry at each level of the image pyramid, from coarse to fine.
_ODOMETRY_ITERATIONS = (12, 6, 3)
# Odometry does not match points whose depths differ by more than this.
_MAX_MATCH_DISTANCE_M = 0.2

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
    """Tracks rectified depth images by point-to-plane odometry, and fuses them in a TSDF volume."""

    def __init__(self, lens: Intrinsics, voxel_m: float, max_depth_m: float) -> None:
        self._open3d = open3d = require("open3d")
        open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
        self._matrix = open3d.core.Tensor(lens.matrix)
        self._limits = {"depth_scale": 1.0, "depth_max": max_depth_m}
        self._volume = open3d.t.geometry.VoxelBlockGrid(
            attr_names=("tsdf", "weight"),
            attr_dtypes=(open3d.core.float32, open3d.core.float32),
            attr_channels=((1,), (1,)),
            voxel_size=voxel_m,
            block_resolution=_BLOCK_VOXELS,
            block_count=_INITIAL_BLOCKS,
        )
        self._keyframe: tuple[object, NDArray] | None = None
        self.poses: list[NDArray] = []  # camera to first camera
        self.skipped = 0
        self._lens, self._voxel_m = lens, voxel_m
        self._views: list[tuple[NDArray, NDArray, NDArray]] = []
        self._view_step = self._colored = 1

    def add(
        self, depth: NDArray, color: NDArray | None = None, sigma: NDArray | None = None
    ) -> None:
        """Track and fuse rectified depth in metres. `color` is on its grid, black if unknown.

        `sigma` is the depth's standard deviation in metres. Imprecise pixels are left out.
        """
        if sigma is not None:
            is_precise = sigma < max(_MAX_SIGMA_VOXELS * self._voxel_m, _ALWAYS_FUSED_SIGMA_M)
            depth = np.where(is_precise, depth, np.nan)
        geometry = self._open3d.t.geometry
        image = geometry.Image(np.nan_to_num(depth).astype(np.float32))
        frame = geometry.RGBDImage(image, image)
        pose = self._track(frame) if np.isfinite(depth).mean() > _MIN_OVERLAP else None
        if pose is None:
            self.skipped += 1
            return
        if len(self.poses) % _KEYFRAME_EVERY == 0:
            self._keyframe = frame, pose
        self.poses.append(pose)
        if color is not None:
            self._keep_view(pose, depth, color)
        view = image, self._matrix, self._open3d.core.Tensor(np.linalg.inv(pose))
        options = {**self._limits, "trunc_voxel_multiplier": _TRUNCATION_VOXELS}
        blocks = self._volume.compute_unique_block_coordinates(*view, **options)
        self._volume.integrate(blocks, *view, **options)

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

    def _track(self, frame: object) -> NDArray | None:
        """Return the frame's 4 x 4 pose, or None if tracking fails."""
        if self._keyframe is None:
            return np.eye(4)
        odometry, (keyframe, key_pose) = self._open3d.t.pipelines.odometry, self._keyframe
        try:
            result = odometry.rgbd_odometry_multi_scale(
                frame,
                keyframe,
                self._matrix,
                self._open3d.core.Tensor(np.linalg.inv(key_pose) @ self.poses[-1]),
                **self._limits,
                criteria_list=[
                    odometry.OdometryConvergenceCriteria(n) for n in _ODOMETRY_ITERATIONS
                ],
                method=odometry.Method.PointToPlane,
                params=odometry.OdometryLossParams(depth_outlier_trunc=_MAX_MATCH_DISTANCE_M),
            )
        except RuntimeError:  # the system is singular: the scene has too little structure
            return None
        return key_pose @ result.transformation.numpy() if result.fitness > _MIN_OVERLAP else None

    def mesh(self) -> tuple[NDArray, NDArray]:
        """Return the vertices in metres, as (vertex, xyz), and the triangles as vertex indices."""
        if not self.poses:
            raise InputError("no frame has enough depth for a mesh")
        seen = min(_MIN_OBSERVATIONS, len(self.poses)) - 0.5
        mesh = self._volume.extract_triangle_mesh(weight_threshold=seen)
        return mesh.vertex.positions.numpy(), mesh.triangle.indices.numpy()


def surface_area(vertices: NDArray, triangles: NDArray) -> float:
    a, b, c = vertices[triangles].swapaxes(0, 1)
    return float(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2)
