"""Makes the table of `method/table.py`, by counting where the surface was in each cell.

Every example is three phasors of a surface at range zero, scaled to a random signal-to-noise ratio.
So the examples hold neither range nor brightness.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..method import table
from ..method.adaptive import power
from ..method.hypotheses import KINECT
from ..sensor.calibration import PAPER_INTRINSICS
from ..simulation import ROOMS, make_room, render
from ..simulation.indirect import IndirectLight
from ..simulation.render import wave
from ..simulation.tracer import Grid, Tracer
from .rates import INLIER_M

# Clear of the seeds that tests and figures use.
FIRST_SEED = 1000
BATCH = 500_000
_STRIDE, _PATHS = 8, 128
_BINS = 120
_BIN_M = KINECT.max_range_m / _BINS
_GAINS = np.array(KINECT.gains, np.float32)[:, None]
_ORDER = np.array([[-1], [0], [1]], np.float32)  # when each frequency is taken
_PHASE_PER_M = 2 * render.PHASE_PER_PATH_M[:, None]
# As if every cell had also seen this many examples that were wrong.
_DOUBT = 2.0
_LEAST_SECOND_CHANCE = 0.06


def traced_examples(seeds: int) -> Iterator[NDArray]:
    """For each room, its pixels' direct amplitude, then their three indirect phasors."""
    lens = PAPER_INTRINSICS.to_ros()
    grid = Grid(lens, render.rays_every(_STRIDE, lens), _STRIDE)
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for name in ROOMS:
            room = make_room(name, seed)
            light = IndirectLight.of(room, Tracer(room), room.camera, grid, _PATHS)
            direct = light.hit.albedo * render.irradiance(light.hit, grid.rays)
            yield np.array([direct, *light.phasors], np.complex64)[:, direct > 0]


def _draw(traced: NDArray, rng: np.random.Generator) -> NDArray:
    """Noise-free examples, varied well beyond what was traced."""

    def between(low: float, high: float) -> NDArray:
        return low * np.float32(high / low) ** rng.random(BATCH, np.float32)

    def sometimes(share: float) -> NDArray:
        return rng.random(BATCH, np.float32) < share

    def normal(*shape: int) -> NDArray:
        return rng.standard_normal((*shape, BATCH), np.float32)

    picked = traced[:, rng.integers(traced.shape[1], size=BATCH)]
    # Darker and more open rooms than those traced have less indirect light.
    share = np.where(sometimes(0.1), between(0.03, 0.5), between(0.4, 1.5))
    phasors = picked[0] + share * picked[1:]
    # A later return that dies away: light within the material, or a room of another shape.
    tail = wave(_PHASE_PER_M * between(0.01, 3)) / (1 - 1j * _PHASE_PER_M * between(0.01, 1.5))
    phasors = np.where(sometimes(0.1), 1 + between(0.05, 1.5) * tail, phasors)
    # A pixel on an edge also sees a weaker surface, before or behind.
    other = between(0.05, 1) * wave(_PHASE_PER_M * between(0.3, 9) * np.sign(normal()))
    phasors = phasors * (1 + sometimes(0.015) * other)
    # An edge that passes between two frequencies gives the earlier or the later another surface.
    other = between(0.5, 2) * wave(_PHASE_PER_M * between(0.2, 5) * np.sign(normal()))
    passed = _ORDER * normal() > 0
    phasors = phasors * np.where(passed & sometimes(0.01), other, 1)
    # The filter blurs the range of a slanted surface; in motion it drifts between the frequencies.
    phasors *= np.exp(-0.5 * (_PHASE_PER_M * between(0.02, 0.2) * sometimes(0.05)) ** 2)
    drift_m = 0.05 * normal() * sometimes(0.03) * _ORDER
    mismatch = (1 + 0.045 * normal(3)) * wave(0.03 * normal(3) + _PHASE_PER_M * drift_m)
    return phasors * mismatch


def count(traced: NDArray, batches: Iterable[int]) -> NDArray[np.float32]:
    """How often the surface lay at each offset from the base range, as (cell, offset)."""
    counts = np.zeros((np.prod(table.SHAPE), _BINS), np.float32)
    for batch in batches:
        rng = np.random.default_rng(batch)
        white = _draw(traced, rng) / _GAINS
        snr = 6 * np.float32(500) ** rng.random(BATCH, np.float32)
        white *= np.sqrt(snr / power(white))
        white += rng.standard_normal((3, 2 * BATCH), np.float32).view(np.complex64)
        cell, base_m = table.locate(white * _GAINS, power(white))
        at = cell * _BINS + np.rint(-base_m / _BIN_M).astype(np.intp) % _BINS
        np.add.at(counts.ravel(), at, np.float32(1))
    return counts


def _best(counts: NDArray) -> tuple[NDArray, NDArray]:
    """Each cell's fullest window, as its mean offset and its count. It is then taken out."""
    steps = np.arange(-2, 3)
    within = np.clip(INLIER_M / _BIN_M - np.abs(steps) + 0.5, 0, 1).astype(np.float32)
    windows = sum(
        share * np.roll(counts, -step, 1) for step, share in zip(steps, within, strict=True)
    )
    centre = np.argmax(windows + 0.1 * counts, axis=1)[:, None]
    held = np.take_along_axis(counts, (centre + steps) % _BINS, 1) * within
    total = held.sum(axis=1)
    np.put_along_axis(counts, (centre + np.arange(-3, 4)) % _BINS, 0, 1)
    return centre[:, 0] + held @ steps / np.maximum(total, 1e-6), total


def table_of(counts: NDArray) -> NDArray[np.uint8]:
    """As stored: a plane for each of a cell's four bytes, which compresses best."""
    planes = np.zeros((4, *table.SHAPE), np.uint8)
    for level, part in enumerate(np.split(counts, table.SHAPE[0])):
        part, examples = part.copy(), part.sum(axis=1) + _DOUBT
        for hypothesis in range(2):
            offset, total = _best(part)
            chance = total / examples
            kept = chance > _LEAST_SECOND_CHANCE * hypothesis
            steps = np.rint(offset * table.OFFSET_STEPS / _BINS) % table.OFFSET_STEPS
            # Coarse steps compress better, but near certainty the rest matters.
            step = np.where(chance > 0.9, 1, 5)
            chance = np.rint(chance * 255 / step) * step
            planes[2 * hypothesis, level].flat = steps * kept
            planes[2 * hypothesis + 1, level].flat = chance * kept
    return planes


def write_table(path: Path, planes: NDArray[np.uint8]) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, planes=planes)
