"""What happens around the sensor while it measures: motion, sun and another sensor."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..options import Options, option
from ..sensor.packet import HEIGHT, WIDTH
from .scenes import Box, Pose, Scene

_WALKING_M_PER_S = 1.4
_WALK_HALF_WIDTH_M = 0.7


@dataclass(frozen=True)
class Conditions(Options):
    turn_rate: float = option(0.0, "The camera turns right at this many radians a second", -10, 10)
    speed: float = option(0.0, "The camera drives ahead at this many metres a second", -10, 10)
    walker: float = option(0.0, "A figure walks to and fro this many metres ahead", 0, 18)
    sample_interval_ms: float = option(
        2.5, "Time from each of the nine samples to the next", 0, 3.7
    )
    sun: float = option(1.0, "Factor on the read noise in patches of sun", 1, 100)
    sun_share: float = option(1 / 3, "Share of the image that those patches cover", 0, 1)
    second_sensor: float = option(0.0, "Amplitude of another sensor's light", 0, 1000)

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {
        "sample_interval_ms": {"turn_rate, speed or walker": ("set",)},
        "sun_share": {"sun": ("above 1",)},
    }

    def switches(self) -> dict[str, Any]:
        return {
            "turn_rate, speed or walker": self.moving and "set",
            "sun": self.sun > 1 and "above 1",
        }

    @property
    def moving(self) -> bool:
        return bool(self.turn_rate or self.speed or self.walker)

    def driven(self, start: Pose, seconds: float) -> Pose:
        """Where the camera is after so long on its arc."""
        turned = self.turn_rate * seconds
        chord, heading = (
            self.speed * seconds * np.sinc(turned / (2 * np.pi)),
            start.yaw + turned / 2,
        )
        x, y, z = start.position
        position = (float(x + chord * np.sin(heading)), y, float(z + chord * np.cos(heading)))
        return replace(start, position=position, yaw=start.yaw + turned)

    def figure(self, floor_y: float, seconds: float) -> Scene:
        """A body, a head and two swinging legs."""
        if not self.walker:
            return ()
        cycle = _WALKING_M_PER_S * seconds / _WALK_HALF_WIDTH_M
        x = _WALK_HALF_WIDTH_M * (abs((cycle - 1) % 4 - 2) - 1)
        swing = 0.35 * np.sin(2 * np.pi * seconds + 1)
        legs = (
            Box(
                Pose(
                    (x - 0.42 * np.sin(roll), floor_y - 0.42, self.walker + 0.3 * roll), roll=roll
                ),
                (0.15, 0.85, 0.15),
                0.25,
            )
            for roll in (swing, -swing)
        )
        body = Box(Pose((x, floor_y - 1.15, self.walker)), (0.3, 0.65, 0.45), 0.55)
        return (body, Box(Pose((x, floor_y - 1.6, self.walker)), (0.2, 0.24, 0.17), 0.45), *legs)

    def sunlit(self, seed: int) -> NDArray[np.bool_]:
        """Slanted bands, as windows throw them."""
        uniform = np.random.default_rng([seed, 1]).uniform
        rows, columns = np.mgrid[:HEIGHT, :WIDTH]
        angle, period = uniform(-0.6, 0.6), uniform(150, 500)
        place = ((columns * np.cos(angle) + rows * np.sin(angle)) / period + uniform()) % 1
        return place < np.quantile(place, self.sun_share)
