"""Looks up the two likeliest ranges of a Kinect pixel. This replaces equations 14 and 15.

The table is indexed by quantities that do not depend on range: two phase differences, two
amplitude ratios and the SNR. Each cell holds two range offsets, and the probability that each is
within 30 cm of the surface, given noise, multipath and a real sensor's mismatches. Neither range
nor brightness is an index, so the table cannot favour the ranges of its training scenes.
`kinect2-kde fit-table` makes it.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import MHZ_120
from ..settings import Settings
from .demodulation import phase_turns
from .hypotheses import KINECT

TABLE_FILE = Path(__file__).with_name("table.npz")

# The table's axes. After a change to any of them, the table must be fitted again.
# The SNR at the boundaries between cells.
SNR_EDGES = (25.0, 50.0, 100.0, 250.0, 800.0)
# The "slow" ratio is a16 / (a16 + mean of a80 and a120). It is 0.5 without multipath.
SLOW_RATIO_CELLS = 11
SLOW_RATIO_START = 0.3875
SLOW_RATIO_STEP = 0.045
# The "fast" ratio is a80 / (a80 + a120). It is also 0.5 without multipath.
FAST_RATIO_CELLS = 8
FAST_RATIO_START = 0.255
FAST_RATIO_STEP = 0.07
# Cells per turn of each of the two phase differences.
PHASE_CELLS = 28
SHAPE = (len(SNR_EDGES) + 1, SLOW_RATIO_CELLS, FAST_RATIO_CELLS, PHASE_CELLS, PHASE_CELLS)

# Over the whole range, the phases at 80, 16 and 120 MHz make 10, 2 and 15 turns. So for phases that
# agree, t80 - 5 t16 and 3 t80 - 2 t120 are whole numbers. These are the two phase differences.
FIRST_DIFFERENCE_16 = 5.0
SECOND_DIFFERENCE_80 = 3.0
SECOND_DIFFERENCE_120 = 2.0
# The wraps of 120 MHz, modulo 15, for each whole turn of the first and of the second difference.
WRAPS_PER_FIRST_DIFFERENCE = 6.0
WRAPS_PER_SECOND_DIFFERENCE = 8.0

# The four bytes of a cell.
FIRST_OFFSET, FIRST_PROBABILITY, SECOND_OFFSET, SECOND_PROBABILITY = range(4)
CELL_BYTES = 4
# The byte that stands for a probability of 1.
PROBABILITY_STEPS = 255
# Offsets have 15 steps per wrap of 120 MHz. With an even number, two wraps could be equally near.
OFFSET_STEPS = 225
OFFSET_STEP_M = KINECT.max_range_m / OFFSET_STEPS
# The measured phases refine the table's coarse range by at most this much. Tuned.
MAX_REFINEMENT_M = 0.12
# Added to each amplitude, so that the ratios of a blank pixel are defined.
AMPLITUDE_FLOOR = 1e-12
# The range at which each frequency wraps.
WRAPS_M = tuple(wrap * KINECT.unit_m for wrap in KINECT.wraps)


@cache
def load_table() -> NDArray[np.uint8]:
    """Return the table as (cell, byte).

    Most pixels fall in cells with only one range. There the second offset repeats the first, with
    probability 0, which lets the CPU's vote skip it.
    """
    with np.load(TABLE_FILE) as stored:
        first, probability, second, second_probability = stored["planes"].reshape(CELL_BYTES, -1)
    second = np.where(second_probability, second, first)
    return np.stack([first, probability, second, second_probability], axis=1)


def locate(phasors: NDArray, snr: NDArray) -> tuple[NDArray, NDArray]:
    """Return each pixel's flat cell index, and the range in metres that its offsets are added to.

    `phasors` is (frequency, ...), with the gains applied.
    """
    t80, t16, t120 = phase_turns(phasors)
    a80, a16, a120 = np.abs(phasors) + AMPLITUDE_FLOOR
    # Adding half a turn puts phases that agree in the middle of the axis.
    first = t80 - FIRST_DIFFERENCE_16 * t16 + 0.5
    second = SECOND_DIFFERENCE_80 * t80 - SECOND_DIFFERENCE_120 * t120 + 0.5
    whole_first, whole_second = np.floor(first), np.floor(second)
    positions = (
        np.searchsorted(SNR_EDGES, snr),
        (a16 / (a16 + (a80 + a120) / 2) - SLOW_RATIO_START) / SLOW_RATIO_STEP,
        (a80 / (a80 + a120) - FAST_RATIO_START) / FAST_RATIO_STEP,
        (first - whole_first) * PHASE_CELLS,
        (second - whole_second) * PHASE_CELLS,
    )
    cell = np.ravel_multi_index([each.astype(np.intp) for each in positions], SHAPE, mode="clip")
    unwrapped = t120 + WRAPS_PER_FIRST_DIFFERENCE * whole_first
    unwrapped += WRAPS_PER_SECOND_DIFFERENCE * whole_second
    return cell, WRAPS_M[MHZ_120] * unwrapped


def look_up(phasors: NDArray, snr: NDArray, settings: Settings) -> tuple[NDArray, NDArray]:
    """Return ranges in metres and their probabilities, each as (hypothesis, row, column).

    The table's coarse range selects a wrap for each frequency. Equation 10 then fuses them.
    """
    cell, base_m = locate(phasors, snr)
    entries = np.moveaxis(load_table()[cell], -1, 0)[: 2 * settings.hypotheses]
    offsets, probabilities = entries[FIRST_OFFSET::2], entries[FIRST_PROBABILITY::2]
    coarse_m = base_m + offsets * OFFSET_STEP_M
    fusion = np.divide(settings.fusion_weights, sum(settings.fusion_weights))
    refinement_m = np.zeros_like(coarse_m)
    for turns, wrap_m, weight in zip(phase_turns(phasors), WRAPS_M, fusion, strict=True):
        difference = turns - coarse_m / wrap_m
        refinement_m += weight * wrap_m * (difference - np.rint(difference))
    ranges = coarse_m + np.clip(refinement_m, -MAX_REFINEMENT_M, MAX_REFINEMENT_M)
    return ranges % KINECT.max_range_m, probabilities / PROBABILITY_STEPS
