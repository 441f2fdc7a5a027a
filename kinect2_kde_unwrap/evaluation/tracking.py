"""Tracks a depth camera by point-to-plane ICP against keyframes, and checks every pose."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..sensor.calibration import Intrinsics
from ..sensor.geometry import small_rotation

# Depth is averaged over square blocks of this size, which saves time and steadies the normals.
_BLOCK_PX = 4
# A block has a normal only if the surface bends there by less than this share of its depth.
_MAX_BEND = 0.01
# A pose needs at least this many matched blocks, which is 1% of the image.
_MIN_MATCHES = 130
# In each iteration, points are matched up to this distance from the keyframe's surface.
_MATCH_DISTANCES_M = (0.2, 0.2, 0.1, 0.1, 0.05, 0.05, 0.03, 0.03)
# Matched normals have at least this cosine, which is 37 degrees.
_MIN_NORMAL_COSINE = 0.8
# A motion of a metre or a radian is open if it moves the surfaces less, in mean square metres.
_MIN_STIFFNESS = 0.002
# A point agrees with a keyframe within this distance, plus this share of its depth.
_AGREEMENT_M = 0.02
_AGREEMENT_SHARE = 0.01
# A frame is lost if a smaller share of the points that the keyframe also saw agrees with it...
_MIN_AGREEMENT = 0.85
# ...or if the keyframe saw a smaller share of its points.
_MIN_OVERLAP = 0.3
# A frame becomes a keyframe if the last one saw a smaller share of its points, or agrees with less.
_KEYFRAME_OVERLAP = 0.75
_KEYFRAME_AGREEMENT = 0.97
# A lost frame is also tried against this many of the keyframes that look most like it.
_RECOVERY_KEYFRAMES = 2
# This share must agree then, since one corner of a room looks much like another.
_MIN_RECOVERY_AGREEMENT = 0.95
# For the same reason, the camera must have turned less than this per frame since it was lost.
_MAX_TURN_RAD = 0.25
# An earlier keyframe shows the same view within this distance, and this cosine (32 degrees).
_REVISIT_M = 0.5
_REVISIT_COSINE = 0.85
# The path has slipped if a smaller share agrees with it. Occlusion accounts for some of the rest.
_MIN_REVISIT_AGREEMENT = 0.7


class Problem(Enum):
    """What is wrong with a frame. The value completes "frames 3-5 ..."."""

    EMPTY = "have too little depth, and are left out"
    LOST = "could not be tracked, and are left out; move more slowly"
    SLIPPED = "contradict an earlier view, and are left out: the path has slipped"
    UNSURE = "show too little structure to track, so the mesh may have slipped from there on"
    NO_POSE = "have no pose in the file, and are left out"


class _Surface(NamedTuple):
    points: NDArray  # (row, column, xyz) in the camera's frame
    normals: NDArray  # likewise; NaN where the surface is unknown or not smooth


class _Keyframe(NamedTuple):
    surface: _Surface
    pose: NDArray


class _Match(NamedTuple):
    pose: NDArray
    overlap: float
    agreement: float
    is_determined: bool

    @property
    def is_good(self) -> bool:
        return self.overlap > _MIN_OVERLAP and self.agreement > _MIN_AGREEMENT


class Tracker:
    """Poses are 4 x 4, and take points from the camera's frame to the first camera's.

    Where the surfaces leave a motion open, the camera is taken to turn about itself. With `orbit`,
    a box ahead of it as (lowest and highest, xyz), it is taken to circle that.
    """

    def __init__(self, lens: Intrinsics, orbit: NDArray | None = None) -> None:
        self._orbit = orbit
        self._focal = np.array([lens.fx, lens.fy]) / _BLOCK_PX
        self._centre = (np.array([lens.cx, lens.cy]) + 0.5) / _BLOCK_PX - 0.5
        self._keyframes: list[_Keyframe] = []
        self._frames_since_pose = 0
        self._current = 0  # the keyframe in use
        self._motion = np.eye(4)  # from frame to frame, which is expected to go on
        self.pose = np.eye(4)  # the last that was found

    def track(self, depth: NDArray) -> tuple[NDArray | None, Problem | None]:
        """Return the pose of rectified depth in metres, or None if it must not be fused."""
        self._frames_since_pose += 1
        surface = self._surface(depth)
        valid = np.isfinite(surface.normals[..., 0])
        if valid.sum() < _MIN_MATCHES:
            return None, Problem.EMPTY
        if not self._keyframes:
            self._keyframes.append(_Keyframe(surface, self.pose))
            return self.pose, None
        cloud = _Surface(surface.points[valid], surface.normals[valid])
        match = self._align(cloud, self._keyframes[self._current], self.pose @ self._motion)
        if not match.is_good:
            match = self._align(cloud, self._keyframes[self._current], self.pose)
        self._motion = np.linalg.inv(self.pose) @ match.pose if match.is_good else np.eye(4)
        if not (found := match if match.is_good else self._recover(surface, cloud)):
            return None, Problem.LOST
        self.pose, self._frames_since_pose = found.pose, 0
        has_slipped = self._contradicts_first_visit(cloud)
        if found.overlap < _KEYFRAME_OVERLAP or found.agreement < _KEYFRAME_AGREEMENT:
            self._current = len(self._keyframes)
            self._keyframes.append(_Keyframe(surface, self.pose))
        if has_slipped:
            return None, Problem.SLIPPED
        return self.pose, None if found.is_determined else Problem.UNSURE

    def _surface(self, depth: NDArray) -> _Surface:
        z = depth.reshape(len(depth) // _BLOCK_PX, _BLOCK_PX, -1, _BLOCK_PX).mean(axis=(1, 3))
        pixels = np.stack(np.meshgrid(np.arange(z.shape[1]), np.arange(len(z))), axis=-1)
        points = np.dstack([(pixels - self._centre) / self._focal * z[..., None], z])
        padded = np.pad(points, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
        pairs = (padded[1:-1, 2:], padded[1:-1, :-2]), (padded[2:, 1:-1], padded[:-2, 1:-1])
        normals = np.cross(*(after - before for after, before in pairs))
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        for after, before in pairs:
            normals[~(np.abs(z / after[..., 2] + z / before[..., 2] - 2) < _MAX_BEND)] = np.nan
        return _Surface(points.astype(np.float32), normals.astype(np.float32))

    def _pairs(self, cloud: _Surface, key: _Surface, motion: NDArray) -> tuple[NDArray, ...]:
        """Move points into a keyframe, and keep those that fall on its surface.

        Returns them, the surface's normals, their distances from it, and the normals' cosines.
        """
        points = cloud.points @ motion[:3, :3].T + motion[:3, 3]
        with np.errstate(divide="ignore", invalid="ignore"):
            pixels = np.rint(points[:, :2] / points[:, 2:] * self._focal + self._centre)
        height, width, _ = key.points.shape
        x, y = pixels.T
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height) & (points[:, 2] > 0)
        at = np.where(inside, y * width + x, 0).astype(int)  # the border has no normals
        seen = np.flatnonzero(np.isfinite(key.normals.reshape(-1, 3)[at, 0]))
        targets, normals = (each.reshape(-1, 3)[at[seen]] for each in key)
        distances = np.einsum("ij,ij->i", points[seen] - targets, normals)
        cosines = np.einsum("ij,ij->i", cloud.normals[seen] @ motion[:3, :3].T, normals)
        return points[seen], normals, distances, cosines

    def _compare(self, cloud: _Surface, key: _Keyframe, pose: NDArray) -> tuple[float, float]:
        """Return the share of the points that the keyframe saw, and of those that agree."""
        points, _, distances, _ = self._pairs(cloud, key.surface, np.linalg.inv(key.pose) @ pose)
        agreeing = np.abs(distances) < _AGREEMENT_M + _AGREEMENT_SHARE * points[:, 2]
        return len(points) / len(cloud.points), agreeing.sum() / max(len(points), 1)

    def _align(self, cloud: _Surface, key: _Keyframe, start: NDArray) -> _Match:
        """Refine a pose. It does not move in directions that the surfaces leave open."""
        motion = np.linalg.inv(key.pose) @ start
        for limit_m in _MATCH_DISTANCES_M:
            points, normals, distances, cosines = self._pairs(cloud, key.surface, motion)
            near = (np.abs(distances) < limit_m) & (cosines > _MIN_NORMAL_COSINE)
            if near.sum() < _MIN_MATCHES:
                return _Match(start, 0.0, 0.0, False)
            points, normals, distances = points[near], normals[near], distances[near]
            pivot, lever_m = motion[:3, 3], 1.0
            if self._orbit is not None:
                pivot = (self._orbit.mean(axis=0) - key.pose[:3, 3]) @ key.pose[:3, :3]
                lever_m = np.sqrt(points.var(axis=0).sum())
            rows = np.hstack([np.cross(points - pivot, normals) / lever_m, normals])
            stiffness, directions = np.linalg.eigh(rows.T @ rows / len(rows))
            firm = stiffness > _MIN_STIFFNESS
            forces = distances @ rows @ directions[:, firm] / len(rows)
            turn, shift = np.split(-directions[:, firm] @ (forces / stiffness[firm]), 2)
            step = np.eye(4)
            step[:3, :3] = small_rotation(turn / lever_m)
            step[:3, 3] = pivot + shift - step[:3, :3] @ pivot
            motion = step @ motion
        pose = key.pose @ motion
        return _Match(pose, *self._compare(cloud, key, pose), bool(firm.all()))

    def _recover(self, surface: _Surface, cloud: _Surface) -> _Match | None:
        """Look for the frame near the keyframes that look most like it."""
        depth = np.nan_to_num(surface.points[..., 2])
        differences = [
            np.abs(np.nan_to_num(key.surface.points[..., 2]) - depth).mean()
            for key in self._keyframes
        ]
        for index in np.argsort(differences)[:_RECOVERY_KEYFRAMES]:
            match = self._align(cloud, self._keyframes[index], self._keyframes[index].pose)
            cosine = (np.trace(self.pose[:3, :3].T @ match.pose[:3, :3]) - 1) / 2
            is_near = np.arccos(cosine.clip(-1, 1)) < _MAX_TURN_RAD * self._frames_since_pose
            is_sure = match.is_determined and match.agreement > _MIN_RECOVERY_AGREEMENT
            if match.is_good and is_near and is_sure:
                self._current = int(index)
                return match
        return None

    def _contradicts_first_visit(self, cloud: _Surface) -> bool:
        for key in self._keyframes[: self._current]:
            is_near = np.linalg.norm(key.pose[:3, 3] - self.pose[:3, 3]) < _REVISIT_M
            if is_near and key.pose[:3, 2] @ self.pose[:3, 2] > _REVISIT_COSINE:
                overlap, agreement = self._compare(cloud, key, self.pose)
                return overlap > _MIN_OVERLAP and agreement < _MIN_REVISIT_AGREEMENT
        return False
