"""The floor's plane: found in a frame's depth, and tracked, since a mount does not change."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings

MAX_DISTANCE_M = 5.0
# The pixels that it is looked for in.
THINNED = np.s_[..., 3::8, 8::16]
_HEIGHTS_M, _PITCHES, _ROLL = (0.12, 2.1), (-0.3, 1.0), 0.7
_HINT_M, _HINT_ANGLE = 0.12, 0.2
_CANDIDATES = 96
# Planes this near to each other are the same; and this near, a floor and a ramp on it.
_SAME_M, _SAME_ANGLE, _RAMP_M, _RAMP_ANGLE = 0.06, 0.06, 0.3, 0.22
# A floor that so many frames have shown is never given up for another.
_SETTLED_FRAMES = 10


@dataclass(frozen=True, eq=False)
class Floor:
    """`down` is its unit normal in the optical frame, and `height_m` the sensor's above it."""

    down: NDArray
    height_m: float
    points: int = 0

    @classmethod
    def of_mount(cls, height_m: float, pitch: float, roll: float) -> "Floor":
        level = math.cos(pitch)
        down = [math.sin(roll) * level, math.cos(roll) * level, math.sin(pitch)]
        return cls(np.array(down), height_m)

    @property
    def pitch(self) -> float:
        """Radians; positive looks down."""
        return math.asin(self.down[2])

    @property
    def roll(self) -> float:
        """Radians; positive lowers the sensor's right side."""
        return math.atan2(self.down[0], self.down[1])

    @property
    def axes(self) -> NDArray:
        """Forward, left and up of the level frame, as rows."""
        (x, y, z), level = self.down, max(math.cos(self.pitch), 1e-6)
        forward, left = [-z * x, -z * y, level**2], [-y, x, 0.0]
        return np.array([np.divide(forward, level), np.divide(left, level), -self.down])

    def angle_to(self, other: "Floor") -> float:
        return math.acos(min(1.0, float(self.down @ other.down)))

    def is_near(self, other: "Floor", metres: float = _SAME_M, angle: float = _SAME_ANGLE) -> bool:
        return abs(self.height_m - other.height_m) < metres and self.angle_to(other) < angle


def _kernels() -> Any:
    from . import planes  # Numba takes a second to import

    return planes


def _fits_mount(down: NDArray, heights: NDArray, settings: Settings) -> NDArray:
    pitch, roll = np.arcsin(down[2].clip(-1, 1)), np.arctan2(down[0], down[1])
    fits = np.cos(roll - settings.mount_roll) > math.cos(_ROLL)
    for value, hint, slack, (low, high) in (
        (heights, settings.mount_height, _HINT_M, _HEIGHTS_M),
        (pitch, settings.mount_pitch, _HINT_ANGLE, _PITCHES),
    ):
        fits &= np.abs(value - hint) < slack if hint else (value > low) & (value < high)
    return fits


def _steepest_first(points: NDArray, down: NDArray) -> NDArray:
    order = np.argsort(-(down @ points) / np.sqrt(np.einsum("ij,ij->j", points, points)))
    return np.ascontiguousarray(points.take(order, axis=1), np.float64)


def refine(floor: Floor, points: NDArray) -> Floor | None:
    """The best plane through the points near this one; None if they are too few."""
    count = _kernels().fit_plane(points, plane := floor.down / floor.height_m)
    height_m = float(plane @ plane) ** -0.5
    return Floor(plane * height_m, height_m, count) if count else None


def find_floor(grid: NDArray, points: NDArray, settings: Settings) -> Floor | None:
    seen = np.empty((4, 2 * grid[0].size))
    seen = seen[:, : _kernels().planes_through(grid, seen)]
    fitting = np.flatnonzero(_fits_mount(seen[:3], seen[3], settings))
    if not fitting.size:
        return None
    count = min(fitting.size, _CANDIDATES)
    planes = seen.T[fitting[np.arange(count) * (fitting.size - 1) // max(count - 1, 1)]]
    usual_down = np.sort(planes[:, :3], axis=0)[count // 2]
    points, normals = _steepest_first(points, usual_down), seen[:3, ::4].copy()

    def scores(planes: NDArray) -> NDArray:
        _kernels().score(
            points, normals, np.ascontiguousarray(planes), out := np.empty(len(planes))
        )
        return out

    best = planes[np.argsort(scores(planes))[-4:]]
    floors = [floor for each in best if (floor := refine(Floor(each[:3], each[3]), points))]
    if not floors:
        return None
    planes = np.array([[*floor.down, floor.height_m] for floor in floors])
    final = scores(planes) * _fits_mount(planes.T[:3], planes.T[3], settings)
    return floors[int(final.argmax())] if final.max() > 0 else None


class FloorTracker:
    """`source` says where the last floor came from: seen, ramp, remembered, hints or none."""

    def __init__(self) -> None:
        self._known: Floor | None = None
        self._evidence = 0
        self.source = "none"

    def update(self, grid: NDArray, settings: Settings) -> Floor | None:
        """`grid` is a thinned image of points, as (axis, row, column), with NaN for none."""
        points, known = (
            grid.reshape(3, -1).compress(grid[2].ravel() < MAX_DISTANCE_M, axis=1),
            self._known,
        )
        again = known and refine(known, _steepest_first(points, known.down))
        settled = self._evidence >= _SETTLED_FRAMES
        if settled and known and again and again.is_near(known) and self._holds(again, points):
            return self._take(again)
        found = find_floor(grid, points, settings)
        if found and (not known or found.is_near(known)):
            return self._take(found)
        if found and not settled:
            self._evidence -= 1
            # Nothing lies beneath a floor, so of two young ones the lower wins.
            if self._evidence <= 0 or (known and found.height_m > known.height_m):
                self._known, self._evidence = None, 0
                return self._take(found)
        if known and found and found.is_near(known, _RAMP_M, _RAMP_ANGLE):
            if found.angle_to(known) > _SAME_ANGLE / 2:
                self.source = "ramp"
                return found
        self.source = "remembered" if known else "hints" if settings.mount_height else "none"
        return known or (hinted_floor(settings) if settings.mount_height else None)

    def _holds(self, floor: Floor, points: NDArray) -> bool:
        """A slice through a wall is near the old plane too, but has few points."""
        return floor.points > 0.08 * points.shape[1]

    def _take(self, seen: Floor) -> Floor:
        """Each frame's own plane follows a robot that pitches; the remembered one drifts slowly."""
        known, self.source = self._known or seen, "seen"
        self._evidence += 1
        share = max(1 / self._evidence, 0.02)
        down = known.down + share * (seen.down - known.down)
        height_m = known.height_m + share * (seen.height_m - known.height_m)
        self._known = Floor(down / np.linalg.norm(down), height_m)
        return seen


def hinted_floor(settings: Settings) -> Floor:
    return Floor.of_mount(settings.mount_height, settings.mount_pitch, settings.mount_roll)
