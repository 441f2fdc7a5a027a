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
from .history import History, max_history_weight
from .hypotheses import KINECT, Modulation, rank
from .sums import noise_and_motion
from .survey import Survey
from .vote import vote

# Added to the SNR, so that a blank pixel causes no division by zero.
_TINY_SNR = 1e-12


@dataclass
class Pixels:
    """One frame's data as it passes through the stages.

    Phasors are (frequency, row, column), in counts. Other arrays are (row, column) unless stated.
    `measuring` marks the pixels that have a measurement. `white_amplitude` is the amplitude of a
    white surface at 1 m; without it there is no alias guard. `sum_residuals` is (contrast, row,
    column); without it the noise is taken to be uniform, with no motion.
    """

    phasors: NDArray
    modulation: Modulation
    survey: Survey
    measuring: NDArray
    saturated: NDArray
    white_amplitude: NDArray | None = None
    sum_residuals: NDArray | None = None
    history: History | None = None

    # The stages fill these in.
    voting: NDArray = field(init=False)  # the pixels that take part in the filter and the vote
    whitened_phasors: NDArray = field(init=False)
    variance: NDArray | float = 1.0  # of each whitened component
    motion: NDArray | float = 0.0  # a further variance, which filtering does not reduce
    snr: NDArray = field(init=False)
    signal: NDArray = field(init=False)  # the pixel's likelihood, common to all its hypotheses
    cause: NDArray = field(init=False)  # the `Flag` that the pixel gets if it is rejected
    ranges: NDArray = field(init=False)  # metres, as (hypothesis, row, column)
    likelihoods: NDArray = field(init=False)  # of those ranges
    total_weights: NDArray | None = None  # see `vote`
    range_m: NDArray = field(init=False)  # the selected range
    confidence: NDArray = field(init=False)
    vote_confidence: NDArray | None = None  # the confidence before the alias guard, if there is one
    amplitude: NDArray | float = 0.0  # after the filter, in counts
    amplitude_sigma: NDArray | float = 0.0

    @property
    def noise(self) -> NDArray:
        """The noise of each frequency's components, in counts, as (frequency, 1, 1)."""
        return self.survey.noise * np.reshape(self.modulation.gains, (-1, 1, 1))


Stage = Callable[[Pixels, Settings], None]


def stages(pixels: Pixels, settings: Settings) -> list[Stage]:
    """List the stages for these settings: the paper's, or those of the measured noise model."""
    if settings.noise_model != "measured":
        filtering: dict[str, list[Stage]] = {
            "bilateral": [filter_bilaterally],
            "adaptive": [whiten, filter_adaptively],
        }
        return [
            *filtering.get(settings.phase_filter, []),
            weigh_by_amplitude,
            rank_by_residuals,
            select_by_vote,
            *([reject_saturated] if settings.phase_filter == "adaptive" else []),
        ]
    uses_table = settings.uses_table and pixels.modulation == KINECT
    steps: list[Stage] = [whiten]
    if pixels.sum_residuals is not None:
        steps.append(measure_disturbance)
    if pixels.history and max_history_weight(settings):
        steps.append(blend_history)
    ranking = rank_by_table if uses_table else rank_by_noisy_residuals
    steps += [filter_adaptively, weigh_by_noise, ranking, select_by_vote, scale_by_signal]
    if pixels.white_amplitude is not None:
        steps.append(guard_against_aliases)
    return steps


def estimate(pixels: Pixels, settings: Settings) -> Pixels:
    """Run all stages on `pixels`, in place. The results are its `range_m` and `confidence`."""
    pixels.voting = pixels.measuring
    for stage in stages(pixels, settings):
        stage(pixels, settings)
    pixels.confidence = np.where(pixels.measuring, pixels.confidence, 0)
    return pixels


def filter_bilaterally(p: Pixels, settings: Settings) -> None:
    p.phasors = bilateral_filter(p.phasors, settings)


def whiten(p: Pixels, settings: Settings) -> None:
    p.voting = p.measuring & ~p.saturated
    p.whitened_phasors = p.phasors / p.noise


def measure_disturbance(p: Pixels, settings: Settings) -> None:
    """Estimate each pixel's noise and motion from its sum residuals."""
    assert p.sum_residuals is not None
    noise_ratio = p.survey.noise / p.survey.sum_noise
    allowance = settings.harmonic**2 / 2 * power(p.whitened_phasors) * noise_ratio**2
    p.variance, motion = noise_and_motion(p.sum_residuals / p.survey.sum_noise, allowance)
    p.motion = p.survey.motion_weight(settings) * motion


def blend_history(p: Pixels, settings: Settings) -> None:
    assert p.history
    p.whitened_phasors, p.variance = p.history.blend(
        p.whitened_phasors, p.variance, p.voting, p.survey.noise, settings
    )


def filter_adaptively(p: Pixels, settings: Settings) -> None:
    p.whitened_phasors, p.variance = adaptive_filter(
        p.whitened_phasors, p.voting, settings, p.variance
    )
    p.phasors = p.whitened_phasors * p.noise


def _weigh(p: Pixels, signal: NDArray, cause: NDArray, settings: Settings) -> None:
    """Store each pixel's likelihood and flag. Pixels that are too bright get no vote."""
    p.voting = p.voting & (np.abs(p.phasors).sum(axis=0) < settings.saturation_amplitude)
    p.signal, p.cause = p.voting * signal, np.where(p.voting, cause, Flag.SATURATED)


def weigh_by_amplitude(p: Pixels, settings: Settings) -> None:
    """Equations 19 to 23: weight each pixel by the phase noise that its amplitudes predict."""
    signal = likelihood.phase_likelihood(np.abs(p.phasors), settings)
    _weigh(p, signal, np.where(signal > CLEAR_LIKELIHOOD, Flag.MULTIPATH, Flag.WEAK), settings)


def weigh_by_noise(p: Pixels, settings: Settings) -> None:
    """Weight each pixel by its SNR, with motion and foreign light counted as noise."""
    cause = likeliest_cause(power(p.whitened_phasors), p.variance, p.motion, p.survey.foreign)
    p.variance = p.variance + p.motion + p.survey.foreign
    p.snr = power(p.whitened_phasors) / p.variance + _TINY_SNR
    _weigh(p, likelihood.signal_likelihood(p.snr, settings), cause, settings)


def rank_by_residuals(p: Pixels, settings: Settings, variance: NDArray | float = 1.0) -> None:
    """Equations 10, 14 and 15: find the hypotheses whose frequencies agree best."""
    p.ranges, costs = rank(phase_turns(p.phasors), p.modulation, settings)
    p.likelihoods = likelihood.unwrapping_likelihood(costs / variance, settings)


def rank_by_noisy_residuals(p: Pixels, settings: Settings) -> None:
    """The same, with each cost divided by the pixel's expected phase variance."""
    phase_variance = p.modulation.unit_whitened_power / p.snr + settings.multipath_phase**2
    rank_by_residuals(p, settings, phase_variance)


def rank_by_table(p: Pixels, settings: Settings) -> None:
    """Look the hypotheses up, and lower the probability of implausibly bright surfaces."""
    p.ranges, p.likelihoods = table.look_up(p.phasors, p.snr, settings)
    if p.white_amplitude is not None:
        albedos = np.nan_to_num(np.abs(p.phasors).mean(axis=0) * p.ranges**2 / p.white_amplitude)
        p.likelihoods = likelihood.weigh_by_brightness(p.likelihoods, albedos, settings)
    # The table's probabilities need not sum to 1. The rest must count against the confidence.
    p.total_weights = p.signal


def select_by_vote(p: Pixels, settings: Settings) -> None:
    """Equations 11 to 13, 24 and 25: select each pixel's range by kernel density."""
    counted = settings.far_hypotheses_vote | (p.ranges <= settings.max_depth)
    p.range_m, p.confidence = vote(
        p.ranges, p.signal * p.likelihoods * counted, settings, p.total_weights
    )


def reject_saturated(p: Pixels, settings: Settings) -> None:
    p.confidence *= p.voting


def scale_by_signal(p: Pixels, settings: Settings) -> None:
    """Multiply the confidence by the pixel's own likelihood.

    Filtered neighbours share their noise, so they can agree even where there is no signal.
    """
    p.confidence *= p.signal


def guard_against_aliases(p: Pixels, settings: Settings) -> None:
    """Lower the confidence of pixels that are dim enough to be one whole wrap farther away."""
    p.vote_confidence = np.where(p.measuring, p.confidence, 0)
    p.amplitude_sigma = p.survey.noise * np.sqrt(p.variance / p.modulation.unit_whitened_power)
    p.amplitude = p.amplitude_sigma * np.sqrt(p.snr)
    min_amplitude = p.amplitude - settings.alias_margin * p.amplitude_sigma
    alias_amplitude = p.white_amplitude / (p.range_m + p.modulation.max_range_m) ** 2
    # Motion and foreign light, whose flags are higher, stay the reported cause.
    otherwise_accepted = (p.confidence >= settings.confidence_threshold) & (
        p.cause <= Flag.MULTIPATH
    )
    p.cause = np.where(otherwise_accepted & p.voting, Flag.ALIAS, p.cause)
    p.confidence *= likelihood.alias_factor(min_amplitude, alias_amplitude, settings)
