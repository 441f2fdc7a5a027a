"""Random rooms for the path tracer, with gloss, metal, curved and thin objects, and a low camera.

Axes are as in `scenes`, with the camera at the origin. The numbers in the layouts are the limits
from which each size in metres, albedo, roughness and angle in radians is drawn. Changing any of
them changes the room of every seed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .scenes import Pose, Triple

# The thickness of walls, floors and ceilings.
_SLAB_M = 0.2
# Rooms extend this far behind the camera, since light also bounces there.
_BEHIND_CAMERA_M = 2
# The limits of the camera's height and pitch, as on a mobile robot.
_CAMERA_HEIGHTS_M = (0.3, 1.2)
_CAMERA_PITCHES_RAD = (-0.2, 0.05)
# The shares of objects that are metal, and that are either metal or coated. The rest are matte.
_METAL_SHARE = 0.12
_SHINY_SHARE = 0.45
# The share of rooms whose walls have a sheen.
_SHEEN_SHARE = 0.35


@dataclass(frozen=True)
class Material:
    """A surface. `roughness` is that of its clear coat or its metal; 0 means matte."""

    albedo: float
    roughness: float = 0.0
    metal: bool = False


@dataclass(frozen=True)
class Shape:
    """A `box`, a `sphere`, or a `cylinder` along its y; `size` is its bounding box."""

    form: str
    pose: Pose
    size: Triple
    material: Material


@dataclass(frozen=True)
class Room:
    shapes: tuple[Shape, ...]
    camera: Pose
    floor_y: float


class _Builder:
    """Collects the shapes of one room, drawing from that room's random stream."""

    def __init__(self, kind: str, seed: int, camera_height_m: float | None) -> None:
        self.rng = np.random.default_rng([seed, *kind.encode()])
        self.uniform = self.rng.uniform
        height = self.uniform(*_CAMERA_HEIGHTS_M)
        self.floor = camera_height_m or height
        self.seed = seed
        self.shapes: list[Shape] = []

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def matte(self, low: float = 0.1, high: float = 0.9) -> Material:
        return Material(self.uniform(low, high))

    def metal(self) -> Material:
        return Material(self.uniform(0.5, 0.9), self.log_uniform(0.08, 0.45), metal=True)

    def any_material(self) -> Material:
        draw = self.uniform()
        if draw < _METAL_SHARE:
            return self.metal()
        albedo = self.uniform(0.08, 0.9)
        return Material(albedo, self.log_uniform(0.05, 0.4) if draw < _SHINY_SHARE else 0)

    def add(
        self, form: str, at: Triple, size: Triple, material: Material, yaw: float = 0.0
    ) -> None:
        """Add a shape. `at` is its x, the height of its base above the floor, and its z."""
        x, base, z = at
        pose = Pose((float(x), float(self.floor - base - size[1] / 2), float(z)), float(yaw))
        width, height, length = map(float, size)
        self.shapes.append(Shape(form, pose, (width, height, length), material))

    def shell(self, width: float, height: float, depth: float) -> tuple[float, float]:
        """Add the floor, ceiling and walls. Return the x of the left and the right wall."""
        left = -width * self.uniform(0.3, 0.7)
        middle, length, z = (
            left + width / 2,
            depth + _BEHIND_CAMERA_M,
            (depth - _BEHIND_CAMERA_M) / 2,
        )
        # Successive seeds give a matte, a glossy and a polished floor.
        coat = (0.0, self.log_uniform(0.1, 0.3), self.log_uniform(0.02, 0.1))[self.seed % 3]
        slab = (width, _SLAB_M, length)
        self.add("box", (middle, -_SLAB_M, z), slab, Material(self.uniform(0.15, 0.65), coat))
        self.add("box", (middle, height, z), slab, self.matte(0.5, 0.9))
        paint = self.uniform(0.4, 0.88)
        sheen = self.log_uniform(0.15, 0.4) if self.uniform() < _SHEEN_SHARE else 0.0
        for at, size in (
            ((left - _SLAB_M / 2, 0, z), (_SLAB_M, height, length)),
            ((left + width + _SLAB_M / 2, 0, z), (_SLAB_M, height, length)),
            ((middle, 0, depth + _SLAB_M / 2), (width, height, _SLAB_M)),
            ((middle, 0, -_BEHIND_CAMERA_M - _SLAB_M / 2), (width, height, _SLAB_M)),
        ):
            self.add("box", at, size, Material(paint * self.uniform(0.85, 1.02), sheen))
        return left, left + width

    def furniture(self, x: float, z: float, largest: float) -> None:
        """Add a random piece of furniture, at most `largest` metres wide."""
        uniform, material = self.uniform, self.any_material()
        width, length = uniform(0.3, 1) * largest, uniform(0.3, 0.7) * largest
        kind = self.rng.choice(["chest", "chest", "table", "drum", "ball", "lamp"])
        if kind == "chest":
            size = (width, self.log_uniform(0.35, 1.9), length)
            self.add("box", (x, 0, z), size, material, uniform(-0.8, 0.8))
        elif kind == "table":
            top, legs = uniform(0.4, 0.8), self.metal() if uniform() < 0.5 else material
            self.add("box", (x, top, z), (width, 0.04, length), material)
            for dx, dz in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
                foot = (x + 0.45 * dx * width, 0, z + 0.45 * dz * length)
                self.add("cylinder", foot, (0.04, top, 0.04), legs)
        elif kind == "drum":
            self.add("cylinder", (x, 0, z), (length, uniform(0.4, 1.1), length), material)
        elif kind == "ball":
            self.add("sphere", (x, 0, z), (length, length, length), material)
        else:
            height, side = uniform(1, 1.8), uniform(0.02, 0.08)
            self.add("cylinder", (x, 0, z), (side, height, side), self.metal())
            self.add("sphere", (x, height, z), (0.3, 0.3, 0.3), material)

    def room(self, max_yaw: float) -> Room:
        camera = Pose(yaw=self.uniform(-max_yaw, max_yaw), pitch=self.uniform(*_CAMERA_PITCHES_RAD))
        return Room(tuple(self.shapes), camera, self.floor)


def _corridor(build: _Builder) -> Room:
    """A long, narrow room with doors and furniture along its walls."""
    uniform = build.uniform
    height, depth = uniform(2.3, 3.2), uniform(7, 17)
    walls = build.shell(uniform(1.6, 3.4), height, depth)
    for z in np.arange(uniform(1, 3), depth - 1, uniform(1.5, 3)):
        side = int(uniform() < 0.5)
        wall, inwards = walls[side], 1 - 2 * side
        if uniform() < 0.6:
            build.add("box", (wall, 0, z), (uniform(0.04, 0.2), 2.05, 0.9), build.any_material())
        else:
            build.furniture(wall + 0.3 * inwards, z, 0.7)
    return build.room(0.35)


def _lounge(build: _Builder) -> Room:
    """A furnished room with pictures on its far wall."""
    uniform = build.uniform
    width, depth = uniform(3.2, 9), build.log_uniform(2.5, 10)
    left, right = build.shell(width, uniform(2.3, 3.4), depth)
    for _ in range(int(uniform(0.1, 0.45) * width * depth) + 1):
        build.furniture(uniform(left + 0.3, right - 0.3), uniform(1.8, depth - 0.2), 1.5)
    for _ in range(3):
        size = (uniform(0.4, 1.5), uniform(0.4, 1), 0.06)
        build.add(
            "box", (uniform(left, right), uniform(0.7, 1.3), depth), size, build.any_material()
        )
    return build.room(0.8)


def _aisle(build: _Builder) -> Room:
    """A warehouse aisle between two loaded steel racks."""
    uniform = build.uniform
    gap, depth, height = uniform(1.8, 4), uniform(8, 17), uniform(3.5, 7)
    build.shell(3.4 * (gap / 2 + 1.2) + uniform(0, 5), height, depth)
    steel = build.metal() if uniform() < 0.5 else Material(uniform(0.2, 0.7), uniform(0.1, 0.3))
    bay, start = uniform(1.5, 2.7), uniform(0.5, 3)
    levels = np.arange(0.15, min(height - 1, 4), uniform(0.7, 1.3))
    for x in (-gap / 2 - 0.5, gap / 2 + 0.5):
        for z in np.arange(start, depth - bay, bay):
            for dx in (-0.5, 0.5):
                build.add("box", (x + dx, 0, z), (0.07, levels[-1] + 0.5, 0.07), steel)
            for level in levels:
                build.add("box", (x, level, z + bay / 2), (1, 0.06, bay), steel)
                if uniform() < 0.7:
                    size = (uniform(0.5, 0.9), uniform(0.3, 0.6), uniform(0.3, 0.9) * bay)
                    build.add("box", (x, level + 0.06, z + bay / 2), size, build.matte(0.3, 0.8))
    for _ in range(3):
        build.furniture(uniform(-0.4, 0.4) * gap, uniform(3, depth - 1), 1.0)
    return build.room(0.45)


_LAYOUTS: dict[str, Callable[[_Builder], Room]] = {
    "corridor": _corridor,
    "lounge": _lounge,
    "aisle": _aisle,
}
ROOMS = tuple(_LAYOUTS)


def make_room(name: str, seed: int = 0, camera_height_m: float | None = None) -> Room:
    """Return a room of `ROOMS`. Its floor is matte, glossy or polished if seed % 3 is 0, 1 or 2."""
    return _LAYOUTS[name](_Builder(name, seed, camera_height_m))
