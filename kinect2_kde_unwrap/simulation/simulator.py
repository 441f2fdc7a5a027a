"""A scene and a sensor together: packets, colour frames and their true depth."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera, ColorFrame, FactoryColor
from ..color.frames import encode_jpeg
from ..sensor.calibration import PAPER_INTRINSICS, Calibration
from ..sensor.packet import FRAME_RATE_HZ, HEIGHT, WIDTH, Packet
from .color import color_rays, paint
from .conditions import Conditions
from .rooms import Room
from .scenes import Pose, Scene, wander
from .sensor import SensorModel, encode
from .stage import Exposure, Stage

# A colour frame is stamped this long before its packet, as on a real sensor.
_COLOR_LEAD_NS = 10_900_000
# The synthetic P0 tables, in their own counts: each frequency's offset, and the bowl's curvature.
_P0_BASES = (10_500, 2_000, 28_000)
_P0_CURVATURE = 3000
_P0_HALF_TURN = 32768


def synthetic_calibration() -> Calibration:
    """Return P0 tables shaped like a real sensor's: a smooth bowl, and half a turn between rows."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    bowl = (columns / WIDTH - 0.5) ** 2 + (rows / HEIGHT - 0.5) ** 2
    half_turns = (rows + (rows >= HEIGHT // 2)) % 2 * _P0_HALF_TURN
    tables = [base - _P0_CURVATURE * bowl + half_turns for base in _P0_BASES]
    return Calibration(np.array(tables).astype(np.uint16), PAPER_INTRINSICS, "simulated")


class Simulator:
    """Packets and true depth of a scene. The same seed gives the same frames, in any order.

    `motion` is True for a hand-held sweep, or a function from frame number to `Pose`; it moves
    the camera between frames. The motion in `conditions` also continues within each frame.
    """

    def __init__(
        self,
        scene: Scene | Room,
        seed: int = 0,
        model: SensorModel | None = None,
        motion: bool | Callable[[int], Pose] = False,
        calibration: Calibration | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        self.scene = scene
        self.seed = seed
        self.model = model or SensorModel()
        self.calibration = calibration or synthetic_calibration()
        self.conditions = conditions or Conditions()
        self.pose = motion if callable(motion) else wander if motion else lambda frame: Pose()
        self._stage = Stage(scene, self.calibration.intrinsics, self.conditions)
        self._last: tuple[tuple[Pose, float], Exposure] | None = None
        self.color_calibration = FactoryColor.ideal(self.calibration.intrinsics)

    def exposure(self, frame: int = 0) -> Exposure:
        """Return a frame's noise-free phasors, and the true depth while it was taken."""
        view = self.pose(frame), frame / FRAME_RATE_HZ if self.conditions.moving else 0.0
        if self._last is None or self._last[0] != view:
            self._last = view, self._stage.expose(*view, self.model.multipath, self.model.scatter)
        return self._last[1]

    def truth(self, frame: int = 0) -> NDArray[np.float32]:
        """Return unmirrored metres at the middle sample: NaN on edges, infinite for sky."""
        return self.exposure(frame).truth.copy()

    def packet(self, frame: int = 0) -> Packet:
        rng, conditions = np.random.default_rng([self.seed, frame]), self.conditions
        exposure, foreign = self.exposure(frame), None
        if conditions.second_sensor:
            direction = np.exp(1j * np.angle(exposure.phasors[:, 0]))
            foreign = conditions.second_sensor * direction * ~np.isinf(exposure.truth)
            foreign = (
                foreign[:, None] * conditions.samples_reached(self.seed, frame)[..., None, None]
            )
        sun = conditions.sun
        ambient = np.where(conditions.sunlit(self.seed), sun, 1) if sun > 1 else 1.0
        data = encode(
            exposure.phasors, self.calibration, self.model, rng, self.seed, ambient, foreign
        )
        return Packet(data, round(frame * 1e9 / FRAME_RATE_HZ), frame)

    def packets(self, count: int) -> Iterator[Packet]:
        return map(self.packet, range(count))

    def camera(self, frame: int = 0) -> Pose:
        """Return the IR camera's pose at the frame's middle sample."""
        return self._stage.camera(self.pose(frame), frame / FRAME_RATE_HZ)

    def color(self, frame: int = 0) -> ColorFrame:
        """Return the colour camera's view at the middle sample. It is stamped before the packet."""
        camera, pose = ColorCamera.fitted(self.color_calibration), self.camera(frame)
        position = np.subtract(pose.position, pose.rotation @ camera.translation_m)
        pose, rays = replace(pose, position=tuple(position)), color_rays(camera)
        rgb = paint(self._stage.cast(pose, frame / FRAME_RATE_HZ, rays), rays, pose)
        stamp_ns = round(frame * 1e9 / FRAME_RATE_HZ) - _COLOR_LEAD_NS
        return ColorFrame(encode_jpeg(rgb), stamp_ns, frame)
