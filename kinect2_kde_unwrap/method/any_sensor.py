"""Phase unwrapping for other multi-frequency sensors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..settings import Settings
from .adaptive import measure_noise
from .hypotheses import Modulation
from .pipeline import Pixels, estimate
from .survey import Survey

# The Kinect's first two frequencies have k = 3 and 15. This scale gives their residual the weight
# 1, for which the paper's s1 was tuned.
_PAPER_RESIDUAL_SCALE = 3**2 + 15**2
# The noise is at least this share of the largest amplitude, so that noise-free input works too.
_MIN_RELATIVE_NOISE = 1e-4


def unwrap(
    phases: ArrayLike,
    amplitudes: ArrayLike,
    frequencies_hz: Sequence[float],
    settings: Settings | None = None,
    *,
    noise: float | None = None,
    wave_speed: float = 299_792_458.0,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return range in metres and confidence from 0 to 1, for any two or more frequencies.

    `phases` (radians) and `amplitudes` (any unit) are shaped (frequency, row, column); NaN marks
    a missing pixel. `noise` is the standard deviation of a phasor component, in the unit of the
    amplitudes. It is measured from the image unless given. The range is not thresholded. Settings
    that describe the Kinect (per-frequency lists, depth limits, saturation) are not used.
    """
    phase, amplitude = np.asarray(phases, float), np.asarray(amplitudes, float)
    count = len(frequencies_hz)
    if phase.ndim != 3 or not phase.size or len(phase) != count or amplitude.shape != phase.shape:
        raise InputError(
            f"phases {phase.shape} and amplitudes {amplitude.shape} must both be shaped "
            f"({count}, rows, columns)"
        )
    if noise is not None and not 0 < noise < np.inf:
        raise InputError(f"noise must be positive, got {noise}")
    modulation = Modulation.of(frequencies_hz, [1.0] * count, wave_speed)
    measuring = np.isfinite(phase + amplitude).all(axis=0)
    phasors = np.where(measuring, amplitude, 0) * np.exp(1j * np.where(measuring, phase, 0))
    if noise is None:
        noise = measure_noise(phasors[np.argmax(modulation.wraps)])
    noise = max(noise, _MIN_RELATIVE_NOISE * float(np.abs(phasors).max())) or 1.0
    pixels = Pixels(phasors / noise, modulation, Survey(1.0), measuring, saturated=~measuring)
    found = estimate(pixels, _settings_for(settings or Settings(), modulation))
    return np.where(measuring, found.range_m, np.nan), found.confidence


def _settings_for(settings: Settings, modulation: Modulation) -> Settings:
    """Adapt settings to whitened phasors with equal phase variances (equations 16 to 18)."""
    wraps = np.array(modulation.wraps, float)
    precision = (2 * np.pi / wraps) ** 2
    if settings.noise_model == "measured":
        residual = [precision[i] * precision[j] / precision.sum() for i, j in modulation.pairs]
    else:
        residual = [
            _PAPER_RESIDUAL_SCALE / (wraps[i] ** 2 + wraps[j] ** 2) for i, j in modulation.pairs
        ]
    ones = (1.0,) * len(wraps)
    noise_settings: dict[str, object] = {
        name: ones for name in Settings.specs() if name.startswith("noise_")
    }
    # The quadratic model was fitted to the Kinect's amplitudes, and holds for no others.
    noise_settings["noise_model"] = settings.noise_model.replace("quadratic", "tangent")
    return settings.replace(
        **noise_settings,
        residual_weights=np.maximum(residual, Settings.specs()["residual_weights"].low),
        fusion_weights=precision / precision.sum(),
        sensor_noise=1.0,
        saturation_amplitude=Settings.specs()["saturation_amplitude"].high,
        far_hypotheses_vote=True,
        ranking="residuals",
    )
