"""Measures what is common to a whole frame: noise, the sum model, foreign light and a camera turn.

Foreign light is that of another time-of-flight sensor. A frame is surveyed from its segments, and
independently of the others unless it has foreign light. This is little work, so all back ends share
this code.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import FREQUENCIES, GAINS, MHZ_80, MHZ_120, SAMPLES
from ..settings import Settings
from . import segments as planes
from . import table
from .adaptive import (
    BLANK_VARIANCE,
    NOISE_PERCENTILE,
    NOISE_STRIP_PX,
    UNIT_NOISE_QUANTILE,
    quantile,
)
from .interference import Interference, is_another_sensor
from .segments import SEGMENT_PX, SEGMENTS_PER_ROW, STORED_TERMS
from .sums import MODEL_TERMS, SUM_SCALE, sum_contrasts
from .turn import Turn, find_turn

# The lowest noise that is reported, in counts. Rounding the samples alone gives about half of it.
MIN_NOISE = 0.5
# Like `UNIT_NOISE_QUANTILE`, for the planes `SUM_NOISE` and `OFFSET_NOISE`.
_UNIT_SUM_NOISE_QUANTILE = 0.84
# A variance of the pixels' fixed offsets appears this many times larger in `OFFSET_NOISE`.
_OFFSET_VARIANCE_GAIN = 6
# With fewer usable pairs of segments than this, the sums are not fitted.
_MIN_SEGMENT_PAIRS = 24
_MEDIAN = 50

# The plausible size of each term of the sum model. It matters only where the data leave it open.
_TERM_PRIOR_SIGMAS = [100.0, 0.4, 0.3, 0.3]
PRIOR_PRECISION = np.diag(np.tile(_TERM_PRIOR_SIGMAS, FREQUENCIES) ** -2)
# The expected error of the model in each round of the fit, as a share of the amplitude. Tuned.
FIT_TOLERANCES = (0.1, 0.02, 0.01)
# A segment's weight is halved when its squared residual is this many times its variance. Tuned.
CAUCHY_SCALE = 4
# The noise variance of each term, over that of a component. A third harmonic has the amplitude's
# noise (1) and three times the phase noise (9), which averages to 5 for each of its parts.
_TERM_NOISE_GAINS = [0, 1, 5, 5]

# Foreign light is measured on dim segments only: those below this SNR...
_DIM_SNR = 500.0
# ...or, in a bright scene, below this percentile of the power.
_DIM_PERCENTILE = 25
# A correlation between two rows up to this share of the sums' variance is put down to chance.
_FOREIGN_MARGIN = 0.02
# Noise biases the modelled harmonic of the dimmest pixels. This share of the model's noise
# variance allows for that. Tuned.
_MODEL_MARGIN = 0.1

# A segment is suspect if its SNR is above this when computed from sensor noise alone...
_SUSPECT_MIN_SNR = 150.0
# ...but below this once the sum residual is counted as noise. Both are tuned.
_SUSPECT_MAX_DISTURBED_SNR = 75.0
# The worst one in this many suspect segments is checked...
_SUSPECTS_PER_CHECKED = 3
# ...but at least this many. With fewer suspects, the sums are accepted.
_MIN_CHECKED_SEGMENTS = 12
# A segment's phasors are consistent if the ranking table gives one range this probability.
_CONSISTENT_PROBABILITY = 0.9
# If a larger share of the checked segments is consistent, the sums are ignored. Tuned.
_MIN_CONSISTENT_SHARE = 0.7

# A turn is undone only to the nearest column. That leaves a harmless residual at every edge, and
# foreign light above the noise is counted already. The weight of motion is then multiplied by this.
_EXPLAINED_MOTION_WEIGHT = 0.125
# In a turn, a pixel's estimated fixed offset is limited to this many standard deviations.
_MAX_OFFSET_SIGMAS = 3
# Guards a division by the amplitude, in counts.
_TINY_AMPLITUDE = 1e-6


@dataclass(frozen=True, eq=False)
class Survey:
    """What one frame shows of the sensor and its surroundings."""

    # The standard deviation of a 16 MHz phasor component, in counts.
    noise: float
    # The coefficients of the sum model, as (frequency, term).
    sum_model: NDArray = field(default_factory=lambda: np.zeros((FREQUENCIES, MODEL_TERMS)))
    # The standard deviation of a sum residual, in counts. Infinite if the sums are ignored.
    sum_noise: float = np.inf
    # The standard deviation of the pixels' fixed offsets, in counts.
    pixel_offset: float = 0.0
    # The standard deviation of the part of a sum's noise that a whole row shares, in counts.
    row_noise: float = 0.0
    # The whitened variance that another sensor's light adds to every pixel.
    foreign: float = 0.0
    # False if the sums are ignored because they contradict the phasors.
    sums_make_sense: bool = True
    turn: Turn = field(default_factory=Turn)

    def motion_weight(self, settings: Settings) -> float:
        """Return the factor on the variance due to motion, for this frame."""
        is_explained = self.turn.rate or self.foreign > 1
        return settings.motion_weight * (_EXPLAINED_MOTION_WEIGHT if is_explained else 1)


class Sampler(Protocol):
    """A back end's versions of `measure_segments`, `fit_sums` and `measure_misfits` for a frame."""

    def segments(self, turn: Turn) -> NDArray: ...
    def fit_sums(self, segments: NDArray, variance: float) -> tuple[NDArray, NDArray]: ...
    def misfits(
        self, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
    ) -> NDArray: ...


def survey(
    sampler: Sampler,
    settings: Settings,
    min_noise: float = MIN_NOISE,
    interference: Interference | None = None,
) -> Survey:
    """Survey one frame. If the camera turned, it is surveyed again with the turn undone."""
    interference = interference or Interference()
    found, fit = _survey_with_turn(sampler, settings, min_noise, interference)
    if fit is None:
        return found
    is_clean = found.sums_make_sense and not found.foreign
    variance = interference.update(fit, found.foreign * found.noise**2, is_clean)
    return replace(found, foreign=variance / found.noise**2)


def _survey_with_turn(
    sampler: Sampler, settings: Settings, min_noise: float, interference: Interference
) -> tuple[Survey, NDArray | None]:
    segments = sampler.segments(Turn())
    found, fit = _survey_segments(sampler, segments, settings, min_noise, interference)
    is_usable = segments[planes.SUM_NOISE] > BLANK_VARIANCE
    usable = segments[: planes.PHASORS].compress(is_usable, axis=1)
    if settings.noise_model != "measured" or not usable.size:
        return found, fit

    mean_sample = quantile(usable[: planes.SUM_TERMS].sum(axis=0), _MEDIAN) / (SAMPLES * SUM_SCALE)
    still = Turn(level=mean_sample, offset_limit=_MAX_OFFSET_SIGMAS * found.pixel_offset)
    amplitudes = usable[planes.SUM_TERMS :: STORED_TERMS]
    balance = quantile(amplitudes[MHZ_120] / (amplitudes[MHZ_80] + _TINY_AMPLITUDE), _MEDIAN)
    scales = np.array([1 / found.sum_noise, balance / found.noise, 1 / found.noise])
    misfits = partial(sampler.misfits, still, model=found.sum_model, scales=scales)
    rate, shear = find_turn(segments, found.noise, misfits)
    if not rate:
        return found, fit
    turn = replace(still, rate=rate, shear=shear)
    aligned, fit = _survey_segments(
        sampler, sampler.segments(turn), settings, min_noise, interference
    )
    return replace(aligned, pixel_offset=found.pixel_offset, turn=turn), fit


def _model_terms(segments: NDArray) -> NDArray:
    """Return what the sum model's coefficients multiply, as (frequency, term, segment)."""
    terms = np.ones((FREQUENCIES, MODEL_TERMS, segments.shape[1]))
    stored_terms = segments[planes.SUM_TERMS : planes.PHASORS]
    terms[:, 1:] = stored_terms.reshape(FREQUENCIES, STORED_TERMS, -1)
    return terms


def fit_sums(segments: NDArray, variance: float, shared: float = 0.0) -> tuple[NDArray, NDArray]:
    """Fit the sum model by iteratively reweighted least squares.

    Returns the model as (frequency, term), and the residuals as (frequency, segment). `variance`
    is that of an undisturbed segment's sum. `shared` is the weight of the part that the three
    sums have in common, which includes the pixels' fixed offsets.
    """
    terms = _model_terms(segments)
    design = terms.reshape(FREQUENCIES * MODEL_TERMS, -1)
    sums, power = segments[: planes.SUM_TERMS], segments[planes.POWER]
    centring = np.eye(FREQUENCIES) - (1 - shared) / FREQUENCIES
    term_centring = centring.repeat(MODEL_TERMS, 0).repeat(MODEL_TERMS, 1)
    centred_sums = (centring @ sums)[..., None]
    outlier_variance: NDArray | float = 0.0
    for tolerance in FIT_TOLERANCES:
        # Cauchy weights keep moving edges from biasing the model.
        weighted = design / (variance + tolerance**2 * power + outlier_variance)
        normal_matrix = weighted @ design.T * term_centring + PRIOR_PRECISION
        right_side = (weighted.reshape(terms.shape) @ centred_sums).ravel()
        model = np.linalg.solve(normal_matrix, right_side).reshape(FREQUENCIES, 1, MODEL_TERMS)
        residuals = sums - (model @ terms)[:, 0]
        outlier_variance = (centring @ residuals * residuals).sum(axis=0) / CAUCHY_SCALE
    return model[:, 0], residuals


def _survey_segments(
    sampler: Sampler,
    segments: NDArray,
    settings: Settings,
    min_noise: float,
    interference: Interference,
) -> tuple[Survey, NDArray | None]:
    """Measure everything but the turn. Also return this frame's own fit of the sum model."""
    measured = (_low_variance(segments[planes.PHASOR_NOISE]) / UNIT_NOISE_QUANTILE) ** 0.5
    noise = max(settings.sensor_noise or measured, min_noise)
    if settings.noise_model != "measured":
        return Survey(noise), None
    sum_variance = _low_variance(segments[planes.SUM_NOISE]) / _UNIT_SUM_NOISE_QUANTILE
    sum_variance = max(sum_variance, noise**2)
    with_offsets = _low_variance(segments[planes.OFFSET_NOISE]) / _UNIT_SUM_NOISE_QUANTILE
    offset_variance = max(with_offsets - sum_variance, 0.0) / _OFFSET_VARIANCE_GAIN

    segments = _usable_pairs(segments)
    pair_count = segments.shape[1] // 2
    if pair_count < _MIN_SEGMENT_PAIRS:
        return Survey(noise), None
    fit, residuals = sampler.fit_sums(segments, sum_variance / SEGMENT_PX)
    model, held = fit, interference.held_model(fit)
    if held is not None:
        held_residuals = residuals + ((fit - held)[:, None] @ _model_terms(segments))[:, 0]
        if not is_another_sensor(fit, residuals, held_residuals, segments[planes.POWER]):
            model, residuals = held, held_residuals
    # The model is evaluated on noisy phasors, which adds noise to the residuals.
    model_variance = noise**2 * float((model**2 @ _TERM_NOISE_GAINS).mean())
    # Noise that the sums have but the phasors do not may belong to a column, and so to both rows.
    column_variance = 2 * (sum_variance - noise**2) / SEGMENT_PX
    margin = _FOREIGN_MARGIN * sum_variance + _MODEL_MARGIN * model_variance + column_variance
    sum_variance += model_variance

    # Foreign light is the same in both rows of a pair. Row noise differs between them.
    upper, lower = sum_contrasts(residuals).reshape(2, 2, -1).swapaxes(0, 1)
    power = segments[planes.POWER, :pair_count]
    dim = power <= max(_DIM_SNR * noise**2, quantile(power, _DIM_PERCENTILE))
    variances = np.square(upper - lower).mean(axis=0)[dim] / 2
    # These are exponentially distributed, so their median is log(2) times their mean. Shot noise
    # may double the variance that a segment has without any row noise.
    mean_variance = quantile(variances, _MEDIAN) / np.log(2)
    row_variance = max(0.0, mean_variance - 2 * sum_variance / SEGMENT_PX)
    covariance = (upper * lower).mean(axis=0) - settings.harmonic**2 / 2 * power
    foreign_variance = quantile(covariance[dim], _MEDIAN) - margin - row_variance / 2
    found = Survey(
        noise,
        sum_model=model,
        sum_noise=(sum_variance + row_variance) ** 0.5,
        pixel_offset=offset_variance**0.5,
        row_noise=row_variance**0.5,
        foreign=settings.foreign_weight * max(foreign_variance, 0.0) / noise**2,
    )
    disturbance = settings.motion_weight * (covariance - sum_variance) + found.foreign * noise**2
    segment_variance = noise**2 / SEGMENT_PX + row_variance
    # Foreign light on one frequency can leave the phasors consistent, but wrong.
    if not (found.foreign and interference.knows_sensor):
        if _sums_contradict_phasors(segments, segment_variance, np.tile(disturbance, 2)):
            return replace(found, sum_noise=np.inf, foreign=0.0, sums_make_sense=False), fit
    return found, fit


def _low_variance(variances: NDArray) -> float:
    """Average the segments' variances over strips, and return `NOISE_PERCENTILE` of the strips."""
    per_strip = NOISE_STRIP_PX // SEGMENT_PX
    strips = variances.reshape(-1, per_strip) @ np.full(per_strip, 1 / per_strip)
    return quantile(strips[strips > BLANK_VARIANCE], NOISE_PERCENTILE)


def _usable_pairs(segments: NDArray) -> NDArray:
    """Keep the vertical pairs of segments in which neither is blank or saturated.

    The result is (plane, segment), with all upper segments first and then all lower ones.
    """
    plane_count = len(segments)
    by_pair_of_rows = segments.reshape(plane_count, -1, 2, SEGMENTS_PER_ROW)
    pairs = by_pair_of_rows.swapaxes(1, 2).reshape(plane_count, 2, -1)
    usable = (pairs[planes.SUM_NOISE] > BLANK_VARIANCE).all(axis=0)
    return (pairs if usable.all() else pairs[..., usable]).reshape(plane_count, -1)


def _sums_contradict_phasors(segments: NDArray, variance: float, disturbance: NDArray) -> bool:
    """Detect a sensor flaw that the sum model does not cover.

    Real motion or foreign light corrupts the phasors as well as the sums. So if the three
    frequencies still agree in the segments whose sums look worst, the sums cannot be used.
    `variance` is a segment's noise, and `disturbance` is what each segment's sums add to it.
    """
    components = segments[planes.PHASORS : planes.POWER]
    signal = np.square(components).sum(axis=0)
    is_strong = signal > _SUSPECT_MIN_SNR * variance
    suspects = np.flatnonzero(is_strong & (signal < _SUSPECT_MAX_DISTURBED_SNR * disturbance))
    if suspects.size < _MIN_CHECKED_SEGMENTS:
        return False
    worst_first = suspects[np.argsort(signal[suspects] / disturbance[suspects])]
    checked = worst_first[: max(_MIN_CHECKED_SEGMENTS, suspects.size // _SUSPECTS_PER_CHECKED)]
    real, imaginary = components[::2, checked], components[1::2, checked]
    phasors = (real + 1j * imaginary) * np.reshape(GAINS, (-1, 1))
    cell, _ = table.locate(phasors, signal[checked] / variance)
    probability = table.load_table()[cell, table.FIRST_PROBABILITY]
    consistent = probability > _CONSISTENT_PROBABILITY * table.PROBABILITY_STEPS
    return bool(np.mean(consistent) > _MIN_CONSISTENT_SHARE)
