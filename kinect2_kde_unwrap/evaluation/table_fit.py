"""Fits the table of `method/table.py`, by counting where the true surface is for each cell.

Every example is the three phasors of a surface at range zero, scaled to a random SNR. The examples
therefore carry no information about range or brightness.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..method import table
from ..method.adaptive import power
from ..method.hypotheses import KINECT
from ..sensor.calibration import PAPER_INTRINSICS
from ..settings import TABLE_HYPOTHESES
from ..simulation import ROOMS, make_room, render
from ..simulation.indirect import IndirectLight
from ..simulation.render import wave
from ..simulation.tracer import Grid, Tracer
from .rates import INLIER_M

# The rooms' seeds start here, away from those that tests and figures use.
FIRST_SEED = 1000
# The number of examples that are drawn at once.
BATCH = 500_000
# Rooms are traced on one row and column in this many, with this many paths per pixel.
_STRIDE = 8
_PATHS = 128
# The examples' SNR is spread evenly in the logarithm, from the minimum to this multiple of it.
_MIN_SNR = 6
_SNR_SPAN = 500
_GAINS = np.array(KINECT.gains, np.float32)[:, None]
# The order in time of the three frequencies, relative to the middle one.
_ORDER = np.array([[-1], [0], [1]], np.float32)
_PHASE_PER_M = 2 * render.PHASE_PER_PATH_M[:, None]

# Each cell has a histogram of the true range's offset, with this many bins.
_BINS = 120
_BIN_M = KINECT.max_range_m / _BINS
# A peak is a window of bins that covers the inlier distance to each side of its centre.
_PEAK_STEPS = np.arange(-2, 3)
# These bins around a peak are cleared before the next peak is looked for.
_CLEARED_STEPS = np.arange(-3, 4)
# The centre bin counts this much extra, which breaks ties log_uniform windows.
_CENTRE_BONUS = 0.1
# Guards a division for empty cells.
_TINY_COUNT = 1e-6
# Every cell is given this many wrong examples, so that a few examples cannot give certainty.
_PRIOR_WRONG_EXAMPLES = 2.0
# A second range is dropped below this probability, so that the vote can skip it.
_MIN_SECOND_PROBABILITY = 0.06
# Probabilities up to this are stored in coarser steps, which compress better.
_MAX_COARSE_PROBABILITY = 0.9
_COARSE_STEP = 5


def traced_examples(seeds: int) -> Iterator[NDArray]:
    """Yield (4, pixel) arrays, one per room: the direct amplitude and three indirect phasors."""
    lens = PAPER_INTRINSICS.to_ros()
    grid = Grid(lens, render.rays_every(_STRIDE, lens), _STRIDE)
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for name in ROOMS:
            room = make_room(name, seed)
            light = IndirectLight.of(room, Tracer(room), room.camera, grid, _PATHS)
            direct = light.hit.albedo * render.irradiance(light.hit, grid.rays)
            yield np.array([direct, *light.phasors], np.complex64)[:, direct > 0]


def _draw(traced: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw noise-free phasors, as (frequency, example), with more variety than the traced rooms.

    Each step applies one disturbance. The argument of `sometimes` is the share of the examples that
    it affects, and the limits of `log_uniform` are relative amplitudes or distances in metres. They
    are assumptions about real scenes, not measurements.
    """

    def log_uniform(low: float, high: float) -> NDArray:
        return low * np.float32(high / low) ** rng.random(BATCH, np.float32)

    def random_mask(share: float) -> NDArray:
        return rng.random(BATCH, np.float32) < share

    def normal(*shape: int) -> NDArray:
        return rng.standard_normal((*shape, BATCH), np.float32)

    picked = traced[:, rng.integers(traced.shape[1], size=BATCH)]
    # Darker and more open rooms than those traced have less indirect light.
    share = np.where(random_mask(0.1), log_uniform(0.03, 0.5), log_uniform(0.4, 1.5))
    direct, indirect = picked[0], picked[1:]
    phasors = direct + share * indirect
    # A delayed, decaying return, as from scattering within a material or a room of another shape.
    tail = wave(_PHASE_PER_M * log_uniform(0.01, 3)) / (
        1 - 1j * _PHASE_PER_M * log_uniform(0.01, 1.5)
    )
    phasors = np.where(random_mask(0.1), 1 + log_uniform(0.05, 1.5) * tail, phasors)
    # A pixel on an edge also sees a weaker surface, before or behind.
    other = log_uniform(0.05, 1) * wave(_PHASE_PER_M * log_uniform(0.3, 9) * np.sign(normal()))
    phasors = phasors * (1 + random_mask(0.015) * other)
    # If an edge moves past during the frame, the first or last frequency sees another surface.
    other = log_uniform(0.5, 2) * wave(_PHASE_PER_M * log_uniform(0.2, 5) * np.sign(normal()))
    passed = _ORDER * normal() > 0
    phasors = phasors * np.where(passed & random_mask(0.01), other, 1)
    # The filter blurs the range of a slanted surface; in motion it drifts between the frequencies.
    phasors *= np.exp(-0.5 * (_PHASE_PER_M * log_uniform(0.02, 0.2) * random_mask(0.05)) ** 2)
    drift_m = 0.05 * normal() * random_mask(0.03) * _ORDER
    # A real sensor's frequencies differ a little in gain and phase.
    mismatch = (1 + 0.045 * normal(3)) * wave(0.03 * normal(3) + _PHASE_PER_M * drift_m)
    return phasors * mismatch


def count(traced: NDArray, batches: Iterable[int]) -> NDArray[np.float32]:
    """Count how often the surface is at each offset from the base range, as (cell, bin)."""
    counts = np.zeros((np.prod(table.SHAPE), _BINS), np.float32)
    for batch in batches:
        rng = np.random.default_rng(batch)
        whitened = _draw(traced, rng) / _GAINS
        snr = _MIN_SNR * np.float32(_SNR_SPAN) ** rng.random(BATCH, np.float32)
        whitened *= np.sqrt(snr / power(whitened))
        whitened += rng.standard_normal((len(whitened), 2 * BATCH), np.float32).view(np.complex64)
        cell, base_m = table.locate(whitened * _GAINS, power(whitened))
        at = cell * _BINS + np.rint(-base_m / _BIN_M).astype(np.intp) % _BINS
        np.add.at(counts.ravel(), at, np.float32(1))
    return counts


def _take_peak(counts: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's highest peak, as its mean bin and its count, and clear it in `counts`."""
    steps = _PEAK_STEPS
    within = np.clip(INLIER_M / _BIN_M - np.abs(steps) + 0.5, 0, 1).astype(np.float32)
    windows = sum(
        share * np.roll(counts, -step, 1) for step, share in zip(steps, within, strict=True)
    )
    centre = np.argmax(windows + _CENTRE_BONUS * counts, axis=1)[:, None]
    held = np.take_along_axis(counts, (centre + steps) % _BINS, 1) * within
    total = held.sum(axis=1)
    np.put_along_axis(counts, (centre + _CLEARED_STEPS) % _BINS, 0, 1)
    return centre[:, 0] + held @ steps / np.maximum(total, _TINY_COUNT), total


def table_of(counts: NDArray) -> NDArray[np.uint8]:
    """Convert counts to the stored form: one plane for each of a cell's bytes, to compress well."""
    planes = np.zeros((table.CELL_BYTES, *table.SHAPE), np.uint8)
    for level, part in enumerate(np.split(counts, table.SHAPE[0])):
        part, examples = part.copy(), part.sum(axis=1) + _PRIOR_WRONG_EXAMPLES
        for hypothesis in range(TABLE_HYPOTHESES):
            offset, total = _take_peak(part)
            probability = total / examples
            kept = probability > _MIN_SECOND_PROBABILITY * hypothesis
            steps = np.rint(offset * table.OFFSET_STEPS / _BINS) % table.OFFSET_STEPS
            step = np.where(probability > _MAX_COARSE_PROBABILITY, 1, _COARSE_STEP)
            probability = np.rint(probability * table.PROBABILITY_STEPS / step) * step
            planes[2 * hypothesis + table.FIRST_OFFSET, level].flat = steps * kept
            planes[2 * hypothesis + table.FIRST_PROBABILITY, level].flat = probability * kept
    return planes


def write_table(path: Path, planes: NDArray[np.uint8]) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, planes=planes)
