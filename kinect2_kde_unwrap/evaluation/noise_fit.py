"""Fits the paper's phase-noise models to a still recording (its section 4.4)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..method.bilateral import bilateral_filter
from ..method.demodulation import demodulate
from ..sensor.calibration import Calibration
from ..sensor.packet import GAINS, HEIGHT, WIDTH, Packet, unpack
from ..settings import Settings

MIN_FRAMES = 10
MAX_AMPLITUDE = 200.0
_MIN_PIXELS = 1000
# Above this a pixel's mean amplitude is mostly noise, which the one-parameter models leave out.
_MAX_CLEAR_SIGMA = 0.5
FILTERS = ("none", "bilateral")


@dataclass(frozen=True)
class Spread:
    """Each pixel's mean amplitude and phase deviation over time, as (frequency, pixel)."""

    amplitude: NDArray
    sigma: NDArray


@dataclass(frozen=True)
class Measurement:
    spreads: dict[str, Spread]  # by filter
    read_noise: float  # of one sample, in counts
    shot_noise: float  # sample variance per unit amplitude


def measure(packets: Iterable[Packet], calibration: Calibration) -> Measurement:
    shape, paper = (3, HEIGHT, WIDTH), Settings.preset("paper")
    amplitudes, directions = np.zeros((2, *shape)), np.zeros((2, *shape), complex)
    total, powers, frames = np.zeros(shape, complex), np.zeros(shape), 0
    usable = np.pad(np.ones((HEIGHT - 4, WIDTH - 4), bool), 2)
    offsets = calibration.phase_offsets(paper.p0_scale)
    for packet in packets:
        raw, saturated = demodulate(unpack(packet), offsets)
        both = np.array([raw, bilateral_filter(raw, paper)])
        amplitude = np.abs(both)
        amplitudes += amplitude
        directions += both / np.maximum(amplitude, 1e-30)
        total, powers, frames = total + raw, powers + amplitude[0] ** 2, frames + 1
        usable &= ~saturated
    if frames < MIN_FRAMES:
        raise InputError(f"a noise fit needs at least {MIN_FRAMES} frames, got {frames}")

    # The circular deviation, from the unbiased square of the mean direction's length.
    length2 = (np.abs(directions[..., usable]) ** 2 - frames) / (frames * (frames - 1))
    sigma = np.sqrt(-np.log(np.clip(length2, 1e-9, 1)))
    spreads = dict(zip(FILTERS, map(Spread, amplitudes[..., usable] / frames, sigma), strict=True))

    mean_power = np.abs(total[:, usable] / frames) ** 2
    variance = (powers[:, usable] - frames * mean_power) / (2 * (frames - 1))
    sample_variance = (1.5 * variance / np.square(GAINS)[:, None]).mean(axis=0)
    signal = np.sqrt(mean_power).mean(axis=0)
    fitted = (signal < MAX_AMPLITUDE) & (sample_variance > 1e-6)
    if np.count_nonzero(fitted) < _MIN_PIXELS:
        raise InputError(
            "the frames are identical or all bright; record a still room with dim parts"
        )
    shot, read = np.polyfit(signal[fitted], sample_variance[fitted], 1)
    return Measurement(spreads, float(np.sqrt(max(read, 0))), float(shot))


def fit_models(spread: Spread) -> dict[str, tuple[float, ...]]:
    """The settings of all three models.

    Inverted, equations 19, 21 and 22 are linear in their parameters, and the large residuals of
    dim pixels no longer rule the fit.
    """
    names = ("noise_gamma", "noise_sigma_z", "noise_g0", "noise_g1", "noise_g2", "noise_a0")
    fits = map(_fit_frequency, spread.amplitude, spread.sigma)
    return dict(zip(names, zip(*fits, strict=True), strict=True))


def _fit_frequency(amplitude: NDArray, sigma: NDArray) -> list[float]:
    kept = (amplitude < MAX_AMPLITUDE) & (sigma > 1e-4) & (sigma < np.pi / 2)
    a, sigma = amplitude[kept], sigma[kept]
    clear = sigma < _MAX_CLEAR_SIGMA
    if np.count_nonzero(clear) < _MIN_PIXELS or np.ptp(np.percentile(a, [2, 98])) < 5:
        raise InputError("too few steady pixels of varied brightness; was the camera still?")
    gamma = np.sum(a[clear] ** 2) / np.sum(a[clear] / sigma[clear])
    sigma_z = np.sum(a[clear] ** 2) / np.sum(a[clear] / np.sin(sigma[clear]))
    g2, g1, g0 = np.polyfit(a, 1 / np.sin(sigma), 2)
    crossings = [
        root.real for root in np.roots([g2, g1, g0 - 1]) if not root.imag and root.real > 0
    ]
    a0 = min(crossings) if crossings and g0 < 1 else sigma_z
    return [float(f"{value:.6g}") for value in (gamma, sigma_z, g0, g1, g2, a0)]
