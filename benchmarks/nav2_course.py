"""The simulated courses and the robot's sensor, for `nav2_drive.py`.

Places are in ROS's axes, with x along the course. The simulator has z along it and x to the right.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from kinect2_kde_unwrap.floor.plane import Floor
from kinect2_kde_unwrap.navigation.body import pose_above
from kinect2_kde_unwrap.simulation import Box, Pose, SensorModel, Simulator, wall
from kinect2_kde_unwrap.simulation.hazards import THINGS, Mount, standing

HAZARDS = (*THINGS, "pit")
# The room begins 1 m behind the start.
ROOM_LENGTH_M = 10.0
ROOM_WIDTH_M = 5.0
SLAB_M = 0.2
GOAL_X_M = 7.5
# Where the two hazards begin. Each lies across the straight line to the goal.
HAZARD_X_M = (2.6, 5.2)
# Width, depth and length.
PIT_SIZE_M = (1.0, 0.3, 0.8)
# The lens is on a mast at the back of the robot, and looks over the deck.
LENS_X_M = -0.15
DECK_HALF_LENGTH_M = 0.16
DECK_HALF_WIDTH_M = 0.12
DECK_ALBEDO = 0.2
# The deck's front edge is this far below the optical axis. The view ends at 0.52 rad.
DECK_EDGE_RAD = 0.4
# A person who keeps this far ahead of the base is in the stop zone, and nearer than `min_depth`.
PERSON_X_M = 0.27


class Course:
    def __init__(self, seed: int, has_hazards: bool = True) -> None:
        uniform = np.random.default_rng(seed).uniform
        self.seed = seed
        height = uniform(0.45, 1.3)
        self.mount = Mount(height, uniform(0.3, 0.5) * height)
        ahead_m = DECK_HALF_LENGTH_M - LENS_X_M
        self.deck_top_m = height - ahead_m * math.tan(self.mount.pitch + DECK_EDGE_RAD)
        picks = (seed, 3 * seed + 1 + seed // len(HAZARDS) * 2) if has_hazards else ()
        self.names = [HAZARDS[each % len(HAZARDS)] for each in picks]

        paint, tiles = uniform(0.4, 0.8), uniform(0.25, 0.55)
        side_m = (ROOM_WIDTH_M + SLAB_M) / 2
        self._solids = [
            *(standing(x, -1, (SLAB_M, 3, ROOM_LENGTH_M), paint) for x in (-side_m, side_m)),
            standing(0, ROOM_LENGTH_M - 1, (ROOM_WIDTH_M, 3, SLAB_M), paint),
        ]
        self._pits: list[Box] = []
        for name, start in zip(self.names, HAZARD_X_M, strict=False):
            size, albedo = (PIT_SIZE_M, 0.0) if name == "pit" else THINGS[name][:2]
            box = standing(uniform(-0.2, 0.2), start, size, albedo)
            (self._pits if name == "pit" else self._solids).append(box)
        self._scene = (*self._solids, *self._floor(tiles))

    @property
    def body_boxes(self) -> list[float]:
        x, y = DECK_HALF_LENGTH_M, DECK_HALF_WIDTH_M
        return [-x, x, -y, y, 0.0, round(self.deck_top_m, 3)]

    @property
    def sensor_pose(self) -> NDArray:
        """(4, 4), from the optical frame to the base frame."""
        pose = pose_above(Floor.of_mount(self.mount.height, self.mount.pitch, 0.0))
        pose[0, 3] = LENS_X_M
        return pose

    def packet(self, x: float, y: float, yaw: float, frame: int, has_person: bool) -> bytes:
        """Render what a flawed sensor sees from this pose of the robot."""
        size = 2 * DECK_HALF_WIDTH_M, self.deck_top_m, 2 * DECK_HALF_LENGTH_M
        deck = Box(Pose((-y, -self.deck_top_m / 2, x), -yaw), size, DECK_ALBEDO)
        person = [standing(-y, x + PERSON_X_M, *THINGS["near_person"][:2])] * has_person
        lens = self.mount.pose(-y - LENS_X_M * math.sin(yaw), x + LENS_X_M * math.cos(yaw), -yaw)
        simulator = Simulator(
            (*self._scene, deck, *person), self.seed, SensorModel().flawed(), lambda _: lens
        )
        return simulator.packet(frame).data

    def distance_m(self, x: float, y: float) -> float:
        """Along the floor, to the nearest wall or hazard."""
        boxes = self._solids + self._pits
        middles = np.array([box.pose.position[::2] for box in boxes])
        halves = np.array([box.size[::2] for box in boxes]) / 2
        return float(np.hypot(*np.maximum(abs(middles - (-y, x)) - halves, 0).T).min())

    def _floor(self, albedo: float) -> list[Box]:
        def slab(left: float, right: float, near: float, far: float, level: float = 0) -> Box:
            size = right - left, depth_m, far - near
            return standing((left + right) / 2, near, size, albedo, level - depth_m)

        width_m, depth_m, length_m = PIT_SIZE_M
        side, start = ROOM_WIDTH_M / 2, -1.0
        slabs = []
        for pit in self._pits:
            left = pit.pose.position[0] - width_m / 2
            near = pit.pose.position[2] - length_m / 2
            right, far = left + width_m, near + length_m
            slabs += [slab(-side, side, start, near), slab(left, right, near, far, -depth_m)]
            slabs += [slab(-side, left, near, far), slab(right, side, near, far)]
            start = far
        return [*slabs, slab(-side, side, start, ROOM_LENGTH_M - 1)]


@cache
def covered_packet(albedo: float) -> bytes:
    """With a sheet 3 cm in front of the lens."""
    return Simulator(wall(0.03, albedo)).packet().data
