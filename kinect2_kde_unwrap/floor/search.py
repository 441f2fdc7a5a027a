"""The search for the floor in one frame. It keeps nothing from the frames before."""

import math
from functools import cached_property
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .plane import Floor
from .reference import PLANE_HEIGHT, TRIANGLES

# The pixels that are searched: about 1,700, with more rows than columns since a floor is
# foreshortened.
THINNED = np.s_[..., 3::8, 8::16]
# Farther points are too noisy, and bent too much by multipath, to improve a fit.
MAX_DEPTH_M = 5.0
# The mounts that are searched without hints.
HEIGHT_RANGE_M = (0.12, 2.1)
PITCH_RANGE_RAD = (-0.3, 1.0)
# How far the floor may differ from each `mount_` setting.
HEIGHT_SLACK_M = 0.12
PITCH_SLACK_RAD = 0.2
ROLL_SLACK_RAD = 0.7
# How many planes are scored, and how many of the best are then fitted. More cost only time.
_SCORED_PLANES = 96
_FITTED_PLANES = 4
# Every n-th proposed plane stands for the surfaces of the scene.
_NORMAL_STRIDE = 4


class FloorSearch:
    """One frame's thinned points, and the floor among them.

    `grid` has the shape (3, rows, columns), in metres, with NaN where there is no point.
    `functions` is the module `reference` or `kernels`.
    """

    def __init__(self, grid: NDArray, settings: Settings, functions: ModuleType) -> None:
        self.grid, self._settings, self._functions = grid, settings, functions
        self.points = grid.reshape(3, -1).compress(grid[2].ravel() < MAX_DEPTH_M, axis=1)

    def refine(self, floor: Floor) -> Floor | None:
        """The best plane through the points near `floor`; None if they are too few."""
        return self._fit(floor, self._steepest_first(floor.down))

    @cached_property
    def best(self) -> Floor | None:
        """The plane that is most likely the floor, if any suits the mount."""
        proposed = np.empty((4, len(TRIANGLES) * self.grid[0].size))
        proposed = proposed[:, : self._functions.propose_planes(self.grid, proposed)]
        possible = np.flatnonzero(_suits_mount(proposed, self._settings))
        if not possible.size:
            return None
        count = min(possible.size, _SCORED_PLANES)
        planes = proposed.T[possible[np.arange(count) * (possible.size - 1) // max(count - 1, 1)]]
        points = self._steepest_first(np.sort(planes[:, :3], axis=0)[count // 2])
        normals = proposed[:3, ::_NORMAL_STRIDE].copy()

        best = planes[np.argsort(self._scores(planes, points, normals))[-_FITTED_PLANES:]]
        fits = (self._fit(Floor(plane[:3], plane[PLANE_HEIGHT]), points) for plane in best)
        floors = [floor for floor in fits if floor]
        if not floors:
            return None
        planes = np.array([[*floor.down, floor.height_m] for floor in floors])
        scores = self._scores(planes, points, normals) * _suits_mount(planes.T, self._settings)
        return floors[int(scores.argmax())] if scores.max() > 0 else None

    def _steepest_first(self, down: NDArray) -> NDArray:
        lengths = np.sqrt(np.einsum("ij,ij->j", self.points, self.points))
        order = np.argsort(-(down @ self.points) / lengths)
        return np.ascontiguousarray(self.points.take(order, axis=1), np.float64)

    def _scores(self, planes: NDArray, points: NDArray, normals: NDArray) -> NDArray:
        scores = np.empty(len(planes))
        self._functions.score_planes(points, normals, np.ascontiguousarray(planes), scores)
        return scores

    def _fit(self, start: Floor, points: NDArray) -> Floor | None:
        plane = start.down / start.height_m
        count = self._functions.fit_plane(points, plane)
        height_m = float(plane @ plane) ** -0.5
        return Floor(plane * height_m, height_m, count) if count else None


def _suits_mount(planes: NDArray, settings: Settings) -> NDArray:
    """Which of the planes, of shape (4, n), agree with the hints or else with a usual mount."""
    pitch, roll = np.arcsin(planes[2].clip(-1, 1)), np.arctan2(planes[0], planes[1])
    suits = np.cos(roll - settings.mount_roll) > math.cos(ROLL_SLACK_RAD)
    for value, hint, slack, (low, high) in (
        (planes[PLANE_HEIGHT], settings.mount_height, HEIGHT_SLACK_M, HEIGHT_RANGE_M),
        (pitch, settings.mount_pitch, PITCH_SLACK_RAD, PITCH_RANGE_RAD),
    ):
        suits &= np.abs(value - hint) < slack if hint else (value > low) & (value < high)
    return suits
