"""The floor as a plane in the sensor's optical frame."""

import math
from dataclasses import dataclass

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
        return math.asin(self.down[2])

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

    def angle_to(self, other: "Floor") -> float:
        return math.acos(min(1.0, float(self.down @ other.down)))

    def is_near(
        self, other: "Floor", metres: float = SAME_HEIGHT_M, angle: float = SAME_ANGLE_RAD
    ) -> bool:
        return abs(self.height_m - other.height_m) < metres and self.angle_to(other) < angle


def hinted_floor(settings: Settings) -> Floor:
    """The floor that `mount_height`, `mount_pitch` and `mount_roll` describe."""
    return Floor.of_mount(settings.mount_height, settings.mount_pitch, settings.mount_roll)
