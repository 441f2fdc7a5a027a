"""Fits the paper's phase-noise models to a still recording (its section 4.4)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..method.bilateral import TINY_AMPLITUDE, bilateral_filter
from ..method.demodulation import demodulate
from ..sensor.calibration import Calibration
from ..sensor.packet import FREQUENCIES, GAINS, HEIGHT, PHASE_STEPS, WIDTH, Packet, unpack
from ..settings import Settings

# A variance over fewer frames is too uncertain to fit.
MIN_FRAMES = 10
# Only dimmer pixels are fitted, since the models matter where the phase is noisy. In counts.
MAX_AMPLITUDE = 200.0
# A fit needs this many pixels...
_MIN_PIXELS = 1000
# ...whose amplitudes, between these percentiles, span at least this many counts.
_SPAN_PERCENTILES = [2, 98]
_MIN_AMPLITUDE_SPAN = 5
# With more phase noise, a pixel's mean amplitude is mostly noise. The models with one parameter
# leave such pixels out.
_MAX_CLEAR_SIGMA_RAD = 0.5
# Pixels with less noise than this, in their phase or in their samples, do not vary at all.
_MIN_SIGMA_RAD = 1e-4
_MIN_SAMPLE_VARIANCE = 1e-6
# Keeps a logarithm finite for pixels whose phase is random.
_MIN_SQUARED_LENGTH = 1e-9
# The outer columns have no measurement, and the filter mixes them into the next ones.
_BORDER_PX = 2
# A sample's variance is this multiple of that of a phasor component before its gain.
_SAMPLE_VARIANCE_RATIO = PHASE_STEPS / 2
FILTERS = ("none", "bilateral")


@dataclass(frozen=True)
class Spread:
    """Each pixel's mean amplitude and its phase noise in radians, as (frequency, pixel)."""

    amplitude: NDArray
    sigma: NDArray


@dataclass(frozen=True)
class Measurement:
    spreads: dict[str, Spread]  # by filter
    read_noise: float  # of one sample, in counts
    shot_noise: float  # sample variance per unit amplitude


def measure(packets: Iterable[Packet], calibration: Calibration) -> Measurement:
    """Measure the noise of each pixel over the frames of a still scene."""
    shape, paper = (FREQUENCIES, HEIGHT, WIDTH), Settings.preset("paper")
    amplitudes, directions = (
        np.zeros((len(FILTERS), *shape)),
        np.zeros((len(FILTERS), *shape), complex),
    )
    total, powers, frames = np.zeros(shape, complex), np.zeros(shape), 0
    usable = np.pad(np.ones((HEIGHT - 2 * _BORDER_PX, WIDTH - 2 * _BORDER_PX), bool), _BORDER_PX)
    offsets = calibration.phase_offsets(paper.p0_scale)
    for packet in packets:
        raw, saturated = demodulate(unpack(packet), offsets)
        both = np.array([raw, bilateral_filter(raw, paper)])
        amplitude = np.abs(both)
        amplitudes += amplitude
        directions += both / np.maximum(amplitude, TINY_AMPLITUDE)
        total, powers, frames = total + raw, powers + amplitude[0] ** 2, frames + 1
        usable &= ~saturated
    if frames < MIN_FRAMES:
        raise InputError(f"a noise fit needs at least {MIN_FRAMES} frames, got {frames}")

    # The circular deviation, from the unbiased square of the mean direction's length.
    squared_length = (np.abs(directions[..., usable]) ** 2 - frames) / (frames * (frames - 1))
    sigma = np.sqrt(-np.log(np.clip(squared_length, _MIN_SQUARED_LENGTH, 1)))
    spreads = dict(zip(FILTERS, map(Spread, amplitudes[..., usable] / frames, sigma), strict=True))

    mean_power = np.abs(total[:, usable] / frames) ** 2
    variance = (powers[:, usable] - frames * mean_power) / (2 * (frames - 1))
    sample_variance = (_SAMPLE_VARIANCE_RATIO * variance / np.square(GAINS)[:, None]).mean(axis=0)
    signal = np.sqrt(mean_power).mean(axis=0)
    fitted = (signal < MAX_AMPLITUDE) & (sample_variance > _MIN_SAMPLE_VARIANCE)
    if np.count_nonzero(fitted) < _MIN_PIXELS:
        raise InputError(
            "the frames are identical or all bright; record a still room with dim parts"
        )
    shot, read = np.polyfit(signal[fitted], sample_variance[fitted], 1)
    return Measurement(spreads, float(np.sqrt(max(read, 0))), float(shot))


def fit_models(spread: Spread) -> dict[str, tuple[float, ...]]:
    """Return the settings of all three noise models, with one value per frequency.

    The inverses of equations 19, 21 and 22 are fitted. They are linear in their parameters, and the
    large residuals of dim pixels do not dominate them.
    """
    names = ("noise_gamma", "noise_sigma_z", "noise_g0", "noise_g1", "noise_g2", "noise_a0")
    fits = map(_fit_frequency, spread.amplitude, spread.sigma)
    return dict(zip(names, zip(*fits, strict=True), strict=True))


def _fit_frequency(amplitude: NDArray, sigma: NDArray) -> list[float]:
    kept = (amplitude < MAX_AMPLITUDE) & (sigma > _MIN_SIGMA_RAD) & (sigma < np.pi / 2)
    a, sigma = amplitude[kept], sigma[kept]
    clear = sigma < _MAX_CLEAR_SIGMA_RAD
    too_few = np.count_nonzero(clear) < _MIN_PIXELS
    if too_few or np.ptp(np.percentile(a, _SPAN_PERCENTILES)) < _MIN_AMPLITUDE_SPAN:
        raise InputError("too few steady pixels of varied brightness; was the camera still?")
    gamma = np.sum(a[clear] ** 2) / np.sum(a[clear] / sigma[clear])
    sigma_z = np.sum(a[clear] ** 2) / np.sum(a[clear] / np.sin(sigma[clear]))
    g2, g1, g0 = np.polyfit(a, 1 / np.sin(sigma), 2)
    # a0 is the amplitude at which the quadratic reaches 1, where equation 22 begins to hold.
    crossings = [
        root.real for root in np.roots([g2, g1, g0 - 1]) if not root.imag and root.real > 0
    ]
    a0 = min(crossings) if crossings and g0 < 1 else sigma_z
    return [float(f"{value:.6g}") for value in (gamma, sigma_z, g0, g1, g2, a0)]
