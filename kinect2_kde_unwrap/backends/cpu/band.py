"""The whole decode of a band of rows: each row passes through every stage while it is in cache."""

from typing import Any

from numpy.typing import NDArray

from ...method.sums import ROW_REACH
from ...sensor.packet import HEIGHT, WIDTH
from ...simd.compiler import inline, kernel, stage
from ...simd.rows import PAD
from ..constants import ADAPTIVE, BILATERAL
from .adaptive import adaptive_cross_row, adaptive_first_row, link_row
from .bilateral import bilateral_row, copy_row, link_phases
from .demodulate import demodulate_row, whiten_row
from .depth import depth_row
from .history import find_changes, take_in_history
from .rank import rank_row
from .rows import (
    BALLOT_PLANES,
    MAX_HALO,
    MOTION_ROWS,
    STEPS,
    SUM_ROWS,
    Planes,
    Scratch,
    Tables,
    ballot_slot,
    phasor_slot,
)
from .sums import clear, compare_sums, read_sums
from .table import look_up_row
from .turn import align_row
from .unpack import unpack_row
from .vote import vote_row
from .weigh import weigh_row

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


@stage
def _take_row(packet: NDArray, tables: Tables, scratch: Scratch, y: int, ir: NDArray) -> None:
    c, sums = tables.constants[0], scratch.sums[y % SUM_ROWS]
    if 0 <= y < HEIGHT:
        unpack_row(packet, y, scratch.samples)
        if c.turn_rate:
            align_row(scratch.samples, y, c, scratch.unshifted)
        out = scratch.phasors[phasor_slot(0, y)]
        if c.filter == ADAPTIVE:
            whiten_row(scratch.samples, tables.rotations[y], c, out, sums, ir)
        else:
            demodulate_row(scratch.samples, tables.rotations[y], c, out, ir)
        if c.measured:
            compare_sums(sums, scratch.sums[(y - 2) % SUM_ROWS])
    elif c.measured:
        clear(sums)


@stage
def _fill_ballot(tables: Tables, scratch: Scratch, y: int) -> None:
    c, motion = tables.constants[0], scratch.motion[y % MOTION_ROWS]
    row, ballot = (
        scratch.phasors[phasor_slot(c.passes, y)],
        scratch.ballots[ballot_slot(c.radius, y)],
    )
    weigh_row(row, motion, c, scratch.work, ballot)
    if c.tabled:
        look_up_row(row, tables.ranking, tables.rays[2, y], c, scratch.work, ballot)
    else:
        rank_row(row, c, scratch.work, ballot)
    for plane in range(BALLOT_PLANES):
        ballot[plane, PAD] = ballot[plane, PAD + WIDTH - 1] = 0


@inline
def _copy_slot(y: int, first: int, last: int) -> int:
    """Another band changes the past of the rows around this one, so those are a copy."""
    return MAX_HALO + y - (first if y < first else last)


@kernel
def decode_band(
    packet: NDArray,
    tables: Tables,
    history: NDArray,
    scratch: Scratch,
    first: int,
    last: int,
    last_stage: int,
    planes: Planes,
) -> None:
    """Write rows `first` up to `last`. Rows around them are computed again, not shared."""
    c = tables.constants[0]
    lag = ROW_REACH if c.measured else 0
    halo = c.radius + lag
    for level in range(c.passes):
        halo += STEPS[level]
    phasors, copies = scratch.phasors, scratch.halo_history

    # Each row's sums are compared with those two rows up.
    for arriving in range(first - halo - (2 if c.measured else 0), last + halo):
        ir = planes.ir[arriving] if first <= arriving < last else scratch.unwanted_ir
        _take_row(packet, tables, scratch, arriving, ir)
        if last_stage < FILTER:
            continue
        if c.past_share and max(0, first - halo) <= arriving < HEIGHT:
            own = first <= arriving < last
            past = history[arriving] if own else copies[_copy_slot(arriving, first, last)]
            row = phasors[phasor_slot(0, arriving)]
            find_changes(row, past, c.noise, scratch.changes[arriving % SUM_ROWS])
        elif c.past_share:
            clear(scratch.changes[arriving % SUM_ROWS])
        # Each stage lags the one before by its reach, and needs that much less of the halo.
        y, margin = arriving - lag, halo - lag
        if c.measured and max(0, first - margin) <= y < HEIGHT:
            row = phasors[phasor_slot(0, y)]
            read_sums(scratch, c, row, scratch.motion[y % MOTION_ROWS])
            if c.past_share:
                past = history[y] if first <= y < last else copies[_copy_slot(y, first, last)]
                take_in_history(scratch, y, row, past, c, c.noise)
        for level in range(c.passes):
            if max(0, first - margin) <= y < HEIGHT:
                _link(phasors, level, y, c)
            y, margin = y - STEPS[level], margin - STEPS[level]
            if max(0, first - margin) <= y < HEIGHT:
                _filter(phasors, level, y, c)
        if last_stage >= RANK and max(0, first - margin) <= y < HEIGHT:
            _fill_ballot(tables, scratch, y)
            if last_stage >= VOTE:
                vote_row(scratch, c, y, first, last)
        if last_stage >= DEPTH and y - c.radius >= first:
            depth_row(scratch, c, y - c.radius, tables.rays, planes)
