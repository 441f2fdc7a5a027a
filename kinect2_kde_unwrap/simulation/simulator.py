"""The simulated sensor: noise, imperfections, quantisation and the wire format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..color import ColorCamera, ColorFrame, FactoryColor
from ..color.frames import encode_jpeg
from ..errors import InputError
from ..sensor.calibration import EXACT_P0_SCALE, PAPER_INTRINSICS, Calibration
from ..sensor.packet import FRAME_RATE_HZ, GAINS, HEIGHT, WIDTH, Packet, pack
from .color import color_rays, paint
from .conditions import Conditions
from .render import wave
from .rooms import Room
from .scenes import Pose, Scene, wander
from .stage import Exposure, Stage

# As on a real sensor, whose colour stamps lie 22.4 ms after the frame before.
_COLOR_LEAD_NS = 10_900_000
_GAINS = np.array(GAINS, np.float32)[:, None, None, None]
_STEPS = np.exp(2j * np.pi * np.arange(3) / 3).astype(np.complex64)[:, None, None]


@dataclass(frozen=True)
class SensorModel:
    """`shot_noise` is sample variance per unit amplitude; `multipath` 1 is all indirect light.

    The imperfections belong to one sensor, and so hold for all its frames: a third harmonic as a
    share of the amplitude, the deviation of the pixels' offsets in counts, and the most that a
    frequency's gain (as a share) and phase (in radians) are off.
    """

    read_noise: float = 3.3
    shot_noise: float = 0.25
    multipath: float = 1.0
    scatter: float = 0.02
    harmonic: float = 0.0
    pixel_offset: float = 0.0
    gain_mismatch: float = 0.0
    phase_mismatch: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < np.inf:
                raise InputError(f"{name} must be zero or more, got {value}")

    def imperfect(self, factor: float = 1.0) -> "SensorModel":
        """With `factor` times the imperfections that the decoder allows for."""
        usual = {"harmonic": 0.08, "pixel_offset": 2, "gain_mismatch": 0.08, "phase_mismatch": 0.06}
        return replace(self, **{name: factor * value for name, value in usual.items()})


def synthetic_calibration() -> Calibration:
    """Offsets shaped like a real sensor's: a smooth bowl, and half a turn between rows."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    bowl = (columns / WIDTH - 0.5) ** 2 + (rows / HEIGHT - 0.5) ** 2
    half_turns = (rows + (rows >= HEIGHT // 2)) % 2 * 32768
    tables = [base - 3000 * bowl + half_turns for base in (10_500, 2_000, 28_000)]
    return Calibration(np.array(tables).astype(np.uint16), PAPER_INTRINSICS, "simulated")


def encode(
    phasors: NDArray,
    calibration: Calibration,
    model: SensorModel,
    rng: np.random.Generator,
    sensor_seed: int = 0,
    ambient: NDArray | float = 1.0,
    foreign: NDArray | None = None,
) -> bytes:
    """The packet that a sensor sends for these phasors: one a frequency, or one a sample.

    `ambient` is a factor on the read noise. `foreign` is light whose phase drifts between samples.
    """
    each = phasors if phasors.ndim == 4 else phasors[:, None]
    sigma = np.sqrt(
        (ambient * model.read_noise) ** 2 + model.shot_noise * np.abs(each).mean(axis=(0, 1))
    )
    if foreign is not None:
        each = each + foreign[:, None] * np.exp(2j * np.pi * rng.random((3, 3, 1, 1), np.float32))
    sensor = np.random.default_rng([sensor_seed, 2])
    gain, phase, harmonic_phase = sensor.uniform(-1, 1, (3, 3, 1, 1, 1)).astype(np.float32)
    offsets = calibration.phase_offsets(EXACT_P0_SCALE).astype(np.float32)[:, None]
    turned = each * wave(offsets + model.phase_mismatch * phase)
    turned *= (1 + model.gain_mismatch * gain) / _GAINS
    samples = (turned * _STEPS).real
    if model.harmonic:  # three times a phase step is a whole turn
        third = np.cos(3 * np.angle(turned) + np.pi * harmonic_phase)
        samples = samples + model.harmonic * np.abs(turned) * third
    if model.pixel_offset:
        samples = samples + model.pixel_offset * sensor.standard_normal((HEIGHT, WIDTH), np.float32)
    return pack(samples + sigma * rng.standard_normal(samples.shape, np.float32))


class Simulator:
    """Packets and true depth of a scene. The same seed gives the same frames, in any order.

    `motion` is True for a hand-held sweep, or a function from frame number to `Pose`; it moves
    the camera between frames. The motion of `conditions` goes on within them too.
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
        """The light of a frame before any noise, and the true depth while it was taken."""
        view = self.pose(frame), frame / FRAME_RATE_HZ if self.conditions.moving else 0.0
        if self._last is None or self._last[0] != view:
            self._last = view, self._stage.expose(*view, self.model.multipath, self.model.scatter)
        return self._last[1]

    def truth(self, frame: int = 0) -> NDArray[np.float32]:
        """Metres at the middle sample, unmirrored: NaN on edges, infinite for open sky."""
        return self.exposure(frame).truth.copy()

    def packet(self, frame: int = 0) -> Packet:
        rng, conditions = np.random.default_rng([self.seed, frame]), self.conditions
        exposure, foreign = self.exposure(frame), None
        if conditions.second_sensor:
            direction = np.exp(1j * np.angle(exposure.phasors[:, 0]))
            foreign = conditions.second_sensor * direction * ~np.isinf(exposure.truth)
        sun = conditions.sun
        ambient = np.where(conditions.sunlit(self.seed), sun, 1) if sun > 1 else 1.0
        data = encode(
            exposure.phasors, self.calibration, self.model, rng, self.seed, ambient, foreign
        )
        return Packet(data, round(frame * 1e9 / FRAME_RATE_HZ), frame)

    def packets(self, count: int) -> Iterator[Packet]:
        return map(self.packet, range(count))

    def camera(self, frame: int = 0) -> Pose:
        """Where the IR camera is at the frame's middle sample."""
        return self._stage.camera(self.pose(frame), frame / FRAME_RATE_HZ)

    def color(self, frame: int = 0) -> ColorFrame:
        """What the colour camera sees at the middle sample. It is stamped before the packet."""
        camera, pose = ColorCamera.fitted(self.color_calibration), self.camera(frame)
        position = np.subtract(pose.position, pose.rotation @ camera.translation_m)
        pose, rays = replace(pose, position=tuple(position)), color_rays(camera)
        rgb = paint(self._stage.cast(pose, frame / FRAME_RATE_HZ, rays), rays, pose)
        stamp_ns = round(frame * 1e9 / FRAME_RATE_HZ) - _COLOR_LEAD_NS
        return ColorFrame(encode_jpeg(rgb), stamp_ns, frame)
