"""A turn within the frame, found in the samples and undone.

The nine samples are taken one after another, so a turn slides each a little further across the
image. Shifting them back by whole columns keeps their noise independent. A shift is used only if
it makes the samples at the frame's edges agree, so other timing than assumed does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import HEIGHT, WIDTH
from . import runs as planes
from .runs import ROWS, RUN, RUNS_A_ROW, edged
from .sums import raw_phasors, unexplained_sums

# A turn moves the sides of the image faster than its middle, by this for each column squared.
SIDE_GAIN = 0.7 / 365**2
MAX_SHIFT = 12
# The columns a sample that each run is tried with.
_RATE_STEP = 0.125
RATES = np.arange(-24, 25) * _RATE_STEP + 1e-3
# A pixel's misfit counts beyond the first, and is half of the most at the second and this share of
# its power.
MISFIT_CHANCE, MISFIT_NOISE, MISFIT_SHARE = 3.0, 10.0, 0.01
_MOST_EDGES, _LEAST_EDGES, _LEAST_CONTRAST, _SPOILT = 48, 6, 0.04, 0.03
# A camera that looks down also rolls as it turns, by the tangent of its pitch.
_PITCHES = np.array([0, 0.25, -0.25, 0.55, -0.55, 1, -1])
_TURNS = np.array([(rate, rate * k / 365) for k in _PITCHES for rate in np.arange(-27, 28) / 12])
_ENOUGH_GAIN, _HARMED_SHARE = 0.3, 0.15


@dataclass(frozen=True)
class Turn:
    """Columns a sample: in the image's middle, and more for each row down. None if both are 0.

    Once shifted, a pixel's fixed offset no longer cancels. It is taken to be the mean of its
    samples less `level`, up to `offset_limit`.
    """

    rate: float = 0.0
    shear: float = 0.0
    level: float = 0.0
    offset_limit: float = 0.0


def _rates(rate: NDArray | float, shear: NDArray | float, rows: NDArray, runs: NDArray) -> NDArray:
    across = (runs + 0.5) * RUN - WIDTH / 2
    return rate * (1 + SIDE_GAIN * across**2) + shear * (rows - HEIGHT / 2)


def _without_offsets(samples: NDArray, turn: Turn) -> NDArray:
    flat = edged(samples).reshape(9, -1, WIDTH)
    own = np.nan_to_num(flat.mean(axis=0) - turn.level)
    return flat - own.clip(-turn.offset_limit, turn.offset_limit)


def _shifted(flat: NDArray, rows: NDArray, columns: NDArray, rates: NDArray) -> NDArray:
    shifts = (np.rint((n - 4) * rates).clip(-MAX_SHIFT, MAX_SHIFT).astype(int) for n in range(9))
    moved = [flat[n][rows, (columns + by).clip(0, WIDTH - 1)] for n, by in enumerate(shifts)]
    return np.reshape(moved, (3, 3, *moved[0].shape))


def align(samples: NDArray, turn: Turn, rows: NDArray | None = None) -> NDArray:
    """Each sample where it was at the middle one's time. `rows` are those that `samples` has."""
    if not turn.rate:
        return samples
    index, columns = np.arange(samples.shape[2])[:, None], np.arange(WIDTH)
    rates = _rates(turn.rate, turn.shear, index if rows is None else rows[index], columns // RUN)
    aligned = _shifted(_without_offsets(samples, turn), index, columns, rates)
    aligned[..., [0, -1]] = 0
    return aligned


def measure_misfits(
    samples: NDArray, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
) -> NDArray:
    """How far the chosen runs of `ROWS` disagree with themselves at each rate, from 0 to 1.

    `scales` whiten the sums, the 80 MHz amplitude and the 120 MHz one.
    """
    row, run = np.divmod(chosen[:, None, None], RUNS_A_ROW)
    flat = _without_offsets(samples, turn)
    tried = _shifted(flat, row, run * RUN + np.arange(RUN), rates[:, None])
    first, _, last = np.abs(raw_phasors(tried))
    first, last = first * scales[1], last * scales[2]
    misfit = np.square(unexplained_sums(tried, model) * scales[0]).mean(axis=0)
    misfit += (first - last) ** 2 / 4
    most = misfit + MISFIT_NOISE + MISFIT_SHARE * (first**2 + last**2)
    return np.fmax((misfit - MISFIT_CHANCE) / most, 0).mean(axis=-1)


def find_turn(
    runs: NDArray, noise: float, misfits: Callable[[NDArray, NDArray], NDArray]
) -> tuple[float, float]:
    """A `Turn`'s rate and shear. Edges are chosen whether they move or not, so that a person who
    walks past does not shift a still room."""
    power, floor = runs[planes.POWER], 10 * noise**2
    even = np.square(runs[planes.PHASORS : planes.POWER]).sum(axis=0)
    contrast = np.fmax((power - even - floor) / (power + 10 * floor), 0)
    edges = np.argpartition(contrast, -_MOST_EDGES)[-_MOST_EDGES:]
    edges = np.sort(edges[contrast[edges] > _LEAST_CONTRAST])
    at_rest = misfits(edges, np.zeros(1))[:, 0]
    if np.count_nonzero(at_rest > _SPOILT) < max(_LEAST_EDGES, len(edges) / 4):
        return 0.0, 0.0
    row, run = np.divmod(edges, RUNS_A_ROW)
    tried = _rates(_TURNS[:, :1], _TURNS[:, 1:], ROWS[row], run) / _RATE_STEP + len(RATES) / 2
    costs = misfits(edges, RATES)[np.arange(len(edges)), tried.astype(int).clip(0, len(RATES) - 1)]
    # A shear must earn its place.
    best = int(np.argmin(costs.sum(axis=1) * (1 + 20 * np.abs(_TURNS[:, 1]))))
    gain = at_rest - costs[best]
    helped, harmed = np.count_nonzero(gain > _SPOILT), np.count_nonzero(gain < -_SPOILT)
    if gain.sum() < _ENOUGH_GAIN * at_rest.sum() or harmed > _HARMED_SHARE * helped:
        return 0.0, 0.0
    return float(_TURNS[best, 0]), float(_TURNS[best, 1])
