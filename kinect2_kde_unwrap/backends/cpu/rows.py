"""The planes of the rows that the stages hand on, and the rings that hold them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...method.adaptive import CROSS_STEPS
from ...method.sums import ROW_REACH
from ...sensor.packet import HEIGHT
from ...settings import MAX_HYPOTHESES, MAX_RADIUS
from ...simd.compiler import inline
from ...simd.rows import aligned
from ..constants import ABSENT

# A phasor row: real and imaginary part of each frequency, then what its filter needs.
VARIANCE, POWER, LEFT, UP, UP_LEFT, UP_RIGHT = range(6, 12)  # adaptive
INVERSE_AMPLITUDE = 6  # bilateral, three planes; 0 where the pixel is dim
BILATERAL_LINKS = 9  # four planes a frequency
PHASOR_PLANES = 21

# A ballot row: three planes each for the hypotheses, then one each for the pixel.
RANGE, WEIGHT, DENSITY = (MAX_HYPOTHESES * group for group in range(3))
TOTAL_WEIGHT, OWN_SIGNAL, LEAST_AMPLITUDE, CAUSE, RIVALRY, BALLOT_PLANES = range(9, 15)

# A row of the samples' sums: their two differences, then what is made of them.
HARMONIC, DIFFERING, EXCESS, SUM_PLANES = range(2, 6)
SUM_ROWS = 2 * ROW_REACH + 1

# Each filter pass reads a ring of just the rows that it reaches, so that they stay in cache.
# Before the first, a row also waits for the sums below it.
STEPS = (1, *CROSS_STEPS)
RING_ROWS = (3 + ROW_REACH, *(2 * step + 1 for step in CROSS_STEPS), 1)
RING_START = tuple(sum(RING_ROWS[:level]) for level in range(len(RING_ROWS)))
ABSENT_ROW = sum(RING_ROWS)
MOTION_ROWS = sum(STEPS) + 1
# A row of the past: its phasors and their variance, and whether the last frame differed.
CHANGED, HISTORY_PLANES = 7, 8
MAX_HALO = MAX_RADIUS + ROW_REACH + sum(STEPS)


class Scratch(NamedTuple):
    """One thread's working memory."""

    samples: NDArray
    unshifted: NDArray  # not `work`, whose padding must stay zero
    work: NDArray
    sums: NDArray
    motion: NDArray
    phasors: NDArray
    ballots: NDArray
    column_weights: NDArray
    unwanted_ir: NDArray
    tap_offsets: NDArray
    tap_vertices: NDArray
    halo_history: NDArray
    changes: NDArray


class Tables(NamedTuple):
    """What the kernel only reads."""

    constants: NDArray
    rotations: NDArray
    rays: NDArray
    ranking: NDArray


class Planes(NamedTuple):
    """What it writes."""

    depth: NDArray
    confidence: NDArray
    ir: NDArray
    guess: NDArray
    flags: NDArray


def new_scratch() -> Scratch:
    phasors = aligned(ABSENT_ROW + 1, PHASOR_PLANES)
    phasors[:, 0], phasors[:, VARIANCE], phasors[:, POWER] = ABSENT, 1, ABSENT**2
    taps = (2 * MAX_RADIUS + 1) ** 2
    return Scratch(
        samples=aligned(9),
        unshifted=aligned(9),
        work=aligned(10),
        sums=aligned(SUM_ROWS, SUM_PLANES),
        motion=aligned(MOTION_ROWS, 1),
        phasors=phasors,
        ballots=aligned(2 * MAX_RADIUS + 1, BALLOT_PLANES),
        column_weights=aligned(1),
        unwanted_ir=aligned(),
        tap_offsets=np.zeros(taps, np.int64),
        tap_vertices=np.zeros(taps, np.float32),
        halo_history=aligned(2 * MAX_HALO, HISTORY_PLANES),
        changes=aligned(SUM_ROWS, HISTORY_PLANES),
    )


@inline
def ballot_slot(radius: int, y: int) -> int:
    return y % (2 * radius + 1)


@inline
def phasor_slot(level: int, y: int) -> int:
    """Where row `y` is kept as it stands after `level` filter passes."""
    return RING_START[level] + y % RING_ROWS[level] if 0 <= y < HEIGHT else ABSENT_ROW
