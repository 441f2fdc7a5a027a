"""The layout of the rows that pass between the stages, and the ring buffers that hold them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...method.adaptive import CROSS_STEPS_PX
from ...method.sums import WINDOW_RADIUS_ROWS
from ...sensor.packet import (
    COMPONENTS,
    FREQUENCIES,
    HEIGHT,
    SAMPLES,
)
from ...settings import MAX_HYPOTHESES, MAX_RADIUS
from ...simd.compiler import inline
from ...simd.rows import aligned
from ..constants import ABSENT

# The planes of a phasor row. Its first six are the real and imaginary part of each frequency.
# With the adaptive filter, these follow: the variance, the power, and the links to four neighbours.
VARIANCE, POWER, LEFT, UP, UP_LEFT, UP_RIGHT = range(COMPONENTS, COMPONENTS + 6)
# With the bilateral filter, these follow instead:
INVERSE_AMPLITUDE = COMPONENTS  # one plane per frequency; 0 where the pixel is dim
BILATERAL_LINKS = INVERSE_AMPLITUDE + FREQUENCIES  # the links of each frequency
LINKS_PER_PIXEL = 4
PHASOR_PLANES = BILATERAL_LINKS + FREQUENCIES * LINKS_PER_PIXEL

# The planes of a hypothesis row. The first three names have one plane per hypothesis.
RANGE = 0  # metres times `range_scale`
WEIGHT = RANGE + MAX_HYPOTHESES
DENSITY = WEIGHT + MAX_HYPOTHESES  # the votes received so far
TOTAL_WEIGHT = DENSITY + MAX_HYPOTHESES  # what the pixel adds to the confidence's denominator
OWN_SIGNAL = TOTAL_WEIGHT + 1  # a factor on the pixel's confidence
AMPLITUDE = TOTAL_WEIGHT + 2  # counts
CAUSE = TOTAL_WEIGHT + 3  # the flag that the pixel gets if it is rejected
AMBIGUITY = TOTAL_WEIGHT + 4  # positive if the pixel has a real second hypothesis
AMPLITUDE_SIGMA = TOTAL_WEIGHT + 5
HYPOTHESIS_PLANES = TOTAL_WEIGHT + 6

# The planes of a row of sums: the two whitened residuals, and three quantities that are named as in
# `noise_and_motion` of `method/sums.py`.
CONTRAST_U, CONTRAST_V, ALLOWANCE, PIXEL_NOISE, EXCESS, SUM_PLANES = range(6)
CONTRASTS = 2
SUM_ROWS = 2 * WINDOW_RADIUS_ROWS + 1

# The planes of a history row: the components and `VARIANCE`, then whether the pixel last changed.
CHANGED = VARIANCE + 1
HISTORY_PLANES = CHANGED + 1

# The most planes that any stage uses in the work row.
WORK_PLANES = 10

# The radius of each filter pass, in rows.
STEPS = (1, *CROSS_STEPS_PX)
# Each pass reads from a ring buffer that has only the rows it needs, so that they stay cached.
# In the first ring, a row also waits for the sums below it. The last ring holds the filtered row.
RING_ROWS = (2 * STEPS[0] + 1 + WINDOW_RADIUS_ROWS, *(2 * step + 1 for step in STEPS[1:]), 1)
RING_START = tuple(sum(RING_ROWS[:level]) for level in range(len(RING_ROWS)))
# This slot, after the rings, stands for every row outside the image.
ABSENT_ROW = sum(RING_ROWS)
# A row's motion is kept until the row leaves the filter.
MOTION_ROWS = sum(STEPS) + 1
# The most rows above or below a band that its results depend on.
MAX_HALO = MAX_RADIUS + WINDOW_RADIUS_ROWS + sum(STEPS)


class Scratch(NamedTuple):
    """One thread's working memory."""

    samples: NDArray  # of the newest row
    unshifted: NDArray  # the same before a turn is undone; the padding of `work` must stay zero
    work: NDArray  # intermediate results within a stage
    sums: NDArray  # a ring
    motion: NDArray  # a ring
    phasors: NDArray  # the rings of all filter passes
    hypothesis_rows: NDArray  # a ring
    column_weights: NDArray  # the confidence's denominator, summed vertically
    unwanted_ir: NDArray  # receives the IR of halo rows
    tap_offsets: NDArray  # the flat index of each neighbour in the vote
    tap_vertices: NDArray  # the spatial weight of each; see `vote.py`
    halo_history: NDArray  # a copy of the history above the band, and then below it
    changes: NDArray  # a ring of differences from the history


class Tables(NamedTuple):
    """The kernels' read-only inputs, from `backends/constants.py` and `rays_of`."""

    constants: NDArray
    rotations: NDArray
    rays: NDArray
    ranking: NDArray


class Planes(NamedTuple):
    """The kernels' output images."""

    depth: NDArray
    confidence: NDArray
    ir: NDArray
    guess: NDArray
    flags: NDArray
    vote_confidence: NDArray
    amplitude: NDArray
    amplitude_sigma: NDArray


def new_scratch() -> Scratch:
    phasors = aligned(ABSENT_ROW + 1, PHASOR_PLANES)
    phasors[:, 0], phasors[:, VARIANCE], phasors[:, POWER] = ABSENT, 1, ABSENT**2
    taps = (2 * MAX_RADIUS + 1) ** 2
    return Scratch(
        samples=aligned(SAMPLES),
        unshifted=aligned(SAMPLES),
        work=aligned(WORK_PLANES),
        sums=aligned(SUM_ROWS, SUM_PLANES),
        motion=aligned(MOTION_ROWS, 1),
        phasors=phasors,
        hypothesis_rows=aligned(2 * MAX_RADIUS + 1, HYPOTHESIS_PLANES),
        column_weights=aligned(1),
        unwanted_ir=aligned(),
        tap_offsets=np.zeros(taps, np.int64),
        tap_vertices=np.zeros(taps, np.float32),
        halo_history=aligned(2 * MAX_HALO, HISTORY_PLANES),
        changes=aligned(SUM_ROWS, HISTORY_PLANES),
    )


@inline
def hypothesis_slot(radius: int, y: int) -> int:
    """Return the index of row `y` in `Scratch.hypothesis_rows`."""
    return y % (2 * radius + 1)


@inline
def phasor_slot(level: int, y: int) -> int:
    """Return the index in `Scratch.phasors` of row `y` after `level` filter passes."""
    return RING_START[level] + y % RING_ROWS[level] if 0 <= y < HEIGHT else ABSENT_ROW
