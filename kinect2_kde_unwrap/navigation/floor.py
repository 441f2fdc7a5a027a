"""The floor's plane: found in a frame's depth, and tracked, since a mount does not change."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings

MAX_DISTANCE_M = 5.0
# The pixels that it is looked for in.
THINNED = np.s_[..., 3::8, 8::16]
_HEIGHTS_M, _PITCHES, _ROLL = (0.12, 2.1), (-0.3, 1.0), 0.7
_HINT_M, _HINT_ANGLE = 0.12, 0.2
_CANDIDATES, _LEAST_POINTS, _STEEP_SHARE = 96, 14, 0.25
# What any point on a plane counts, beside up to 1 for being near; and the sine within
# which a surface is upright.
_ANY_POINT, _UPRIGHT = 0.2, 0.15
# A point this far beneath a plane speaks against it.
_BENEATH_M = 0.12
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


def _tolerance_m(points: NDArray) -> NDArray:
    return 0.012 + 0.006 * points[2]


def _fits_mount(down: NDArray, heights: NDArray, settings: Settings) -> NDArray:
    pitch, roll = np.arcsin(down[2].clip(-1, 1)), np.arctan2(down[0], down[1])
    fits = np.cos(roll - settings.mount_roll) > math.cos(_ROLL)
    for value, hint, slack, (low, high) in (
        (heights, settings.mount_height, _HINT_M, _HEIGHTS_M),
        (pitch, settings.mount_pitch, _HINT_ANGLE, _PITCHES),
    ):
        fits &= np.abs(value - hint) < slack if hint else (value > low) & (value < high)
    return fits


def _candidates(grid: NDArray, settings: Settings) -> tuple[NDArray, NDArray, NDArray]:
    """Planes through nearby triples of points: normals and heights of some that fit the mount, and
    a sample of all the normals."""
    normals, corners = [], []
    for rows, columns in ((2, 1), (5, 3)):
        corner = grid[:, rows:, :-columns]
        sides = grid[:, rows:, columns:] - corner, grid[:, :-rows, :-columns] - corner
        normals.append(np.cross(*sides, axis=0).reshape(3, -1))
        corners.append(corner.reshape(3, -1))
    down = np.hstack(normals)
    down /= np.sqrt((down**2).sum(axis=0)) + 1e-12
    heights = (down * np.hstack(corners)).sum(axis=0)
    down, heights = down * np.sign(heights), np.abs(heights)
    fitting = np.flatnonzero(_fits_mount(down, heights, settings))
    chosen = fitting[np.linspace(0, fitting.size - 1, min(fitting.size, _CANDIDATES)).astype(int)]
    return down[:, chosen], heights[chosen], down[:, np.flatnonzero(heights > 0)[::4]]


def _steepest_first(points: NDArray, down: NDArray) -> NDArray:
    return points[:, np.argsort(-(down @ points) / np.sqrt((points**2).sum(axis=0)))]


def _nearness(count: int) -> NDArray:
    """Weights of points in that order. The floor is what the steepest rays meet."""
    return np.exp(np.arange(count, dtype=np.float32) * np.float32(-1 / (_STEEP_SHARE * count + 1)))


def _scores(points: NDArray, normals: NDArray, down: NDArray, heights: NDArray) -> NDArray:
    """Under a seat, steeper rays than its own go deeper; beyond a drop, and in a mirror, only
    flatter ones do. Most other surfaces stand upright on a floor."""
    beneath, weights = down.T @ points - heights[:, None], _nearness(points.shape[1])
    on = np.abs(beneath) < _tolerance_m(points)
    support = on @ weights
    against = (beneath > _BENEATH_M) & (weights > (support / (on.sum(axis=1) + 1))[:, None])
    score = support - 2 * (against @ weights) + _ANY_POINT * on.sum(axis=1)
    upright = np.maximum(1 - (down.T @ normals / _UPRIGHT) ** 2, 0).mean(axis=1)
    return score * (1 + 2 * upright)


def refine(floor: Floor, points: NDArray) -> Floor | None:
    """The best plane through the points near this one; None if they are too few."""
    plane, tolerance = floor.down / floor.height_m, _tolerance_m(points)
    trust = _nearness(len(tolerance)) / tolerance**2
    for width in (2.5, 1.5, 1.2):
        miss = (plane @ points - 1) / (np.sqrt(plane @ plane) * width * tolerance)
        weights = np.maximum(1 - miss**2, 0) ** 2 * trust
        count, weighted = np.count_nonzero(weights), points * weights
        # The old plane counts a little, so that a strip of floor cannot tilt it.
        prior = 0.003 * weights.sum() * np.eye(3)
        if count < _LEAST_POINTS:
            return None
        plane = np.linalg.solve(weighted @ points.T + prior, weighted.sum(axis=1) + prior @ plane)
    height_m = float(plane @ plane) ** -0.5
    return Floor(plane * height_m, height_m, count)


def find_floor(grid: NDArray, points: NDArray, settings: Settings) -> Floor | None:
    down, heights, normals = _candidates(grid, settings)
    if not heights.size:
        return None
    points = _steepest_first(points, np.median(down, axis=1))
    best = np.argsort(_scores(points, normals, down, heights))[-4:]
    refined = (refine(Floor(down[:, each], float(heights[each])), points) for each in best)
    floors = [each for each in refined if each]
    if not floors:
        return None
    down, heights = np.array([f.down for f in floors]).T, np.array([f.height_m for f in floors])
    scores = _scores(points, normals, down, heights) * _fits_mount(down, heights, settings)
    return floors[int(scores.argmax())] if scores.max() > 0 else None


class FloorTracker:
    """`source` says where the last floor came from: seen, ramp, remembered, hints or none."""

    def __init__(self) -> None:
        self._known: Floor | None = None
        self._evidence = 0
        self.source = "none"

    def update(self, grid: NDArray, settings: Settings) -> Floor | None:
        """`grid` is a thinned image of points, as (axis, row, column), with NaN for none."""
        points, known = grid[:, grid[2] < MAX_DISTANCE_M], self._known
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
