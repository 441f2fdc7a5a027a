"""The whole method as a list of stages: phasors in, range and confidence out."""

from collections.abc import Callable
from dataclasses import dataclass, field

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


@dataclass
class Pixels:
    """A frame on its way through the stages. Phasors are shaped (frequency, row, column).

    `measuring` marks the pixels that take part. `white_amplitude` is what a white surface at 1 m
    gives each pixel; without it, returns from beyond the common wrap are not guarded against.
    Without `sums`, noise is taken to be the same everywhere, and nothing to disturb.
    """

    phasors: NDArray
    modulation: Modulation
    survey: Survey
    measuring: NDArray
    saturated: NDArray
    white_amplitude: NDArray | None = None
    sums: NDArray | None = None
    history: History | None = None

    # The stages fill these in.
    voting: NDArray = field(init=False)
    white: NDArray = field(init=False)  # the phasors over their noise
    variance: NDArray | float = 1.0  # of each of their components
    motion: NDArray | float = 0.0  # the same, of what no filter can remove
    snr: NDArray = field(init=False)
    signal: NDArray = field(init=False)  # what a pixel is worth, whatever its range
    cause: NDArray = field(init=False)  # the `Flag` to blame where the confidence is too low
    ranges: NDArray = field(init=False)  # of the hypotheses
    chances: NDArray = field(init=False)
    voters: NDArray | None = None  # the vote's denominator, if that is not the weights' sum
    range_m: NDArray = field(init=False)
    confidence: NDArray = field(init=False)

    @property
    def noise(self) -> NDArray:
        return self.survey.noise * np.reshape(self.modulation.gains, (-1, 1, 1))


Stage = Callable[[Pixels, Settings], None]


def stages(pixels: Pixels, settings: Settings) -> list[Stage]:
    """The paper's way or ours, for each step. Its numbers are those of the paper's equations."""
    if settings.noise_model != "measured":
        filtering: dict[str, list[Stage]] = {
            "bilateral": [filter_bilaterally],
            "adaptive": [whiten, filter_adaptively],
        }
        return [
            *filtering.get(settings.phase_filter, []),
            weigh_by_amplitude,  # 19 to 23
            rank_by_residuals,  # 10, 14 and 15
            hold_vote,  # 11 to 13, 24 and 25
            *([silence_saturated] if settings.phase_filter == "adaptive" else []),
        ]
    tabled = settings.uses_table and pixels.modulation == KINECT
    return [
        whiten,
        *([measure_disturbance] if pixels.sums is not None else []),
        *([take_in_history] if pixels.history and past_share(settings) else []),
        filter_adaptively,
        weigh_by_noise,
        rank_by_table if tabled else rank_by_noisy_residuals,
        hold_vote,
        demand_signal,
        *([guard_against_aliases] if pixels.white_amplitude is not None else []),
    ]


def estimate(pixels: Pixels, settings: Settings) -> Pixels:
    pixels.voting = pixels.measuring
    for stage in stages(pixels, settings):
        stage(pixels, settings)
    pixels.confidence = np.where(pixels.measuring, pixels.confidence, 0)
    return pixels


def filter_bilaterally(p: Pixels, settings: Settings) -> None:
    p.phasors = bilateral_filter(p.phasors, settings)


def whiten(p: Pixels, settings: Settings) -> None:
    p.voting, p.white = p.measuring & ~p.saturated, p.phasors / p.noise


def measure_disturbance(p: Pixels, settings: Settings) -> None:
    assert p.sums is not None
    allowed = settings.harmonic**2 / 2 * power(p.white) * (p.survey.noise / p.survey.sum_noise) ** 2
    p.variance, motion = read_sums(p.sums / p.survey.sum_noise, allowed)
    p.motion = p.survey.motion_weight(settings) * motion


def take_in_history(p: Pixels, settings: Settings) -> None:
    assert p.history
    p.white, p.variance = p.history.take_in(p.white, p.variance, p.voting, p.survey.noise, settings)


def filter_adaptively(p: Pixels, settings: Settings) -> None:
    p.white, p.variance = adaptive_filter(p.white, p.voting, settings, p.variance)
    p.phasors = p.white * p.noise


def _weigh(p: Pixels, signal: NDArray, cause: NDArray, settings: Settings) -> None:
    p.voting = p.voting & (np.abs(p.phasors).sum(axis=0) < settings.saturation_amplitude)
    p.signal, p.cause = p.voting * signal, np.where(p.voting, cause, Flag.SATURATED)


def weigh_by_amplitude(p: Pixels, settings: Settings) -> None:
    """Equations 19 to 23."""
    signal = likelihood.phase_likelihood(np.abs(p.phasors), settings)
    _weigh(p, signal, np.where(signal > CLEAR_LIKELIHOOD, Flag.MULTIPATH, Flag.WEAK), settings)


def weigh_by_noise(p: Pixels, settings: Settings) -> None:
    cause = likeliest_cause(power(p.white), p.variance, p.motion, p.survey.foreign)
    p.variance = p.variance + p.motion + p.survey.foreign
    p.snr = power(p.white) / p.variance + 1e-12
    _weigh(p, likelihood.signal_likelihood(p.snr, settings), cause, settings)


def rank_by_residuals(p: Pixels, settings: Settings, variance: NDArray | float = 1.0) -> None:
    """Equations 10, 14 and 15."""
    p.ranges, costs = rank(phase_turns(p.phasors), p.modulation, settings)
    p.chances = likelihood.unwrapping_likelihood(costs / variance, settings)


def rank_by_noisy_residuals(p: Pixels, settings: Settings) -> None:
    rank_by_residuals(p, settings, p.modulation.white_power / p.snr + settings.multipath_phase**2)


def rank_by_table(p: Pixels, settings: Settings) -> None:
    p.ranges, p.chances = table.look_up(p.phasors, p.snr, settings)
    if p.white_amplitude is not None:
        albedos = np.nan_to_num(np.abs(p.phasors).mean(axis=0) * p.ranges**2 / p.white_amplitude)
        p.chances = likelihood.weigh_by_brightness(p.chances, albedos, settings)
    # The table's chances are absolute: what they leave over is the chance of some other range.
    p.voters = p.signal


def hold_vote(p: Pixels, settings: Settings) -> None:
    """Equations 11 to 13, 24 and 25."""
    counted = settings.far_hypotheses_vote | (p.ranges <= settings.max_depth)
    p.range_m, p.confidence = vote(p.ranges, p.signal * p.chances * counted, settings, p.voters)


def silence_saturated(p: Pixels, settings: Settings) -> None:
    p.confidence *= p.voting


def demand_signal(p: Pixels, settings: Settings) -> None:
    """Filtered neighbours share their noise, so their agreement alone proves no signal."""
    p.confidence *= p.signal


def guard_against_aliases(p: Pixels, settings: Settings) -> None:
    amplitude_sigma = p.survey.noise * np.sqrt(p.variance / p.modulation.white_power)
    least = amplitude_sigma * (np.sqrt(p.snr) - settings.alias_margin)
    alias = p.white_amplitude / (p.range_m + p.modulation.max_range_m) ** 2
    guard_alone = (p.confidence >= settings.confidence_threshold) & (p.cause <= Flag.MULTIPATH)
    p.cause = np.where(guard_alone & p.voting, Flag.ALIAS, p.cause)
    p.confidence *= likelihood.alias_factor(least, alias, settings)
