"""Scenes made of boxes. Axes are the resting camera's: x right, y down, z forward, in metres."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Pose:
    """A position in metres, and rotations in radians about y (yaw), x (pitch) and z (roll)."""

    position: Triple = (0.0, 0.0, 0.0)
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0

    @property
    def rotation(self) -> NDArray[np.float64]:
        angles = (self.yaw, self.pitch, self.roll)
        (cy, cp, cr), (sy, sp, sr) = np.cos(angles), np.sin(angles)
        return (
            np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
            @ np.array([[1, 0, 0], [0, cp, -sp], [0, sp, cp]])
            @ np.array([[cr, -sr, 0], [sr, cr, 0], [0, 0, 1]])
        )


@dataclass(frozen=True)
class Box:
    pose: Pose
    size: Triple
    albedo: float


Scene = tuple[Box, ...]
# The thickness of walls, floors and ceilings.
_SLAB_M = 0.2
# The number of each kind of object in a furnished room. Each metre of depth adds a cabinet.
_POSTERS = 6
_CABINETS = 10
_POLES = 7
_RAILS = 2
# The albedo of the scene "wall": white paint.
_WALL_ALBEDO = 0.9
# The limits of a scene's depth.
_MIN_DEPTH_M = 1
_MAX_DEPTH_M = 100
# The hand-held sweep: its period, and its amplitude along and about each axis.
_SWEEP_FRAMES = 120
_SWEEP_X_M = 0.3
_SWEEP_Y_M = 0.05
_SWEEP_Z_M = 0.2
_SWEEP_YAW_RAD = 0.15
_SWEEP_PITCH_RAD = 0.03


def wall(distance_m: float, albedo: float = 0.7) -> Scene:
    """A plane facing the camera, filling its view."""
    side = 4 * distance_m
    return (Box(Pose((0, 0, distance_m + _SLAB_M / 2)), (side, side, _SLAB_M), albedo),)


def furnished_room(depth_m: float, seed: int = 0, roofed: bool = True) -> Scene:
    """Return a room with posters, cabinets, poles and rails. Without a roof it is an open yard.

    The numbers below are the limits from which each size in metres, albedo and yaw in radians is
    drawn. Changing any of them changes the scene of every seed.
    """
    uniform = np.random.default_rng(seed).uniform
    width = depth_m * uniform(0.7, 0.95)
    floor = uniform(0.9, 1.5)
    ceiling = -(0.9 + depth_m * uniform(0.09, 0.16)) if roofed else -0.8
    height, middle, shift = floor - ceiling, (floor + ceiling) / 2, uniform(-0.08, 0.08) * width
    boxes = []

    def add(centre: Triple, size: Triple, albedo: float, yaw: float = 0.0) -> None:
        boxes.append(Box(Pose(centre, yaw), size, albedo))

    def random_x(z: float) -> float:
        return uniform(-1, 1) * min(0.65 * z, 0.45 * width)

    # The floor, the ceiling, the far wall and the side walls.
    span = (width, _SLAB_M, depth_m + 2)
    add((shift, floor + _SLAB_M / 2, depth_m / 2 - 1), span, uniform(0.3, 0.55))
    if roofed:
        add((shift, ceiling - _SLAB_M / 2, depth_m / 2 - 1), span, uniform(0.6, 0.85))
    add((shift, middle, depth_m + _SLAB_M / 2), (width, height, _SLAB_M), uniform(0.5, 0.8))
    for side in (-1, 1):
        centre = (shift + side * (width + _SLAB_M) / 2, middle, depth_m / 2 - 1)
        add(centre, (_SLAB_M, height, depth_m + 2), uniform(0.45, 0.8))
    for _ in range(_POSTERS):
        centre = (random_x(depth_m), middle + uniform(-0.25, 0.25) * height, depth_m)
        size = (uniform(0.05, 0.2) * width, uniform(0.1, 0.4) * height, uniform(0.01, 0.06))
        add(centre, size, uniform(0.15, 0.9))
    for _ in range(int(_CABINETS + depth_m)):
        z = uniform(min(2.5, 0.4 * depth_m), 0.93 * depth_m)
        size = (uniform(0.3, 1.3), uniform(0.4, 1.1), uniform(0.3, 0.9))
        add((random_x(z), floor - size[1] / 2, z), size, uniform(0.1, 0.85), uniform(-0.5, 0.5))
    for _ in range(_POLES):
        z, side_m = uniform(0.25, 0.75) * depth_m, uniform(0.04, 0.11)
        add(
            (random_x(z), middle, z), (side_m, height, side_m), uniform(0.15, 0.85), uniform(0, 0.5)
        )
    for _ in range(_RAILS):
        z, side_m = uniform(0.3, 0.7) * depth_m, uniform(0.04, 0.09)
        centre = (random_x(z), uniform(ceiling, 0) * 0.8, z)
        add(centre, (uniform(1, 2.5), side_m, side_m), uniform(0.2, 0.8), uniform(-0.5, 0.5))
    return tuple(boxes)


SCENES: dict[str, Callable[[int], Scene]] = {
    "room": lambda seed: furnished_room(6.7, seed),
    "hall": lambda seed: furnished_room(14.6, seed),
    "long_hall": lambda seed: furnished_room(17.0, seed),
    "yard": lambda seed: furnished_room(12.0, seed, roofed=False),
    "wall": lambda seed: wall(15.0, _WALL_ALBEDO),
}


def check_seed(seed: int) -> None:
    if seed < 0:
        raise InputError(f"the seed must not be negative, got {seed}")


def make_scene(name: str, seed: int = 0, depth_m: float | None = None) -> Scene:
    """A scene of `SCENES`, optionally with its far wall at another distance."""
    if name not in SCENES:
        raise InputError(f"unknown scene '{name}'; choose from {', '.join(SCENES)}")
    check_seed(seed)
    if depth_m is None:
        return SCENES[name](seed)
    if not _MIN_DEPTH_M <= depth_m <= _MAX_DEPTH_M:
        limits = f"{_MIN_DEPTH_M} to {_MAX_DEPTH_M} m"
        raise InputError(f"a scene's depth must be {limits}, got {depth_m:g}")
    if name == "wall":
        return wall(depth_m, _WALL_ALBEDO)
    return furnished_room(depth_m, seed, roofed=name != "yard")


def wander(frame: int) -> Pose:
    """A hand-held sweep that starts at the resting pose and repeats every 120 frames."""
    angle = 2 * np.pi * frame / _SWEEP_FRAMES
    sway, bob, advance = np.sin(angle), np.sin(2 * angle), 1 - np.cos(angle)
    position = (_SWEEP_X_M * sway, _SWEEP_Y_M * bob, _SWEEP_Z_M * advance)
    return Pose(position, yaw=_SWEEP_YAW_RAD * sway, pitch=_SWEEP_PITCH_RAD * bob)
