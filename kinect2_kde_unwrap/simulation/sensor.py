"""The simulated sensor: noise, flaws, saturation and the wire format."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..options import Options, option
from ..sensor.calibration import EXACT_P0_SCALE, Calibration
from ..sensor.packet import GAINS, HEIGHT, WIDTH, pack
from ..settings import Floats
from .render import wave

_GAINS = np.array(GAINS, np.float32)[:, None, None, None]
_STEPS = np.exp(2j * np.pi * np.arange(3) / 3).astype(np.complex64)[:, None, None]
_NONE = (0.0, 0.0, 0.0)
# The fifth harmonics are measured on a real sensor; the third are the likeliest beside them.
_WAVEFORM = {"third_harmonics": (0.06, 0.125, 0.04), "fifth_harmonics": (0.0135, 0.03, 0.009)}
_IMPERFECTIONS: dict[str, Any] = {
    "pixel_offset": 2,
    "gain_mismatch": 0.08,
    "phase_mismatch": 0.06,
    **_WAVEFORM,
}


@dataclass(frozen=True)
class SensorModel(Options):
    """The flaws belong to one sensor, and so hold for all its frames. Lists go by frequency."""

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
        """With `factor` times the likeliest waveform, and small offsets and mismatches."""
        return self.replace(**{k: np.multiply(factor, v) for k, v in _IMPERFECTIONS.items()})

    def flawed(self) -> "SensorModel":
        """Imperfect, and with large amounts of all that cancels in the phasors."""
        return self.imperfect().replace(
            black_level=(4, -3, 7), third_harmonics=(0.16, 0.25, 0.1), leak=0.1, pixel_offset=15
        )


def _each(values: Floats) -> NDArray:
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
    """The packet that a sensor sends for these phasors: one a frequency, or one a sample.

    `ambient` is a factor on the read noise. `foreign` is light whose phase drifts between samples.
    """
    each = phasors if phasors.ndim == 4 else phasors[:, None]
    amplitude = np.abs(each).mean(axis=(0, 1))
    signal_variance = (model.shot_noise + model.bright_noise**2 * amplitude) * amplitude
    sigma = np.sqrt((ambient * model.read_noise) ** 2 + signal_variance)
    if foreign is not None:
        each = each + foreign[:, None] * np.exp(2j * np.pi * rng.random((3, 3, 1, 1), np.float32))
    sensor = np.random.default_rng([sensor_seed, 2])
    gain, phase, harmonic_phase = sensor.uniform(-1, 1, (3, 3, 1, 1, 1)).astype(np.float32)
    offsets = calibration.phase_offsets(EXACT_P0_SCALE).astype(np.float32)[:, None]
    turned = each * wave(offsets + model.phase_mismatch * phase)
    turned *= (1 + model.gain_mismatch * gain) / _GAINS
    samples = (turned * _STEPS).real + _each(model.black_level)
    thirds = model.harmonic + _each(model.third_harmonics)
    if thirds.any() or model.leak:  # three times a phase step is a whole turn
        third = np.cos(3 * np.angle(turned) + np.pi * harmonic_phase)
        samples += np.abs(turned) * (thirds * third + model.leak)
    if any(model.fifth_harmonics):
        fifth = np.cos(5 * np.angle(turned * _STEPS))
        samples += _each(model.fifth_harmonics) * np.abs(turned) * fifth
    if model.pixel_offset:
        samples += model.pixel_offset * sensor.standard_normal((HEIGHT, WIDTH), np.float32)
    samples = samples + sigma * rng.standard_normal(samples.shape, np.float32)
    if model.row_noise:
        samples += model.row_noise * rng.standard_normal((3, 3, HEIGHT, 1), np.float32)
    return pack(np.where(np.abs(each) > model.saturation, np.nan, samples))
