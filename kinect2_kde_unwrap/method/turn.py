"""Detects that the camera turned sideways during a frame, and undoes it.

The nine samples are taken one after another, so a turn shifts each one a little further across the
image. They are shifted back by whole columns, because interpolation would correlate their noise.
A shift is used only if it makes the samples agree better at edges in the image. It therefore does
no harm if the samples are not evenly timed, as is assumed here.

A rate is the shift from one sample to the next, in columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import FREQUENCIES, HEIGHT, PHASE_STEPS, SAMPLES, WIDTH
from . import segments as planes
from .segments import SEGMENT_PX, SEGMENTS_PER_ROW, SURVEY_ROWS, repeat_edge_columns
from .sums import raw_phasors, sum_residuals

# The focal length of a typical IR camera.
_FOCAL_PX = 365
# The sides of the image move faster than its middle, by 1 + (x / f) ** 2 for a pinhole camera.
# This is the factor on x squared, with x in columns. The 0.7 is tuned.
SIDE_GAIN = 0.7 / _FOCAL_PX**2
# All samples are aligned to this one.
MIDDLE_SAMPLE = SAMPLES // 2
# The largest shift of a sample. It must fit in the padding of the CPU kernels' rows.
MAX_SHIFT_COLUMNS = 12

# Each edge's misfit is measured at these rates, which span all shifts up to the largest.
_RATE_STEP = 0.125
_RATE_STEPS = round(MAX_SHIFT_COLUMNS / MIDDLE_SAMPLE / _RATE_STEP)
_TIE_BREAK = 1e-3  # so that no shift is exactly halfway between two columns
_MEASURED_RATES = np.arange(-_RATE_STEPS, _RATE_STEPS + 1) * _RATE_STEP + _TIE_BREAK
# The candidate turns combine each of these rates in the middle of the image, up to 2.25...
_CENTRE_RATES = np.arange(-27, 28) / 12
# ...with each of these tangents of the pitch. A camera that looks down also rolls as it turns.
_PITCH_TANGENTS = np.array([0, 0.25, -0.25, 0.55, -0.55, 1, -1])
_CANDIDATE_RATES = np.tile(_CENTRE_RATES, len(_PITCH_TANGENTS))
_CANDIDATE_SHEARS = np.outer(_PITCH_TANGENTS, _CENTRE_RATES).ravel() / _FOCAL_PX
# A candidate's cost rises by this share per unit of shear, so that no shear is preferred. Tuned.
_SHEAR_PENALTY = 20

# A pixel's whitened squared error can reach this by chance, and then gives no misfit.
MISFIT_MARGIN = 3.0
# Its misfit is about 0.5 when the error is this value plus `MISFIT_POWER_SHARE` of its power.
MISFIT_HALF_ERROR = 10.0
MISFIT_POWER_SHARE = 0.01
# The three entries of `scales`, which whiten the sum residuals and two amplitudes.
SCALE_SUMS, SCALE_80, SCALE_120 = range(3)

# The limits below are tuned.
# An edge is a segment in which at least this share of the power varies from pixel to pixel.
_MIN_EDGE_CONTRAST = 0.04
# Noise alone causes up to this much variation, in units of the noise variance.
_NOISE_CONTRAST = 10
# The contrast is damped where the power is below this multiple of that variation.
_DIM_EDGE_FACTOR = 10
# Only this many of the strongest edges are tested, which bounds the cost.
_MAX_EDGES = 48
# A misfit, or a change of misfit, above this is significant.
_SIGNIFICANT_MISFIT = 0.03
# A turn is looked for only if this many edges, and this share of them, have a significant misfit.
_MIN_MOVING_EDGES = 6
_MIN_MOVING_EDGE_SHARE = 0.25
# A turn is accepted only if it removes this share of the total misfit...
_MIN_IMPROVEMENT_SHARE = 0.3
# ...and makes at most this many edges worse for each edge that it improves.
_MAX_WORSENED_RATIO = 0.15


@dataclass(frozen=True)
class Turn:
    """A sideways turn of the camera during one frame. There is none if `rate` is 0.

    Shifted samples come from different pixels, whose fixed offsets no longer cancel. A pixel's
    offset is therefore estimated as the mean of its samples minus `level`, and subtracted first.
    """

    rate: float = 0.0  # columns per sample, in the middle of the image
    shear: float = 0.0  # the increase of the rate per row
    level: float = 0.0  # the frame's typical mean sample, in counts
    offset_limit: float = 0.0  # the largest offset that is subtracted, in counts


def _local_rates(
    rate: NDArray | float, shear: NDArray | float, rows: NDArray, segments: NDArray
) -> NDArray:
    """Return the rate at the centres of segments, given by image row and position in the row."""
    from_centre = (segments + 0.5) * SEGMENT_PX - WIDTH / 2
    return rate * (1 + SIDE_GAIN * from_centre**2) + shear * (rows - HEIGHT / 2)


def _remove_offsets(samples: NDArray, turn: Turn) -> NDArray:
    """Subtract each pixel's fixed offset. The result is (sample, row, column)."""
    stacked = repeat_edge_columns(samples).reshape(SAMPLES, -1, WIDTH)
    offsets = np.nan_to_num(stacked.mean(axis=0) - turn.level)
    return stacked - offsets.clip(-turn.offset_limit, turn.offset_limit)


def _shift_samples(stacked: NDArray, rows: NDArray, columns: NDArray, rates: NDArray) -> NDArray:
    """Read the given pixels with each sample's shift undone, as (frequency, phase step, ...)."""
    images = []
    for index, image in enumerate(stacked):
        shift = np.rint((index - MIDDLE_SAMPLE) * rates)
        shift = shift.clip(-MAX_SHIFT_COLUMNS, MAX_SHIFT_COLUMNS).astype(int)
        images.append(image[rows, (columns + shift).clip(0, WIDTH - 1)])
    return np.reshape(images, (FREQUENCIES, PHASE_STEPS, *images[0].shape))


def align(samples: NDArray, turn: Turn, rows: NDArray | None = None) -> NDArray:
    """Shift (frequency, phase step, row, column) samples to the time of the middle sample.

    If `samples` has only some of the image's rows, `rows` lists them.
    """
    if not turn.rate:
        return samples
    index, columns = np.arange(samples.shape[2])[:, None], np.arange(WIDTH)
    image_rows = index if rows is None else rows[index]
    rates = _local_rates(turn.rate, turn.shear, image_rows, columns // SEGMENT_PX)
    aligned = _shift_samples(_remove_offsets(samples, turn), index, columns, rates)
    aligned[..., [0, -1]] = 0
    return aligned


def measure_misfits(
    samples: NDArray, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
) -> NDArray:
    """Return how inconsistent the samples are, from 0 to 1, as (chosen segment, rate).

    `samples` has the rows `SURVEY_ROWS`. Samples are consistent if their sum residuals are small
    and the first frequency (80 MHz) has the same amplitude as the last (120 MHz).
    """
    row, segment = np.divmod(chosen[:, None, None], SEGMENTS_PER_ROW)
    columns = segment * SEGMENT_PX + np.arange(SEGMENT_PX)
    aligned = _shift_samples(_remove_offsets(samples, turn), row, columns, rates[:, None])
    a80, _, a120 = np.abs(raw_phasors(aligned))
    a80, a120 = a80 * scales[SCALE_80], a120 * scales[SCALE_120]
    error = np.square(sum_residuals(aligned, model) * scales[SCALE_SUMS]).mean(axis=0)
    error += ((a80 - a120) / 2) ** 2
    normaliser = error + MISFIT_HALF_ERROR + MISFIT_POWER_SHARE * (a80**2 + a120**2)
    return np.fmax((error - MISFIT_MARGIN) / normaliser, 0).mean(axis=-1)


def _strongest_edges(segments: NDArray, noise: float) -> NDArray:
    """Return the sorted indices of the segments with the most contrast.

    Edges are chosen whether they move or not. Otherwise a person who walks past a still camera
    would look like a turn.
    """
    power, noise_power = segments[planes.POWER], _NOISE_CONTRAST * noise**2
    power_of_mean = np.square(segments[planes.PHASORS : planes.POWER]).sum(axis=0)
    varying_power = power - power_of_mean - noise_power
    contrast = np.fmax(varying_power / (power + _DIM_EDGE_FACTOR * noise_power), 0)
    edges = np.argpartition(contrast, -_MAX_EDGES)[-_MAX_EDGES:]
    return np.sort(edges[contrast[edges] > _MIN_EDGE_CONTRAST])


def find_turn(
    segments: NDArray, noise: float, misfits: Callable[[NDArray, NDArray], NDArray]
) -> tuple[float, float]:
    """Return the rate and shear that fit the frame's edges best, or zeros if no turn clearly helps.

    `misfits(chosen, rates)` is `measure_misfits` for this frame. `noise` is in counts.
    """
    edges = _strongest_edges(segments, noise)
    at_rest = misfits(edges, np.zeros(1))[:, 0]
    moving_edges = np.count_nonzero(at_rest > _SIGNIFICANT_MISFIT)
    if moving_edges < max(_MIN_MOVING_EDGES, _MIN_MOVING_EDGE_SHARE * len(edges)):
        return 0.0, 0.0

    # From here on, arrays are (candidate, edge).
    row, segment = np.divmod(edges, SEGMENTS_PER_ROW)
    candidates = _CANDIDATE_RATES[:, None], _CANDIDATE_SHEARS[:, None]
    rates = _local_rates(*candidates, SURVEY_ROWS[row], segment)
    nearest_rate = (rates / _RATE_STEP + len(_MEASURED_RATES) / 2).astype(int)
    nearest_rate = nearest_rate.clip(0, len(_MEASURED_RATES) - 1)
    costs = misfits(edges, _MEASURED_RATES)[np.arange(len(edges)), nearest_rate]
    best = int(np.argmin(costs.sum(axis=1) * (1 + _SHEAR_PENALTY * np.abs(_CANDIDATE_SHEARS))))

    improvement = at_rest - costs[best]
    improved = np.count_nonzero(improvement > _SIGNIFICANT_MISFIT)
    worsened = np.count_nonzero(improvement < -_SIGNIFICANT_MISFIT)
    helps_too_little = improvement.sum() < _MIN_IMPROVEMENT_SHARE * at_rest.sum()
    if helps_too_little or worsened > _MAX_WORSENED_RATIO * improved:
        return 0.0, 0.0
    return float(_CANDIDATE_RATES[best]), float(_CANDIDATE_SHEARS[best])
