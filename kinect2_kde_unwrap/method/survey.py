"""What holds for a whole frame: its noise, the sensor's own sums, foreign light and a turn.

Each frame is surveyed by itself, from its runs. That is little work, so all back ends share it.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import GAINS
from ..settings import Settings
from . import runs as planes
from . import table
from .adaptive import BLANK_VARIANCE, NOISE_PERCENTILE, NOISE_QUANTILE_OF_UNIT, SEGMENT, quantile
from .runs import RUN, RUNS_A_ROW
from .sums import SUM_SCALE, TERMS, differences
from .turn import Turn, find_turn

# Rounding the samples to whole counts leaves about half of this.
MIN_NOISE = 0.5
# The quiet quantile of a segment's `SUM_NOISE`, over its variance.
_SUM_QUANTILE_OF_UNIT = 0.84
# How large each term may well be, which decides only where the frame does not.
PRIOR = np.diag(np.tile([100.0, 0.4, 0.3, 0.3], 3) ** -2)
# The share of a run's signal by which the fit may miss it: at first, and from then on.
SLACK = (0.1, 0.02, 0.01)
_FOREIGN_PERCENTILE, _FOREIGN_MARGIN, _LEAST_RUNS = 50, 0.02, 24
# That noise also weakens the harmonic that the model gives the dimmest pixels.
_MODEL_MARGIN = 0.1
# A run whose signal-to-noise power ratio is below this is dim enough to show foreign light.
_DIM_SNR = 500.0
# The sums accuse a run whose ratio is above the first by its noise, but below the second by them.
_CLEAR_SNR, _ACCUSED_SNR = 150.0, 75.0
# They make no sense if this share of the worst accused have a range that the table is this sure of.
_INNOCENT_SHARE, _SURE = 0.7, 0.9
_MOTION_IN_A_TURN = 0.125


@dataclass(frozen=True, eq=False)
class Survey:
    """Deviations are in counts, and variances in units of the noise's."""

    noise: float
    sum_model: NDArray = field(default_factory=lambda: np.zeros((3, TERMS)))
    sum_noise: float = np.inf  # of what the model leaves over; infinite if the sums are ignored
    pixel_offset: float = 0.0
    row_noise: float = 0.0  # of a sum
    foreign: float = 0.0
    sums_make_sense: bool = True
    turn: Turn = field(default_factory=Turn)

    def motion_weight(self, settings: Settings) -> float:
        """A turn is undone only to half a column. That shows at every edge, and does no harm."""
        return settings.motion_weight * (_MOTION_IN_A_TURN if self.turn.rate else 1)


class Sampler(Protocol):
    """A back end's way to `runs.measure_runs`, `fit_sums` and `turn.measure_misfits`."""

    def runs(self, turn: Turn) -> NDArray: ...
    def fit_sums(self, runs: NDArray, variance: float) -> tuple[NDArray, NDArray]: ...
    def misfits(
        self, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
    ) -> NDArray: ...


def _quiet(squares: NDArray) -> float:
    """Edges and shot noise only raise a variance, hence a low quantile."""
    segments = squares.reshape(-1, SEGMENT // RUN) @ np.full(SEGMENT // RUN, RUN / SEGMENT)
    return quantile(segments[segments > BLANK_VARIANCE], NOISE_PERCENTILE)


def fit_sums(runs: NDArray, variance: float, shared: float = 0.0) -> tuple[NDArray, NDArray]:
    """The sensor's own sums as (frequency, term), and what they leave over as (frequency, run).

    `variance` is that of a quiet run. What the three sums have in common counts `shared` times.
    """
    terms = np.ones((3, TERMS, runs.shape[1]))
    terms[:, 1:] = runs[planes.SUM_TERMS : planes.PHASORS].reshape(3, TERMS - 1, -1)
    flat, sums, power = terms.reshape(3 * TERMS, -1), runs[: planes.SUM_TERMS], runs[planes.POWER]
    mixing = np.eye(3) - (1 - shared) / 3
    pairs, mixed = mixing.repeat(TERMS, 0).repeat(TERMS, 1), (mixing @ sums)[..., None]
    misses: NDArray | float = 0.0
    for slack in SLACK:
        # Cauchy's weights, so that moving edges teach nothing.
        weighted = flat / (variance + slack**2 * power + misses)
        known = (weighted.reshape(terms.shape) @ mixed).ravel()
        model = np.linalg.solve(weighted @ flat.T * pairs + PRIOR, known).reshape(3, 1, TERMS)
        left = sums - (model @ terms)[:, 0]
        misses = (mixing @ left * left).sum(axis=0) / 4
    return model[:, 0], left


def _phasors_agree(runs: NDArray, snr: NDArray) -> bool:
    parts = runs[planes.PHASORS : planes.POWER]
    cell, _ = table.locate((parts[::2] + 1j * parts[1::2]) * np.reshape(GAINS, (3, 1)), snr)
    return bool(np.mean(table.load_table()[cell, 1] > _SURE * 255) > _INNOCENT_SHARE)


def _make_sense(runs: NDArray, quiet: float, claimed: NDArray) -> bool:
    """Motion and foreign light spoil the phasors too. Where the sums claim the most harm and the
    three frequencies agree all the same, the sensor has a flaw that the model lacks."""
    signal = np.square(runs[planes.PHASORS : planes.POWER]).sum(axis=0)
    accused = np.flatnonzero((signal > _CLEAR_SNR * quiet) & (signal < _ACCUSED_SNR * claimed))
    if accused.size < _LEAST_RUNS // 2:
        return True
    order = np.argsort(signal[accused] / claimed[accused])
    worst = accused[order[: max(_LEAST_RUNS // 2, accused.size // 3)]]
    return not _phasors_agree(runs[:, worst], signal[worst] / quiet)


def _survey_runs(sampler: Sampler, runs: NDArray, settings: Settings, min_noise: float) -> Survey:
    measured = (_quiet(runs[planes.PHASOR_NOISE]) / NOISE_QUANTILE_OF_UNIT) ** 0.5
    noise = max(settings.sensor_noise or measured, min_noise)
    if settings.noise_model != "measured":
        return Survey(noise)
    white = max(_quiet(runs[planes.SUM_NOISE]) / _SUM_QUANTILE_OF_UNIT, noise**2)
    offsets = _quiet(runs[planes.OFFSET_NOISE]) / _SUM_QUANTILE_OF_UNIT - white

    # The upper runs, then the lower ones, of the pairs that are neither blank nor saturated.
    paired = runs.reshape(len(runs), -1, 2, RUNS_A_ROW).swapaxes(1, 2).reshape(len(runs), 2, -1)
    sound = (paired[planes.SUM_NOISE] > BLANK_VARIANCE).all(axis=0)
    if np.count_nonzero(sound) < _LEAST_RUNS:
        return Survey(noise)
    runs = (paired if sound.all() else paired[..., sound]).reshape(len(runs), -1)
    model, left = sampler.fit_sums(runs, white / RUN)
    # The model is evaluated on noisy phasors, and a third harmonic triples their phase noise.
    added = noise**2 * float((model**2 @ [0, 1, 5, 5]).mean())
    # What the sums have beyond the phasors' noise may be a column's own, and so in both rows.
    chance = _FOREIGN_MARGIN * white + _MODEL_MARGIN * added + 2 * (white - noise**2) / RUN
    white += added

    upper, lower = differences(left).reshape(2, 2, -1).swapaxes(0, 1)
    power = runs[planes.POWER, : upper.shape[1]]
    dim = power <= max(_DIM_SNR * noise**2, quantile(power, 25))
    apart = np.square(upper - lower).sum(axis=0)[dim] / 4
    # The median of such a square is log 2 of its mean. Shot noise may double a run's own.
    rows = max(0.0, quantile(apart, 50) / np.log(2) - 2 * white / RUN)
    shared = (upper * lower).sum(axis=0) / 2 - settings.harmonic**2 / 2 * power
    foreign = quantile(shared[dim], _FOREIGN_PERCENTILE) - chance - rows / 2
    found = Survey(
        noise,
        model,
        (white + rows) ** 0.5,
        (max(offsets, 0.0) / 6) ** 0.5,
        rows**0.5,
        settings.foreign_weight * max(foreign, 0.0) / noise**2,
    )
    claimed = settings.motion_weight * (shared - white) + found.foreign * noise**2
    if _make_sense(runs, noise**2 / RUN + rows, np.tile(claimed, 2)):
        return found
    return replace(found, sum_noise=np.inf, foreign=0.0, sums_make_sense=False)


def survey(sampler: Sampler, settings: Settings, min_noise: float = MIN_NOISE) -> Survey:
    runs = sampler.runs(Turn())
    found = _survey_runs(sampler, runs, settings, min_noise)
    sound = runs[: planes.PHASORS].compress(runs[planes.SUM_NOISE] > BLANK_VARIANCE, axis=1)
    if settings.noise_model != "measured" or not sound.size:
        return found
    level = quantile(sound[: planes.SUM_TERMS].sum(axis=0), 50) / (9 * SUM_SCALE)
    still = Turn(0.0, 0.0, level, 3 * found.pixel_offset)
    balance = quantile(sound[planes.SUM_TERMS + 6] / (sound[planes.SUM_TERMS] + 1e-6), 50)
    scales = np.array([1 / found.sum_noise, balance / found.noise, 1 / found.noise])
    misfits = partial(sampler.misfits, still, model=found.sum_model, scales=scales)
    rate, shear = find_turn(runs, found.noise, misfits)
    if not rate:
        return found
    turn = replace(still, rate=rate, shear=shear)
    aligned = _survey_runs(sampler, sampler.runs(turn), settings, min_noise)
    return replace(aligned, pixel_offset=found.pixel_offset, turn=turn)
