"""The whole method: phasors in, range and confidence out."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from . import likelihood
from .adaptive import adaptive_filter, measure_noise, power
from .bilateral import bilateral_filter
from .demodulation import phase_turns
from .hypotheses import Modulation, rank
from .vote import vote


def unwrap_phasors(
    phasors: NDArray,
    modulation: Modulation,
    settings: Settings,
    *,
    measuring: NDArray,
    saturated: NDArray,
    min_noise: float,
    white_amplitude: NDArray | None = None,
) -> tuple[NDArray, NDArray]:
    """Range in metres and confidence, from phasors shaped (frequency, row, column).

    `measuring` marks the pixels that take part. `white_amplitude` is what a white surface at
    1 m gives each pixel; without it, returns from beyond the common wrap are not guarded against.
    """
    voting = measuring
    if settings.phase_filter == "adaptive":
        slowest = int(np.argmax(modulation.wraps))
        noise = settings.sensor_noise or measure_noise(phasors[slowest]) / modulation.gains[slowest]
        noise = max(noise, min_noise)
        scale = noise * np.reshape(modulation.gains, (-1, 1, 1))
        voting = measuring & ~saturated
        white, variance = adaptive_filter(phasors / scale, voting, settings)
        phasors = white * scale
    elif settings.phase_filter == "bilateral":
        phasors = bilateral_filter(phasors, settings)
    amplitude = np.abs(phasors)
    voting = voting & (amplitude.sum(axis=0) < settings.saturation_amplitude)

    ranges, costs = rank(phase_turns(phasors), modulation, settings)
    if settings.noise_model == "measured":
        snr = power(white) / variance + 1e-12
        costs = costs / (modulation.white_power / snr + settings.multipath_phase**2)
        signal = voting * likelihood.signal_likelihood(snr, settings)
    else:
        signal = voting * likelihood.phase_likelihood(amplitude, settings)
    weights = signal * likelihood.unwrapping_likelihood(costs, settings)
    if not settings.far_hypotheses_vote:
        weights *= ranges <= settings.max_depth

    range_m, confidence = vote(ranges, weights, settings)
    if settings.phase_filter == "adaptive":
        confidence *= voting
    if settings.noise_model == "measured":
        # Filtered neighbours share their noise, so their agreement alone proves no signal.
        confidence *= signal
        if white_amplitude is not None:
            amplitude_sigma = noise * np.sqrt(variance / modulation.white_power)
            least = amplitude_sigma * (np.sqrt(snr) - settings.alias_margin)
            alias = white_amplitude / (range_m + modulation.max_range_m) ** 2
            confidence *= likelihood.alias_factor(least, alias, settings)
    return range_m, np.where(measuring, confidence, 0)
