"""The simulated sensor: noise, flaws, saturation and the wire format."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..options import Options, option
from ..sensor.calibration import EXACT_P0_SCALE, Calibration
from ..sensor.packet import FREQUENCIES, GAINS, HEIGHT, PHASE_STEPS, WIDTH, pack
from ..settings import Floats
from .render import wave

_GAINS = np.array(GAINS, np.float32)[:, None, None, None]
_STEPS = np.exp(2j * np.pi * np.arange(PHASE_STEPS) / PHASE_STEPS).astype(np.complex64)[
    :, None, None
]
_NONE = (0.0, 0.0, 0.0)
# The fifth harmonics were measured on a real sensor. The third are estimates that fit them.
_WAVEFORM = {"third_harmonics": (0.06, 0.125, 0.04), "fifth_harmonics": (0.0135, 0.03, 0.009)}
_IMPERFECTIONS: dict[str, Any] = {
    "pixel_offset": 2,
    "gain_mismatch": 0.08,
    "phase_mismatch": 0.06,
    **_WAVEFORM,
}


@dataclass(frozen=True)
class SensorModel(Options):
    """A sensor's noise and flaws, which are the same in all its frames. Lists go by frequency."""

    read_noise: float = option(3.3, "Deviation of each sample, in counts", 0, 1e4)
    shot_noise: float = option(0.25, "Variance of a sample for each count of amplitude", 0, 1e4)
    multipath: float = option(1.0, "Factor on the indirect light", 0, 1000)
    scatter: float = option(0.02, "Share of the light that the lens scatters", 0, 1)
    harmonic: float = option(0.0, "Third harmonic at all frequencies, over the amplitude", 0, 10)
    pixel_offset: float = option(0.0, "Deviation of the pixels' fixed offsets, in counts", 0, 1e4)
    gain_mismatch: float = option(0.0, "Most that a frequency's gain is off, as a share", 0, 10)
    phase_mismatch: float = option(0.0, "Most that a frequency's phase is off, in radians", 0, 10)
    black_level: Floats = option(_NONE, "Counts added to every sample", -1000, 1000)
    third_harmonics: Floats = option(_NONE, "Each frequency's own, added to `harmonic`", 0, 10)
    fifth_harmonics: Floats = option(_NONE, "Over the amplitude; they ripple the range", 0, 1)
    leak: float = option(0.0, "Share of the amplitude that is added to every sample", -1, 1)
    row_noise: float = option(0.0, "Deviation of the noise that a row shares, in counts", 0, 1000)
    bright_noise: float = option(0.014, "Deviation of a sample, over the amplitude", 0, 1)
    saturation: float = option(4200.0, "Amplitude above which a pixel saturates", 1, 1e9)

    def imperfect(self, factor: float = 1.0) -> "SensorModel":
        """Add `factor` times a typical waveform, and small offsets and mismatches."""
        return self.replace(**{k: np.multiply(factor, v) for k, v in _IMPERFECTIONS.items()})

    def flawed(self) -> "SensorModel":
        """Like `imperfect`, with large amounts of every flaw that cancels in the phasors."""
        return self.imperfect().replace(
            black_level=(4, -3, 7), third_harmonics=(0.16, 0.25, 0.1), leak=0.1, pixel_offset=15
        )


def _per_frequency(values: Floats) -> NDArray:
    return np.array(values, np.float32)[:, None, None, None]


def encode(
    phasors: NDArray,
    calibration: Calibration,
    model: SensorModel,
    rng: np.random.Generator,
    sensor_seed: int = 0,
    ambient: NDArray | float = 1.0,
    foreign: NDArray | None = None,
) -> bytes:
    """Return the packet that a sensor would send for these phasors, which are in counts.

    `phasors` is (frequency, row, column), or (frequency, phase step, row, column) if anything
    moves. `ambient` is a factor on the read noise. `foreign` is another sensor's light, in either
    shape. Its phase is random in each sample.
    """
    per_sample = phasors if phasors.ndim == 4 else phasors[:, None]
    amplitude = np.abs(per_sample).mean(axis=(0, 1))
    signal_variance = (model.shot_noise + model.bright_noise**2 * amplitude) * amplitude
    sigma = np.sqrt((ambient * model.read_noise) ** 2 + signal_variance)
    if foreign is not None:
        foreign_turns = rng.random((FREQUENCIES, PHASE_STEPS, 1, 1), np.float32)
        by_sample = foreign if foreign.ndim == per_sample.ndim else foreign[:, None]
        per_sample = per_sample + by_sample * np.exp(2j * np.pi * foreign_turns)
    # The sensor's fixed flaws have their own random stream, so they are the same in every frame.
    sensor = np.random.default_rng([sensor_seed, 2])
    gain, phase, harmonic_phase = sensor.uniform(-1, 1, (3, FREQUENCIES, 1, 1, 1)).astype(
        np.float32
    )
    offsets = calibration.phase_offsets(EXACT_P0_SCALE).astype(np.float32)[:, None]
    received = per_sample * wave(offsets + model.phase_mismatch * phase)
    received *= (1 + model.gain_mismatch * gain) / _GAINS
    samples = (received * _STEPS).real + _per_frequency(model.black_level)
    thirds = model.harmonic + _per_frequency(model.third_harmonics)
    if thirds.any() or model.leak:
        # Three times a phase step is a whole turn, so all three samples get the same value.
        third = np.cos(3 * np.angle(received) + np.pi * harmonic_phase)
        samples += np.abs(received) * (thirds * third + model.leak)
    if any(model.fifth_harmonics):
        fifth = np.cos(5 * np.angle(received * _STEPS))
        samples += _per_frequency(model.fifth_harmonics) * np.abs(received) * fifth
    if model.pixel_offset:
        samples += model.pixel_offset * sensor.standard_normal((HEIGHT, WIDTH), np.float32)
    samples = samples + sigma * rng.standard_normal(samples.shape, np.float32)
    if model.row_noise:
        samples += model.row_noise * rng.standard_normal(
            (FREQUENCIES, PHASE_STEPS, HEIGHT, 1), np.float32
        )
    return pack(np.where(np.abs(per_sample) > model.saturation, np.nan, samples))
