"""The Kinect's two likeliest ranges, looked up by what a change of range leaves the same.

That is two phase differences and two amplitude ratios. With the signal-to-noise ratio they pick a
cell, which holds two ranges and the chance that each is within 30 cm of the surface, under noise,
multipath and a real sensor's mismatches. Neither range nor brightness is an index, so the table
cannot know where things usually are. `kinect2-kde fit-table` makes it.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .demodulation import phase_turns
from .hypotheses import KINECT

TABLE_FILE = Path(__file__).with_name("table.npz")

PHASE_CELLS = 28
# The share of 16 MHz against the mean of the others, and of 80 against 120 MHz: a half if clean.
SLOW_CELLS, SLOW_FIRST, SLOW_STEP = 11, 0.3875, 0.045
FAST_CELLS, FAST_FIRST, FAST_STEP = 8, 0.255, 0.07
SNR_EDGES = (25.0, 50.0, 100.0, 250.0, 800.0)
SHAPE = (len(SNR_EDGES) + 1, SLOW_CELLS, FAST_CELLS, PHASE_CELLS, PHASE_CELLS)

# Fifteen to a wrap of 120 MHz: with an even number, two of its wraps could be equally near.
OFFSET_STEPS = 225
OFFSET_STEP_M = KINECT.max_range_m / OFFSET_STEPS
# The measured range stands unless the table's is further from it than this.
MAX_UNCORRECTED_M = 0.12
_WRAPS_M = np.multiply(KINECT.wraps, KINECT.unit_m)


@cache
def load_table() -> NDArray[np.uint8]:
    """Four bytes a cell: an offset from the base range and its chance, and the same again.

    Most pixels fall in cells with one range only. It is then repeated, with no chance.
    """
    with np.load(TABLE_FILE) as stored:
        offset, chance, second, second_chance = stored["planes"].reshape(4, -1)
    return np.stack([offset, chance, np.where(second_chance, second, offset), second_chance], 1)


def locate(phasors: NDArray, snr: NDArray) -> tuple[NDArray, NDArray]:
    """Each pixel's cell, and the base range that the cell's offsets count from."""
    t80, t16, t120 = phase_turns(phasors)
    a80, a16, a120 = np.abs(phasors) + 1e-12
    # The phases turn 10, 2 and 15 times over the whole range, so these are whole if they agree.
    first, second = t80 - 5 * t16 + 0.5, 3 * t80 - 2 * t120 + 0.5
    whole_first, whole_second = np.floor(first), np.floor(second)
    places = (
        np.searchsorted(SNR_EDGES, snr),
        (a16 / (a16 + (a80 + a120) / 2) - SLOW_FIRST) / SLOW_STEP,
        (a80 / (a80 + a120) - FAST_FIRST) / FAST_STEP,
        (first - whole_first) * PHASE_CELLS,
        (second - whole_second) * PHASE_CELLS,
    )
    cell = np.ravel_multi_index([place.astype(np.intp) for place in places], SHAPE, mode="clip")
    return cell, _WRAPS_M[2] * (t120 + 6 * whole_first + 8 * whole_second)


def look_up(phasors: NDArray, snr: NDArray, settings: Settings) -> tuple[NDArray, NDArray]:
    """Ranges and chances of up to two hypotheses."""
    cell, base_m = locate(phasors, snr)
    entries = np.moveaxis(load_table()[cell], -1, 0)[: 2 * settings.hypotheses]
    rough = base_m + entries[::2] * OFFSET_STEP_M
    fusion = np.divide(settings.fusion_weights, sum(settings.fusion_weights))
    correction = np.zeros_like(rough)
    for turns, wrap_m, weight in zip(phase_turns(phasors), _WRAPS_M, fusion, strict=True):
        ahead = turns - rough / wrap_m
        correction += weight * wrap_m * (ahead - np.rint(ahead))
    ranges = rough + np.clip(correction, -MAX_UNCORRECTED_M, MAX_UNCORRECTED_M)
    return ranges % KINECT.max_range_m, entries[1::2] / 255
