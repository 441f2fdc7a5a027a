"""A traced view's indirect light: smoothed along surfaces, cached, and seen from nearby poses."""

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

_SAME_SURFACE_M = 0.5


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home, "kinect2_kde_unwrap/traced")


def _cached(key: object, make: Callable[[], NDArray]) -> NDArray:
    digest = hashlib.sha256(repr(key).encode())
    for source in ("tracer.py", "indirect.py"):
        digest.update(Path(__file__).with_name(source).read_bytes())
    path = cache_folder() / f"{digest.hexdigest()[:24]}.npz"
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
    """Averages out the tracer's own noise, among pixels of one plane."""
    points = np.moveaxis(rays * np.nan_to_num(hit.depth, posinf=0)[..., None], -1, 0)
    normals = np.moveaxis(hit.normal, -1, 0)
    for step in steps:
        total, count = phasors.copy(), np.ones(hit.depth.shape, np.float32)
        for dy, dx in ((step * dy, step * dx) for dy, dx in square(1) if dy or dx):
            alike = (normals * shifted(normals, dy, dx)).sum(axis=0) > 0.9
            alike &= np.abs((normals * (shifted(points, dy, dx) - points)).sum(axis=0)) < 0.02
            total += alike * shifted(phasors, dy, dx)
            count += alike
        phasors = total / count
    return phasors


@dataclass(frozen=True, eq=False)
class IndirectLight:
    """`phasors` are (frequency, row, column), with the direct light's delay taken out."""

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
                return _smooth(matte, hit, grid.rays, (1,)) + glossy
            # A mirror image keeps its own phase, whatever the range of the floor that shows it.
            direct = delay(
                2 * np.nan_to_num(hit.depth, posinf=0) * np.linalg.norm(grid.rays, axis=2)
            )
            glossy = _smooth(glossy * direct, hit, grid.rays, (1,)) / direct
            return _smooth(matte, hit, grid.rays, (1, 2, 4)) + glossy

        return cls(camera, grid, hit, _cached((room, camera, grid.lens, grid.stride, paths), trace))

    def at(self, camera: Pose, points: NDArray) -> NDArray:
        """For points in a nearby camera's frame. What this view did not see gets none."""
        turn = (self.camera.rotation.T @ camera.rotation).astype(np.float32)
        shift = self.camera.rotation.T @ np.subtract(camera.position, self.camera.position)
        x, y, z = np.moveaxis(points @ turn.T + shift.astype(np.float32), -1, 0)
        lens, (height, width) = self.grid.lens, self.hit.depth.shape
        u, v = distort(lens, x / z, y / z)
        column = np.clip(u * lens.fx + lens.cx, 0, width - 1.001)
        row = np.clip(v * lens.fy + lens.cy, 0, height - 1.001)
        # Of the four pixels around it, the one that is nearest in depth.
        around = (row.astype(int) * width + column.astype(int)) + np.reshape(
            [0, 1, width, width + 1], (4, 1, 1)
        )
        misses = np.abs(self.hit.depth.ravel()[around] - z)
        nearest = np.take_along_axis(around, misses.argmin(axis=0)[None], 0)[0]
        return self.phasors.reshape(3, -1)[:, nearest] * (misses.min(axis=0) < _SAME_SURFACE_M)
