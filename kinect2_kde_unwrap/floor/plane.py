"""The floor as a plane in the sensor's optical frame."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings

# Two planes are the same if they differ by less than this. Multipath moves a fit by about half.
SAME_HEIGHT_M = 0.06
SAME_ANGLE_RAD = 0.06
# Avoids a division by zero for a sensor that looks straight down.
_MIN_COSINE = 1e-6


@dataclass(frozen=True, eq=False)
class Floor:
    """A plane below the sensor."""

    down: NDArray  # (3,) unit normal in the optical frame, pointing into the floor
    height_m: float  # of the sensor above the plane
    points: int = 0  # how many points it was fitted to; 0 if it was not measured

    @classmethod
    def of_mount(cls, height_m: float, pitch: float, roll: float) -> "Floor":
        level = math.cos(pitch)
        down = [math.sin(roll) * level, math.cos(roll) * level, math.sin(pitch)]
        return cls(np.array(down), height_m)

    @property
    def pitch(self) -> float:
        """Radians; positive looks down."""
        return math.asin(min(max(self.down[2], -1), 1))

    @property
    def roll(self) -> float:
        """Radians; positive lowers the sensor's right side."""
        return math.atan2(self.down[0], self.down[1])

    @property
    def axes(self) -> NDArray:
        """(3, 3): the forward, left and up axes of the level frame, as rows."""
        x, y, z = self.down
        level = max(math.cos(self.pitch), _MIN_COSINE)
        forward = np.divide([-z * x, -z * y, level**2], level)
        left = np.divide([-y, x, 0.0], level)
        return np.array([forward, left, -self.down])

    def heights_of(self, points: NDArray) -> NDArray:
        """Metres above the plane, for points of shape (3, n)."""
        return self.height_m - self.down @ points

    def transformed(self, pose: NDArray) -> "Floor":
        """The same plane in another frame. `pose` (4, 4) takes points into that frame."""
        down = pose[:3, :3] @ self.down
        return Floor(down, self.height_m + float(down @ pose[:3, 3]))

    def angle_to(self, other: "Floor") -> float:
        return math.acos(min(max(self.down @ other.down, -1), 1))

    def is_near(
        self, other: "Floor", metres: float = SAME_HEIGHT_M, angle: float = SAME_ANGLE_RAD
    ) -> bool:
        return abs(self.height_m - other.height_m) < metres and self.angle_to(other) < angle


class MountHint(NamedTuple):
    """What is known of the sensor's mount before any measurement. None is unknown."""

    height_m: float | None
    pitch: float | None
    roll: float

    @classmethod
    def of(cls, settings: Settings, sensor_pose: NDArray | None = None) -> "MountHint":
        """From the sensor's pose (4, 4) in the robot's base frame, or else from the settings."""
        if sensor_pose is None:
            return cls(
                settings.mount_height or None, settings.mount_pitch or None, settings.mount_roll
            )
        floor = Floor(-sensor_pose[2, :3], float(sensor_pose[2, 3]))
        return cls(floor.height_m, floor.pitch, floor.roll)

    @property
    def floor(self) -> Floor:
        """The floor that it describes, with 0 for what is unknown."""
        return Floor.of_mount(self.height_m or 0.0, self.pitch or 0.0, self.roll)
