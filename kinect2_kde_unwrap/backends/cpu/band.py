"""The whole decode of a band of rows: each row passes through every stage while it is in cache."""

from numpy.typing import NDArray

from ...sensor.packet import HEIGHT
from ..base import MIN_NOISE
from ..constants import ADAPTIVE, BILATERAL
from .adaptive import adaptive_cross_row, adaptive_first_row, link_row
from .bilateral import bilateral_row, copy_row, link_phases
from .compiler import kernel
from .demodulate import demodulate_row, measure_noise
from .rank import rank_row
from .rows import STEPS, Scratch, phasor_slot
from .vote import ballot_slot, depth_row, vote_row

STAGES = ("demodulate", "filter", "rank", "vote", "depth")
DEMODULATE, FILTER, RANK, VOTE, DEPTH = range(len(STAGES))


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
        y, margin = arriving, halo
        if 0 <= y < HEIGHT:
            ir_row = ir[y] if first <= y < last else scratch.unwanted_ir
            out = phasors[phasor_slot(0, y)]
            demodulate_row(packet, rotations[y], y, c, noise, scratch.samples, out, ir_row)
        if last_stage < FILTER:
            continue
        for level in range(c.passes):
            step = STEPS[level]
            if max(0, first - margin) <= y < HEIGHT:
                above, row = phasors[phasor_slot(level, y - step)], phasors[phasor_slot(level, y)]
                if c.filter == ADAPTIVE:
                    link_row(above, row, step, c)
                elif c.filter == BILATERAL:
                    link_phases(above, row, c)
            y, margin = y - step, margin - step
            if not max(0, first - margin) <= y < HEIGHT:
                continue
            above, below = (
                phasors[phasor_slot(level, y - step)],
                phasors[phasor_slot(level, y + step)],
            )
            row, out = phasors[phasor_slot(level, y)], phasors[phasor_slot(level + 1, y)]
            if level > 0:
                adaptive_cross_row(above, row, below, step, c, out)
            elif c.filter == ADAPTIVE:
                adaptive_first_row(above, row, below, out)
            elif c.filter == BILATERAL and 0 < y < HEIGHT - 1:
                bilateral_row(above, row, below, c, out)
            else:
                copy_row(row, out)
        if last_stage >= RANK and max(0, first - margin) <= y < HEIGHT:
            ballot = scratch.ballots[ballot_slot(c, y)]
            rank_row(phasors[phasor_slot(c.passes, y)], c, noise, scratch.samples, ballot)
            if last_stage >= VOTE:
                vote_row(scratch, c, y, first, last)
        if last_stage >= DEPTH and y - c.radius >= first:
            depth_row(scratch, c, y - c.radius, rays, depth, confidence)
