"""The indirect light of a traced view: smoothed, cached on disk, and reused for nearby poses."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from ..method.neighbours import shifted, square
from ..sensor.geometry import distort
from .render import Surfaces, delay
from .rooms import Room
from .scenes import Pose
from .tracer import Grid, Tracer

# A point takes the indirect light of a traced pixel only if their depths are this close.
_SAME_SURFACE_M = 0.5
# Two pixels are on one plane if their normals have this cosine, and they lie this close to it.
_MIN_NORMAL_COSINE = 0.9
_MAX_PLANE_DISTANCE_M = 0.02
# The distances to the neighbours in each pass of smoothing. Matte light varies slowly.
_NARROW_STEPS_PX = (1,)
_WIDE_STEPS_PX = (1, 2, 4)
# A position stays this far inside the image, so that the next row and column exist.
_EDGE_MARGIN_PX = 1.001
# The number of hexadecimal digits in the name of a cache file.
_NAME_DIGITS = 24


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home, "kinect2_kde_unwrap/traced")


def _cached(key: object, make: Callable[[], NDArray]) -> NDArray:
    """Load the result for `key`, or make and save it. A change to the tracer's source voids it."""
    digest = hashlib.sha256(repr(key).encode())
    for source in ("tracer.py", "indirect.py"):
        digest.update(Path(__file__).with_name(source).read_bytes())
    path = cache_folder() / f"{digest.hexdigest()[:_NAME_DIGITS]}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(path) as stored:
        return stored["phasors"]
    phasors = make()
    with suppress(OSError):  # a read-only home only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, phasors=phasors)
        partial.replace(path)
    return phasors


def _smooth(phasors: NDArray, hit: Surfaces, rays: NDArray, steps: tuple[int, ...]) -> NDArray:
    """Reduce the tracer's sampling noise, by averaging among pixels of the same plane."""
    points = np.moveaxis(rays * np.nan_to_num(hit.depth, posinf=0)[..., None], -1, 0)
    normals = np.moveaxis(hit.normal, -1, 0)
    for step in steps:
        total, count = phasors.copy(), np.ones(hit.depth.shape, np.float32)
        for dy, dx in ((step * dy, step * dx) for dy, dx in square(1) if dy or dx):
            same_plane = (normals * shifted(normals, dy, dx)).sum(axis=0) > _MIN_NORMAL_COSINE
            off_plane = (normals * (shifted(points, dy, dx) - points)).sum(axis=0)
            same_plane &= np.abs(off_plane) < _MAX_PLANE_DISTANCE_M
            total += same_plane * shifted(phasors, dy, dx)
            count += same_plane
        phasors = total / count
    return phasors


@dataclass(frozen=True, eq=False)
class IndirectLight:
    """`phasors` is (frequency, row, column), with phases relative to the direct light's."""

    camera: Pose
    grid: Grid
    hit: Surfaces
    phasors: NDArray

    @classmethod
    def of(
        cls, room: Room, tracer: Tracer, camera: Pose, grid: Grid, paths: int
    ) -> "IndirectLight":
        hit = tracer.cast(camera, grid.rays)

        def trace() -> NDArray:
            matte, glossy = tracer.indirect(camera, grid, paths).astype(np.complex64)
            if grid.stride > 1:
                return _smooth(matte, hit, grid.rays, _NARROW_STEPS_PX) + glossy
            # A mirror image keeps its own phase, whatever the range of the floor that shows it.
            path_m = 2 * np.nan_to_num(hit.depth, posinf=0) * np.linalg.norm(grid.rays, axis=2)
            direct = delay(path_m)
            glossy = _smooth(glossy * direct, hit, grid.rays, _NARROW_STEPS_PX) / direct
            return _smooth(matte, hit, grid.rays, _WIDE_STEPS_PX) + glossy

        return cls(camera, grid, hit, _cached((room, camera, grid.lens, grid.stride, paths), trace))

    def at(self, camera: Pose, points: NDArray) -> NDArray:
        """Look up the light for points in a nearby camera's frame. Unseen points get none."""
        rotation = (self.camera.rotation.T @ camera.rotation).astype(np.float32)
        shift = self.camera.rotation.T @ np.subtract(camera.position, self.camera.position)
        x, y, z = np.moveaxis(points @ rotation.T + shift.astype(np.float32), -1, 0)
        lens, (height, width) = self.grid.lens, self.hit.depth.shape
        u, v = distort(lens, x / z, y / z)
        column = np.clip(u * lens.fx + lens.cx, 0, width - _EDGE_MARGIN_PX)
        row = np.clip(v * lens.fy + lens.cy, 0, height - _EDGE_MARGIN_PX)
        # Of the four surrounding pixels, take the one that is nearest in depth.
        upper_left = row.astype(int) * width + column.astype(int)
        around = upper_left + np.reshape([0, 1, width, width + 1], (-1, 1, 1))
        gaps = np.abs(self.hit.depth.ravel()[around] - z)
        nearest = np.take_along_axis(around, gaps.argmin(axis=0)[None], 0)[0]
        flat = self.phasors.reshape(len(self.phasors), -1)
        return flat[:, nearest] * (gaps.min(axis=0) < _SAME_SURFACE_M)
