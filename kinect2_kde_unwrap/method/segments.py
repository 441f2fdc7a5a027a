"""The input of the survey: means over short horizontal segments on a few of the frame's rows."""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import COMPONENTS, FREQUENCIES, HEIGHT, MHZ_16, WIDTH
from .adaptive import squared_noise
from .sums import MODEL_TERMS, raw_phasors, sample_sums, sum_contrasts, sum_terms

# The length of a segment. The CPU kernels rely on its being 16, their widest vector.
SEGMENT_PX = 16
SEGMENTS_PER_ROW = WIDTH // SEGMENT_PX
# Noise is measured between pixels this far apart, because adjacent pixels may have common noise.
NOISE_STEP_PX = 2

# The surveyed rows are 14 pairs, spread evenly over the image.
_FIRST_ROW = 6
_PAIR_SPACING_ROWS = 31
# The sign of the samples alternates by row. Two rows this far apart have the same sign and see
# the same surface, but have independent noise.
_PAIR_GAP_ROWS = 2
_UPPER_ROWS = range(_FIRST_ROW, HEIGHT - _PAIR_GAP_ROWS, _PAIR_SPACING_ROWS)
SURVEY_ROWS = np.array([row for upper in _UPPER_ROWS for row in (upper, upper + _PAIR_GAP_ROWS)])

# The first term of the sum model is the constant 1, which is not stored.
STORED_TERMS = MODEL_TERMS - 1
# Where each quantity starts on the first axis of the array of segments:
SUMS = 0  # the sample sum of each frequency
SUM_TERMS = SUMS + FREQUENCIES  # for each frequency: amplitude, then the third harmonic's two parts
PHASORS = SUM_TERMS + FREQUENCIES * STORED_TERMS  # with phase offsets removed, but without gains
POWER = PHASORS + COMPONENTS  # the mean of the pixels' powers
PHASOR_NOISE = POWER + 1  # the variance of a 16 MHz component
SUM_NOISE = POWER + 2  # the variance of a sample sum, without the pixels' fixed offsets
OFFSET_NOISE = POWER + 3  # the same, with the fixed offsets
SEGMENT_PLANES = POWER + 4


def repeat_edge_columns(samples: NDArray) -> NDArray:
    """Replace the first and last column, which hold no measurement, by their neighbours."""
    return samples[..., np.arange(WIDTH).clip(1, WIDTH - 2)]


def measure_segments(samples: NDArray, phase_offsets: NDArray) -> NDArray:
    """Return the means over each segment, as (plane, segment), in counts or counts squared.

    `samples` is (frequency, phase step, row, column), and `phase_offsets` has the same rows.
    A segment with a saturated sample is NaN.
    """
    samples = repeat_edge_columns(samples)
    raw, sums = raw_phasors(samples), sample_sums(samples)
    phasors = raw * np.exp(-1j * phase_offsets)
    neighbour = np.minimum(np.arange(WIDTH) + NOISE_STEP_PX, WIDTH - 1)
    sum_steps = sums[..., neighbour] - sums  # each has twice the variance of a sum
    planes = [
        *sums,
        *sum_terms(raw)[:, 1:].reshape(-1, *raw.shape[1:]),
        *(part for phasor in phasors for part in (phasor.real, phasor.imag)),
        (np.abs(raw) ** 2).sum(axis=0),
        squared_noise(phasors[MHZ_16], phasors[MHZ_16][:, neighbour]),
        (sum_contrasts(sum_steps) ** 2).mean(axis=0) / 2,
        sum_steps.sum(axis=0) ** 2 / (2 * FREQUENCIES),
    ]
    return np.reshape(planes, (SEGMENT_PLANES, -1, SEGMENT_PX)).mean(axis=2)
