"""A built-in packet of known depth. A GPU is used only if it decodes this correctly."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..errors import UnavailableError
from ..sensor.calibration import EXACT_P0_SCALE, PAPER_INTRINSICS, Calibration
from ..sensor.geometry import camera_of
from ..sensor.packet import (
    FREQUENCIES_HZ,
    GAINS,
    HEIGHT,
    LIGHT_SPEED,
    PHASE_STEPS,
    WIDTH,
    pack,
    packet_bytes,
)
from ..settings import Settings
from .base import Backend

# The built-in scene is a diagonal ramp over this range, so that nearly every hypothesis occurs.
_NEAREST_M = 1
_FARTHEST_M = 18
# A clear signal with some noise, in counts.
_AMPLITUDE = 100
_SAMPLE_NOISE = 6
# Its P0 tables resemble a real sensor's: an offset per frequency, a slope across the image, and
# half a turn between adjacent rows. The unit is that of the tables.
_P0_BASES = [9000, 2000, 28000]
_P0_PER_COLUMN = 4
_P0_HALF_TURN = 32768
# A back end passes if this share of the pixels is within this distance of the true depth.
_MIN_CORRECT_SHARE = 0.99
_TOLERANCE_M = 0.05
# A small vote keeps the check quick.
_RADIUS = 2


@lru_cache(maxsize=1)
def _built_in() -> tuple[Calibration, NDArray[np.uint8], NDArray]:
    """Return the calibration, the packet and its true depth in metres."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    tables = np.add.outer(_P0_BASES, rows % 2 * _P0_HALF_TURN + _P0_PER_COLUMN * columns)
    calibration = Calibration(tables.astype(np.uint16), PAPER_INTRINSICS)
    range_m = _NEAREST_M + (_FARTHEST_M - _NEAREST_M) * (rows + columns) / (HEIGHT + WIDTH)
    phases = 4 * np.pi / LIGHT_SPEED * np.reshape(FREQUENCIES_HZ, (-1, 1, 1)) * range_m
    phases += calibration.phase_offsets(EXACT_P0_SCALE)
    steps = 2 * np.pi / PHASE_STEPS * np.arange(PHASE_STEPS)[:, None, None]
    samples = _AMPLITUDE / np.reshape(GAINS, (-1, 1, 1, 1)) * np.cos(phases[:, None] + steps)
    packet = pack(samples + np.random.default_rng(0).normal(0, _SAMPLE_NOISE, samples.shape))
    depth = camera_of(calibration.intrinsics).depth_from_range(range_m)
    return calibration, packet_bytes(packet), depth


def check_backend(backend: Backend, depth_of: Callable[[NDArray[np.uint8]], NDArray]) -> None:
    """Raise unless `depth_of`, which uses `backend`, finds the built-in depth with both filters."""
    calibration, packet, truth = _built_in()
    own_calibration, own_settings = backend.calibration, backend.settings
    for preset in ("default", "paper"):
        backend.configure(
            calibration,
            Settings.preset(preset, radius=_RADIUS, cuda_device=own_settings.cuda_device),
        )
        correct_share = np.mean(np.abs(depth_of(packet) - truth) < _TOLERANCE_M)
        if correct_share < _MIN_CORRECT_SHARE:
            raise UnavailableError(
                f"only {correct_share:.1%} of the built-in packet was decoded correctly"
            )
    backend.configure(own_calibration, own_settings)
    backend.reset()
