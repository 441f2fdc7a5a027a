"""The whole method: phasors in, range and confidence out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from . import likelihood, table
from .adaptive import adaptive_filter, power
from .bilateral import bilateral_filter
from .demodulation import phase_turns
from .flags import CLEAR_LIKELIHOOD, Flag, likeliest_cause
from .history import History, past_share
from .hypotheses import KINECT, Modulation, rank
from .sums import read_sums
from .survey import Survey
from .vote import vote


@dataclass(frozen=True)
class Estimate:
    range_m: NDArray
    confidence: NDArray
    cause: NDArray  # the `Flag` to blame where the confidence is too low


def unwrap_phasors(
    phasors: NDArray, modulation: Modulation, settings: Settings, **inputs: Any
) -> tuple[NDArray, NDArray]:
    """The range and confidence of `estimate`."""
    found = estimate(phasors, modulation, settings, **inputs)
    return found.range_m, found.confidence


def estimate(
    phasors: NDArray,
    modulation: Modulation,
    settings: Settings,
    *,
    measuring: NDArray,
    saturated: NDArray,
    survey: Survey,
    white_amplitude: NDArray | None = None,
    sums: NDArray | None = None,
    history: History | None = None,
) -> Estimate:
    """From phasors shaped (frequency, row, column).

    `measuring` marks the pixels that take part. `white_amplitude` is what a white surface at
    1 m gives each pixel; without it, returns from beyond the common wrap are not guarded against.
    Without `sums`, noise is taken to be the same everywhere, and nothing to disturb.
    """
    voting, measured, noise = measuring, settings.noise_model == "measured", survey.noise
    unfiltered: NDArray | float = 1.0
    motion = np.zeros(())
    if settings.phase_filter == "adaptive":
        scale = noise * np.reshape(modulation.gains, (-1, 1, 1))
        voting, white = measuring & ~saturated, phasors / scale
        if measured and sums is not None:
            allowed = settings.harmonic**2 / 2 * power(white) * (noise / survey.sum_noise) ** 2
            unfiltered, motion = read_sums(sums / survey.sum_noise, allowed)
        if history is not None and past_share(settings):
            white, unfiltered = history.take_in(white, unfiltered, voting, noise, settings)
        white, variance = adaptive_filter(white, voting, settings, unfiltered)
        phasors = white * scale
    elif settings.phase_filter == "bilateral":
        phasors = bilateral_filter(phasors, settings)
    amplitude = np.abs(phasors)
    voting = voting & (amplitude.sum(axis=0) < settings.saturation_amplitude)

    if measured:
        motion = settings.motion_weight * motion
        cause = likeliest_cause(power(white), variance, motion, survey.foreign)
        variance = variance + motion + survey.foreign
        snr = power(white) / variance + 1e-12
        signal = voting * likelihood.signal_likelihood(snr, settings)
    else:
        signal = voting * likelihood.phase_likelihood(amplitude, settings)
        cause = np.where(signal > CLEAR_LIKELIHOOD, Flag.MULTIPATH, Flag.WEAK)
    cause = np.where(voting, cause, Flag.SATURATED)

    tabled = settings.uses_table and modulation == KINECT
    if tabled:
        ranges, chances = table.look_up(phasors, snr, settings)
        if white_amplitude is not None:
            albedos = np.nan_to_num(amplitude.mean(axis=0) * ranges**2 / white_amplitude)
            chances = likelihood.weigh_by_brightness(chances, albedos, settings)
    else:
        ranges, costs = rank(phase_turns(phasors), modulation, settings)
        if measured:
            costs = costs / (modulation.white_power / snr + settings.multipath_phase**2)
        chances = likelihood.unwrapping_likelihood(costs, settings)
    weights = signal * chances
    if not settings.far_hypotheses_vote:
        weights *= ranges <= settings.max_depth

    # The table's chances are absolute: what they leave over is the chance of some other range.
    range_m, confidence = vote(ranges, weights, settings, signal if tabled else None)
    if settings.phase_filter == "adaptive":
        confidence *= voting
    if measured:
        # Filtered neighbours share their noise, so their agreement alone proves no signal.
        confidence *= signal
        if white_amplitude is not None:
            amplitude_sigma = noise * np.sqrt(variance / modulation.white_power)
            least = amplitude_sigma * (np.sqrt(snr) - settings.alias_margin)
            alias = white_amplitude / (range_m + modulation.max_range_m) ** 2
            guard_alone = (confidence >= settings.confidence_threshold) & (cause <= Flag.MULTIPATH)
            cause = np.where(guard_alone & voting, Flag.ALIAS, cause)
            confidence *= likelihood.alias_factor(least, alias, settings)
    return Estimate(range_m, np.where(measuring, confidence, 0), cause)
