"""The whole decode of a band of rows: each row passes through every stage while it is in cache."""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import HEIGHT
from ..base import MIN_NOISE
from ..constants import ADAPTIVE, BILATERAL
from .adaptive import adaptive_cross_row, adaptive_first_row, link_row
from .bilateral import bilateral_row, copy_row, link_phases
from .compiler import kernel, stage
from .demodulate import demodulate_row, measure_noise
from .depth import depth_row
from .rank import rank_row
from .rows import STEPS, Scratch, ballot_slot, phasor_slot
from .vote import vote_row

STAGES = ("demodulate", "filter", "rank", "vote", "depth")
DEMODULATE, FILTER, RANK, VOTE, DEPTH = range(len(STAGES))


@stage
def _link(phasors: NDArray, level: int, y: int, c: Any) -> None:
    above, row = phasors[phasor_slot(level, y - STEPS[level])], phasors[phasor_slot(level, y)]
    if c.filter == ADAPTIVE:
        link_row(above, row, STEPS[level], c)
    elif c.filter == BILATERAL:
        link_phases(above, row, c)


@stage
def _filter(phasors: NDArray, level: int, y: int, c: Any) -> None:
    above = phasors[phasor_slot(level, y - STEPS[level])]
    below = phasors[phasor_slot(level, y + STEPS[level])]
    row, out = phasors[phasor_slot(level, y)], phasors[phasor_slot(level + 1, y)]
    if level > 0:
        adaptive_cross_row(above, row, below, STEPS[level], c, out)
    elif c.filter == ADAPTIVE:
        adaptive_first_row(above, row, below, out)
    elif c.filter == BILATERAL and 0 < y < HEIGHT - 1:
        bilateral_row(above, row, below, c, out)
    else:
        copy_row(row, out)


@kernel
def decode_band(
    packet: NDArray,
    constants: NDArray,
    rotations: NDArray,
    rays: NDArray,
    scratch: Scratch,
    first: int,
    last: int,
    last_stage: int,
    depth: NDArray,
    confidence: NDArray,
    ir: NDArray,
) -> None:
    """Write rows `first` up to `last`. Rows around them are computed again, not shared."""
    c = constants[0]
    noise = 1.0
    if c.filter == ADAPTIVE:
        noise = c.sensor_noise if c.sensor_noise else measure_noise(packet, rotations, scratch)
        noise = max(noise, MIN_NOISE)
    halo = c.radius
    for level in range(c.passes):
        halo += STEPS[level]
    phasors = scratch.phasors

    for arriving in range(first - halo, last + halo):
        # Each stage lags the one before by its reach, and needs that much less of the halo.
        y, margin = arriving, halo
        if 0 <= y < HEIGHT:
            ir_row = ir[y] if first <= y < last else scratch.unwanted_ir
            out = phasors[phasor_slot(0, y)]
            demodulate_row(packet, rotations[y], y, c, noise, scratch.samples, out, ir_row)
        if last_stage < FILTER:
            continue
        for level in range(c.passes):
            if max(0, first - margin) <= y < HEIGHT:
                _link(phasors, level, y, c)
            y, margin = y - STEPS[level], margin - STEPS[level]
            if max(0, first - margin) <= y < HEIGHT:
                _filter(phasors, level, y, c)
        if last_stage >= RANK and max(0, first - margin) <= y < HEIGHT:
            ballot = scratch.ballots[ballot_slot(c.radius, y)]
            rank_row(phasors[phasor_slot(c.passes, y)], c, noise, scratch.samples, ballot)
            if last_stage >= VOTE:
                vote_row(scratch, c, y, first, last)
        if last_stage >= DEPTH and y - c.radius >= first:
            depth_row(scratch, c, y - c.radius, rays, depth, confidence)
