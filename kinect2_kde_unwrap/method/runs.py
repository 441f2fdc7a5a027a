"""A frame in a few hundred numbers of each kind: means over short runs of a few of its rows."""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import HEIGHT, WIDTH
from .adaptive import noise_squares
from .sums import TERMS, differences, raw_phasors, sample_sums, sum_terms

RUN = 16
# Noise is measured between pixels this far apart, since next neighbours may share theirs.
NOISE_STEP = 2
# In pairs two rows apart, which see the same surface with the same sign, and share no noise.
ROWS = np.array([top + step for top in range(6, HEIGHT - 2, 31) for step in (0, 2)])
RUNS_A_ROW = WIDTH // RUN
# The planes. The sums and their terms go by frequency; the phasors are turned, but without gain.
SUMS, SUM_TERMS, PHASORS = 0, 3, 3 + 3 * (TERMS - 1)
POWER, PHASOR_NOISE, SUM_NOISE, OFFSET_NOISE, RUN_PLANES = range(PHASORS + 6, PHASORS + 11)


def edged(samples: NDArray) -> NDArray:
    """With the outer columns, which measure nothing, copied from their neighbours."""
    return samples[..., np.arange(WIDTH).clip(1, WIDTH - 2)]


def measure_runs(samples: NDArray, phase_offsets: NDArray) -> NDArray:
    """From the same rows of both, as (plane, run). A run with a saturated sample is NaN."""
    samples = edged(samples)
    raw, sums = raw_phasors(samples), sample_sums(samples)
    phasors = raw * np.exp(-1j * phase_offsets)
    further = np.minimum(np.arange(WIDTH) + NOISE_STEP, WIDTH - 1)
    steps = sums[..., further] - sums
    planes = [
        *sums,
        *sum_terms(raw)[:, 1:].reshape(-1, *raw.shape[1:]),
        *(part for phasor in phasors for part in (phasor.real, phasor.imag)),
        (np.abs(raw) ** 2).sum(axis=0),
        noise_squares(phasors[1], phasors[1][:, further]),
        (differences(steps) ** 2).mean(axis=0) / 2,
        steps.sum(axis=0) ** 2 / 6,
    ]
    return np.reshape(planes, (RUN_PLANES, -1, RUN)).mean(axis=2)
