"""Things that a robot must not hit or fall down, each in a room of its own."""

from dataclasses import dataclass

import numpy as np

from .scenes import Box, Pose, Scene

# Each one's width, height and length, its albedo, and the nearest and farthest that it is placed.
THINGS: dict[str, tuple[tuple[float, float, float], float, tuple[float, float]]] = {
    "duct": ((1.2, 0.05, 0.15), 0.4, (1.0, 2.0)),
    "pallet": ((0.8, 0.1, 1.0), 0.45, (2.0, 4.0)),
    "sofa": ((1.4, 0.7, 0.7), 0.015, (2.0, 4.0)),
    "legs": ((0.3, 0.9, 0.15), 0.04, (3.0, 6.0)),
    "black_bin": ((0.4, 0.6, 0.4), 0.0, (1.5, 3.0)),
    "near_person": ((0.35, 1.8, 0.25), 0.7, (0.3, 0.6)),
    "reflector": ((0.08, 1.0, 0.08), 100.0, (1.5, 4.0)),
}
DROPS = ("stairs", "drop")
# These have nothing to mark but their walls.
HARMLESS = ("bare_floor", "ramp", "far_sign")
HAZARDS = (*THINGS, *DROPS, *HARMLESS)
_SLAB, _STEP_M, _TREAD_M = 0.2, 0.15, 0.28


@dataclass(frozen=True)
class Mount:
    """As the settings `mount_height`, `mount_pitch` and `mount_roll`."""

    height: float
    pitch: float = 0.0
    roll: float = 0.0

    def pose(self, x: float = 0.0, z: float = 0.0, yaw: float = 0.0) -> Pose:
        """The floor is at y = 0."""
        return Pose((x, -self.height, z), yaw, -self.pitch, self.roll)

    @classmethod
    def random(cls, seed: int) -> "Mount":
        """Higher ones look further down, as robots' do."""
        uniform = np.random.default_rng([seed, 3]).uniform
        height = uniform(0.2, 1.8)
        return cls(height, uniform(0.25, 1) * min(0.78, 0.55 * height), uniform(-0.15, 0.15))

    @property
    def blind_m(self) -> float:
        """About where the floor comes into view."""
        return float(self.height / np.tan(self.pitch + 0.48))


@dataclass(frozen=True)
class Course:
    """`hazard` is a thing, or the strip of air beyond a drop's edge. `others` are the walls."""

    scene: Scene
    hazard: Box | None
    others: Scene
    is_drop: bool = False


def standing(
    x: float, z: float, size: tuple[float, float, float], albedo: float, base: float = 0.0
) -> Box:
    """With the middle of its near side at (x, z), and its bottom `base` above the floor."""
    return Box(Pose((x, -base - size[1] / 2, z + size[2] / 2)), size, albedo)


def make_course(name: str, mount: Mount, seed: int = 0) -> Course:
    uniform = np.random.default_rng([seed, *name.encode()]).uniform
    width, length, paint, tiles = (
        uniform(5, 8),
        uniform(8, 11),
        uniform(0.4, 0.8),
        uniform(0.25, 0.55),
    )

    def floor(start: float, end: float, level: float = 0.0) -> Box:
        return standing(0, start, (width, _SLAB, end - start), tiles, level - _SLAB)

    sides = [
        standing(side * (width + _SLAB) / 2, -2, (_SLAB, 5, length + 2), paint, -2)
        for side in (-1, 1)
    ]
    walls = (*sides, standing(0, length, (width, 5, _SLAB), paint, -2))
    if name in DROPS:
        edge = uniform(min(mount.blind_m + 0.4, 2.9), 3.0)
        steps = range(1, 9 if name == "stairs" else 2)
        lower = [
            floor(edge, edge + n * _TREAD_M if n < steps[-1] else length, -n * _STEP_M)
            for n in steps
        ]
        air = standing(0, edge, (width, 0.01, length - edge), 0)
        return Course((floor(-2, edge), *lower, *walls), air, walls, is_drop=True)
    if name == "far_sign":
        sign = standing(uniform(-3, 3), uniform(19.3, 22), (0.9, 0.9, 0.05), 5.0, uniform(0.8, 2))
        return Course((standing(0, -2, (40, _SLAB, 30), tiles, -_SLAB), sign), None, ())
    if name == "ramp":
        slope, start = uniform(0.05, 0.14), mount.blind_m + uniform(0.3, 1.2)
        middle = (0.0, _SLAB / 2 * np.cos(slope) - 6 * np.sin(slope), start + 6 * np.cos(slope))
        ramp = Box(Pose(middle, pitch=slope), (width, _SLAB, 12), tiles)
        return Course((floor(-2, length), ramp, *walls), None, walls)
    if name == "bare_floor":
        return Course((floor(-2, length), *walls), None, walls)
    size, albedo, (nearest, farthest) = THINGS[name]
    distance = uniform(
        min(max(nearest, mount.blind_m + 0.1), farthest) if size[1] < 1 else nearest, farthest
    )
    thing = standing(uniform(-0.25, 0.25) * distance, distance, size, albedo)
    return Course((floor(-2, length), *walls, thing), thing, walls)
