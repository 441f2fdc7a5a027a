"""The search for the floor in one frame. It keeps nothing from the frames before."""

import math
from functools import cached_property
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from .evidence import Evidence
from .plane import Floor, MountHint
from .reference import PLANE_HEIGHT, TRIANGLES

# The pixels that are searched: about 1,700, with more rows than columns since a floor is
# foreshortened.
THINNED = np.s_[..., 3::8, 8::16]
# Farther points are too noisy, and bent too much by multipath, to improve a fit.
MAX_DEPTH_M = 5.0
# The mounts that are searched without hints. Beyond this pitch, a wall would pass for the floor.
HEIGHT_RANGE_M = (0.12, 2.1)
PITCH_RANGE_RAD = (-0.3, 1.27)
# How far the floor may differ from each hint.
HEIGHT_SLACK_M = 0.12
PITCH_SLACK_RAD = 0.2
ROLL_SLACK_RAD = 0.7
# Tables, seats and a robot's load end within this distance, and within this multiple of their
# height. A surface that reaches farther above a lower one is a floor with a drop.
FURNITURE_REACH_M = 2.0
FURNITURE_REACH_PER_HEIGHT = 2.7
# Their height lies in this range. Less is one step down, and more is a flight of stairs.
FURNITURE_HEIGHT_RANGE_M = (0.25, 1.1)
# The floor under them is sought at the height where most points lie within this span.
_LEVEL_SPAN_M = 0.08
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

    def __init__(self, grid: NDArray, hint: MountHint, functions: ModuleType) -> None:
        self.grid, self.hint, self._functions = grid, hint, functions
        self._points = grid.reshape(3, -1).compress(grid[2].ravel() < MAX_DEPTH_M, axis=1)

    def surface_near(self, plane: Floor) -> Evidence | None:
        """The plane fitted to the points near `plane`, if they are a surface."""
        fitted = self._fit(plane, self._steepest_first(plane.down))
        evidence = Evidence(fitted, self.grid) if fitted else None
        return evidence if evidence and evidence.is_surface else None

    @cached_property
    def best(self) -> Evidence | None:
        """The surface that is most likely the floor. A sensor may tilt, so the pitch hint is only
        a preference."""
        found = self.find(self.hint)
        if not found and self.hint.pitch is not None:
            return self.find(self.hint._replace(pitch=None))
        return found

    def find(self, hint: MountHint) -> Evidence | None:
        plane = self._best_plane(hint)
        found = Evidence(plane, self.grid) if plane else None
        if not found or not found.is_surface:
            return None
        if not found.is_below.any() or found.reach_m > FURNITURE_REACH_M:
            return found
        return self._floor_under(found, hint) or (None if found.has_space_underneath else found)

    def _floor_under(self, upper: Evidence, hint: MountHint) -> Evidence | None:
        least, most = FURNITURE_HEIGHT_RANGE_M
        least = max(least, upper.reach_m / FURNITURE_REACH_PER_HEIGHT)
        gaps = np.sort(-upper.heights[(upper.heights < -least) & (upper.heights > -most)])
        if not gaps.size:
            return None
        counts = np.searchsorted(gaps, gaps + _LEVEL_SPAN_M) - np.arange(gaps.size)
        gap = float(gaps[counts.argmax() + counts.max() // 2])
        lower = self.surface_near(Floor(upper.plane.down, upper.plane.height_m + gap))
        if not lower or lower.is_contradicted:
            return None
        return lower if _suits_mount(_as_rows([lower.plane]).T, hint)[0] else None

    def _best_plane(self, hint: MountHint) -> Floor | None:
        proposed = np.empty((4, len(TRIANGLES) * self.grid[0].size))
        proposed = proposed[:, : self._functions.propose_planes(self.grid, proposed)]
        possible = np.flatnonzero(_suits_mount(proposed, hint))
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
        planes = _as_rows(floors)
        scores = self._scores(planes, points, normals) * _suits_mount(planes.T, hint)
        # A plane that only cuts through a surface moves when it is fitted again.
        floor = floors[int(scores.argmax())]
        again = self._fit(floor, points)
        return floor if scores.max() > 0 and again and again.is_near(floor) else None

    def _steepest_first(self, down: NDArray) -> NDArray:
        lengths = np.sqrt(np.einsum("ij,ij->j", self._points, self._points))
        order = np.argsort(-(down @ self._points) / lengths)
        return np.ascontiguousarray(self._points.take(order, axis=1), np.float64)

    def _scores(self, planes: NDArray, points: NDArray, normals: NDArray) -> NDArray:
        scores = np.empty(len(planes))
        self._functions.score_planes(points, normals, np.ascontiguousarray(planes), scores)
        return scores

    def _fit(self, start: Floor, points: NDArray) -> Floor | None:
        plane = start.down / start.height_m
        count = self._functions.fit_plane(points, plane)
        height_m = float(plane @ plane) ** -0.5
        return Floor(plane * height_m, height_m, count) if count else None


def _as_rows(floors: list[Floor]) -> NDArray:
    return np.array([[*floor.down, floor.height_m] for floor in floors])


def _suits_mount(planes: NDArray, hint: MountHint) -> NDArray:
    """Which of the planes, of shape (4, n), agree with the hints or else with a usual mount."""
    pitch, roll = np.arcsin(planes[2].clip(-1, 1)), np.arctan2(planes[0], planes[1])
    # Roll has no meaning for a sensor that looks almost straight down.
    suits = (np.cos(roll - hint.roll) > math.cos(ROLL_SLACK_RAD)) | (pitch > PITCH_RANGE_RAD[1])
    for value, expected, slack, (low, high) in (
        (planes[PLANE_HEIGHT], hint.height_m, HEIGHT_SLACK_M, HEIGHT_RANGE_M),
        (pitch, hint.pitch, PITCH_SLACK_RAD, PITCH_RANGE_RAD),
    ):
        if expected is None:
            suits &= (value > low) & (value < high)
        else:
            suits &= np.abs(value - expected) < slack
    return suits
