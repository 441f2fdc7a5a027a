"""What happens around the sensor while it measures: motion, sun and another sensor."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..options import Options, option
from ..sensor.packet import HEIGHT, WIDTH
from .scenes import Box, Pose, Scene

# The figure walks at a normal pace, this far to each side of the camera's axis.
_WALKING_M_PER_S = 1.4
_WALK_HALF_WIDTH_M = 0.7
# Its parts: size (x, y, z) in metres, the height of the centre above the floor, and albedo.
_HEAD_SIZE_M = (0.2, 0.24, 0.17)
_HEAD_HEIGHT_M = 1.6
_HEAD_ALBEDO = 0.45
_BODY_SIZE_M = (0.3, 0.65, 0.45)
_BODY_HEIGHT_M = 1.15
_BODY_ALBEDO = 0.55
_LEG_SIZE_M = (0.15, 0.85, 0.15)
_LEG_HEIGHT_M = 0.42
_LEG_ALBEDO = 0.25
# The legs swing once a second by this angle, and move apart in depth as they do.
_LEG_SWING_RAD = 0.35
_LEG_SPREAD_M_PER_RAD = 0.3

# The limits of the slant and the spacing of the bands of sunlight.
_MAX_SUN_SLANT_RAD = 0.6
_SUN_PERIODS_PX = (150, 500)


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
    second_sensor_samples: str = option(
        "all",
        "The samples that it reaches in each frame: all nine, one of each frequency, or the three "
        "of one frequency",
        choices=("all", "one_sample", "one_frequency"),
    )

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {
        "sample_interval_ms": {"turn_rate, speed or walker": ("set",)},
        "sun_share": {"sun": ("above 1",)},
        "second_sensor_samples": {"second_sensor": ("set",)},
    }

    def switches(self) -> dict[str, Any]:
        return {
            "turn_rate, speed or walker": self.moving and "set",
            "sun": self.sun > 1 and "above 1",
            "second_sensor": self.second_sensor and "set",
        }

    @property
    def moving(self) -> bool:
        return bool(self.turn_rate or self.speed or self.walker)

    def samples_reached(self, seed: int, frame: int) -> NDArray[np.bool_]:
        """Return which samples the other sensor's light reaches, as (frequency, phase step)."""
        choices = np.random.default_rng([seed, frame, 4]).integers(3, size=(3, 1))
        if self.second_sensor_samples == "one_sample":
            return np.arange(3) == choices
        is_reached = np.arange(3) == choices[0] if self.second_sensor_samples != "all" else True
        return np.ones((3, 3), bool) & np.reshape(is_reached, (-1, 1))

    def driven(self, start: Pose, seconds: float) -> Pose:
        """Return the camera's pose after it has driven along its arc for this long."""
        turned = self.turn_rate * seconds
        chord = self.speed * seconds * np.sinc(turned / (2 * np.pi))
        heading = start.yaw + turned / 2
        x, y, z = start.position
        position = (float(x + chord * np.sin(heading)), y, float(z + chord * np.cos(heading)))
        return replace(start, position=position, yaw=start.yaw + turned)

    def figure(self, floor_y: float, seconds: float) -> Scene:
        """Return the walking figure at this time: a body, a head and two swinging legs."""
        if not self.walker:
            return ()
        cycle = _WALKING_M_PER_S * seconds / _WALK_HALF_WIDTH_M
        x = _WALK_HALF_WIDTH_M * (abs((cycle - 1) % 4 - 2) - 1)  # a triangle wave
        head = Box(Pose((x, floor_y - _HEAD_HEIGHT_M, self.walker)), _HEAD_SIZE_M, _HEAD_ALBEDO)
        body = Box(Pose((x, floor_y - _BODY_HEIGHT_M, self.walker)), _BODY_SIZE_M, _BODY_ALBEDO)
        swing, legs = _LEG_SWING_RAD * np.sin(2 * np.pi * seconds + 1), []
        for roll in (swing, -swing):
            leg_x = x - _LEG_HEIGHT_M * np.sin(roll)
            leg_z = self.walker + _LEG_SPREAD_M_PER_RAD * roll
            pose = Pose((leg_x, floor_y - _LEG_HEIGHT_M, leg_z), roll=roll)
            legs.append(Box(pose, _LEG_SIZE_M, _LEG_ALBEDO))
        return (body, head, *legs)

    def sunlit(self, seed: int) -> NDArray[np.bool_]:
        """Return a (row, column) mask of slanted bands, like sunlight through windows."""
        uniform = np.random.default_rng([seed, 1]).uniform
        rows, columns = np.mgrid[:HEIGHT, :WIDTH]
        angle, period = uniform(-_MAX_SUN_SLANT_RAD, _MAX_SUN_SLANT_RAD), uniform(*_SUN_PERIODS_PX)
        band_phase = ((columns * np.cos(angle) + rows * np.sin(angle)) / period + uniform()) % 1
        return band_phase < np.quantile(band_phase, self.sun_share)
