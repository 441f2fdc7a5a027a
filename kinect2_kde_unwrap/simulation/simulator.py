"""The simulated sensor: noise, quantisation and the wire format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sensor.calibration import EXACT_P0_SCALE, PAPER_INTRINSICS, Calibration
from ..sensor.packet import FRAME_RATE_HZ, GAINS, HEIGHT, WIDTH, Packet, pack
from . import render
from .scenes import Pose, Scene, wander


@dataclass(frozen=True)
class SensorModel:
    """`shot_noise` is sample variance per unit amplitude; `multipath` 1 is a diffuse bounce."""

    read_noise: float = 3.3
    shot_noise: float = 0.25
    multipath: float = 1.0
    scatter: float = 0.02

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < np.inf:
                raise InputError(f"{name} must be zero or more, got {value}")


def synthetic_calibration() -> Calibration:
    """Offsets shaped like a real sensor's: a smooth bowl, and half a turn between rows."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    bowl = (columns / WIDTH - 0.5) ** 2 + (rows / HEIGHT - 0.5) ** 2
    half_turns = (rows + (rows >= HEIGHT // 2)) % 2 * 32768
    tables = [base - 3000 * bowl + half_turns for base in (10_500, 2_000, 28_000)]
    return Calibration(np.array(tables).astype(np.uint16), PAPER_INTRINSICS, "simulated")


def encode(
    phasors: NDArray, calibration: Calibration, model: SensorModel, rng: np.random.Generator
) -> bytes:
    """The packet that a sensor sends for these phasors."""
    turned = phasors * np.exp(1j * calibration.phase_offsets(EXACT_P0_SCALE).astype(np.float32))
    turned /= np.array(GAINS, np.float32)[:, None, None]
    steps = np.exp(2j * np.pi * np.arange(3) / 3).astype(np.complex64)
    samples = (turned[:, None] * steps[:, None, None]).real
    sigma = np.sqrt(model.read_noise**2 + model.shot_noise * np.abs(phasors).mean(axis=0))
    return pack(samples + sigma * rng.standard_normal(samples.shape, np.float32))


class Simulator:
    """Packets and true depth of a scene. The same seed gives the same frames, in any order.

    `motion` is True for a hand-held sweep, or a function from frame number to `Pose`.
    """

    def __init__(
        self,
        scene: Scene,
        seed: int = 0,
        model: SensorModel | None = None,
        motion: bool | Callable[[int], Pose] = False,
        calibration: Calibration | None = None,
    ) -> None:
        self.scene = scene
        self.seed = seed
        self.model = model or SensorModel()
        self.calibration = calibration or synthetic_calibration()
        self.pose = motion if callable(motion) else wander if motion else lambda frame: Pose()
        self._rays = render.sub_pixel_rays(self.calibration.intrinsics)
        self._view: tuple[Pose, NDArray, NDArray] | None = None

    def _render(self, frame: int) -> tuple[Pose, NDArray, NDArray]:
        pose = self.pose(frame)
        if self._view is None or self._view[0] != pose:
            hit = render.cast(self.scene, pose, self._rays)
            phasors = render.shade(hit, self._rays, self.model.multipath, self.model.scatter)
            self._view = pose, phasors, render.true_depth(hit)
        return self._view

    def truth(self, frame: int = 0) -> NDArray[np.float32]:
        """Metres, unmirrored: NaN on depth edges, infinite where nothing reflects."""
        return self._render(frame)[2].copy()

    def packet(self, frame: int = 0) -> Packet:
        rng = np.random.default_rng([self.seed, frame])
        data = encode(self._render(frame)[1], self.calibration, self.model, rng)
        return Packet(data, round(frame * 1e9 / FRAME_RATE_HZ), frame)

    def packets(self, count: int) -> Iterator[Packet]:
        return map(self.packet, range(count))
