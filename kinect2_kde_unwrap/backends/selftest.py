"""A built-in packet with a known answer, which a GPU must decode before it is trusted."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..errors import UnavailableError
from ..sensor.calibration import EXACT_P0_SCALE, PAPER_INTRINSICS, Calibration
from ..sensor.geometry import camera_of
from ..sensor.packet import FREQUENCIES_HZ, GAINS, HEIGHT, LIGHT_SPEED, WIDTH, pack, packet_bytes
from ..settings import Settings
from .base import Backend


@lru_cache(maxsize=1)
def _built_in() -> tuple[Calibration, NDArray[np.uint8], NDArray]:
    """A ramp through every hypothesis, from 1 to 18 m."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    tables = np.add.outer([9000, 2000, 28000], rows % 2 * 32768 + 4 * columns)
    calibration = Calibration(tables.astype(np.uint16), PAPER_INTRINSICS)
    range_m = 1 + 17 * (rows + columns) / (HEIGHT + WIDTH)
    phases = 4 * np.pi / LIGHT_SPEED * np.reshape(FREQUENCIES_HZ, (3, 1, 1)) * range_m
    phases += calibration.phase_offsets(EXACT_P0_SCALE)
    steps = 2 * np.pi / 3 * np.arange(3)[:, None, None]
    samples = 100 / np.reshape(GAINS, (3, 1, 1, 1)) * np.cos(phases[:, None] + steps)
    packet = pack(samples + np.random.default_rng(0).normal(0, 6, samples.shape))
    depth = camera_of(calibration.intrinsics).depth_from_range(range_m)
    return calibration, packet_bytes(packet), depth


def check_backend(backend: Backend) -> None:
    """Raise unless `backend` finds the built-in packet's depth with both filters."""
    calibration, packet, truth = _built_in()
    own = backend.calibration, backend.settings
    for preset in ("default", "paper"):
        depth = np.zeros((HEIGHT, WIDTH), np.float32)
        backend.configure(
            calibration, Settings.preset(preset, radius=2, cuda_device=own[1].cuda_device)
        )
        backend.decode(packet, {"depth": depth})
        right = np.mean(np.abs(depth - truth) < 0.05)
        if right < 0.99:
            raise UnavailableError(f"only {right:.1%} of the built-in packet was decoded correctly")
    backend.configure(*own)
