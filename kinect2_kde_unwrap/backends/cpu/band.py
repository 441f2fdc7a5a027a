"""Decodes a band of rows. Each row passes through every stage while it is still in the cache."""

from typing import Any

from numpy.typing import NDArray

from ...method.sums import SAME_SIGN_ROWS, WINDOW_RADIUS_ROWS
from ...sensor.geometry import RAY_LENGTH
from ...sensor.packet import HEIGHT, WIDTH
from ...simd.compiler import inline, kernel, stage
from ...simd.rows import PAD
from ..constants import ADAPTIVE, BILATERAL
from .adaptive import adaptive_cross_row, adaptive_first_row, link_row
from .bilateral import bilateral_row, copy_row, link_phases
from .demodulate import demodulate_row, whiten_row
from .depth import depth_row
from .history import blend_history, find_changes
from .rank import rank_row
from .rows import (
    HYPOTHESIS_PLANES,
    MAX_HALO,
    MOTION_ROWS,
    STEPS,
    SUM_ROWS,
    Planes,
    Scratch,
    Tables,
    hypothesis_slot,
    phasor_slot,
)
from .sums import clear, compare_sums, measure_disturbance
from .table import look_up_row
from .turn import align_row
from .unpack import unpack_row
from .vote import vote_row
from .weigh import weigh_row

STAGES = ("demodulate", "filter", "rank", "vote", "depth")
DEMODULATE, FILTER, RANK, VOTE, DEPTH = range(len(STAGES))


@stage
def _link(phasors: NDArray, level: int, y: int, c: Any) -> None:
    """Compute the weights that filter pass `level` needs for row `y`."""
    above, row = phasors[phasor_slot(level, y - STEPS[level])], phasors[phasor_slot(level, y)]
    if c.filter == ADAPTIVE:
        link_row(above, row, STEPS[level], c)
    elif c.filter == BILATERAL:
        link_phases(above, row, c)


@stage
def _filter(phasors: NDArray, level: int, y: int, c: Any) -> None:
    """Apply filter pass `level` to row `y`, and store the result in the next ring."""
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
def _demodulate_row(packet: NDArray, tables: Tables, scratch: Scratch, y: int, ir: NDArray) -> None:
    """Compute the phasors, sum residuals and IR of row `y`, which may be outside the image."""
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
            compare_sums(sums, scratch.sums[(y - SAME_SIGN_ROWS) % SUM_ROWS])
    elif c.measured:
        clear(sums)


@stage
def _find_hypotheses(tables: Tables, scratch: Scratch, y: int) -> None:
    """Compute the ranges and weights of the filtered row `y`."""
    c, motion = tables.constants[0], scratch.motion[y % MOTION_ROWS]
    row = scratch.phasors[phasor_slot(c.passes, y)]
    hypothesis_row = scratch.hypothesis_rows[hypothesis_slot(c.radius, y)]
    weigh_row(row, motion, c, scratch.work, hypothesis_row)
    if c.uses_table:
        look_up_row(
            row, tables.ranking, tables.rays[RAY_LENGTH, y], c, scratch.work, hypothesis_row
        )
    else:
        rank_row(row, c, scratch.work, hypothesis_row)
    # The outer columns have no measurement, and so no vote.
    for plane in range(HYPOTHESIS_PLANES):
        hypothesis_row[plane, PAD] = hypothesis_row[plane, PAD + WIDTH - 1] = 0


@inline
def _halo_slot(y: int, first: int, last: int) -> int:
    """Return where `halo_history` keeps row `y`. Another thread writes the original."""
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
    """Write rows `first` to `last` (exclusive) of `planes`, running the stages up to `last_stage`.

    The halo is the rows above and below the band that its filters and vote read. They are computed
    here again, so that threads never wait for each other.
    """
    c = tables.constants[0]
    lag = WINDOW_RADIUS_ROWS if c.measured else 0
    halo = c.radius + lag
    for level in range(c.passes):
        halo += STEPS[level]
    phasors, halo_history = scratch.phasors, scratch.halo_history

    # The sums are compared with those of a higher row, so they start earlier.
    for arriving in range(first - halo - (SAME_SIGN_ROWS if c.measured else 0), last + halo):
        ir = planes.ir[arriving] if first <= arriving < last else scratch.unwanted_ir
        _demodulate_row(packet, tables, scratch, arriving, ir)
        if last_stage < FILTER:
            continue
        if c.max_history_weight and max(0, first - halo) <= arriving < HEIGHT:
            own = first <= arriving < last
            past = history[arriving] if own else halo_history[_halo_slot(arriving, first, last)]
            row = phasors[phasor_slot(0, arriving)]
            find_changes(row, past, c.noise, scratch.changes[arriving % SUM_ROWS])
        elif c.max_history_weight:
            clear(scratch.changes[arriving % SUM_ROWS])
        # Each stage runs behind the previous one by its radius, and needs that much less halo.
        y, margin = arriving - lag, halo - lag
        if c.measured and max(0, first - margin) <= y < HEIGHT:
            row = phasors[phasor_slot(0, y)]
            measure_disturbance(scratch, c, row, scratch.motion[y % MOTION_ROWS])
            if c.max_history_weight:
                past = history[y] if first <= y < last else halo_history[_halo_slot(y, first, last)]
                blend_history(scratch, y, row, past, c, c.noise)
        for level in range(c.passes):
            if max(0, first - margin) <= y < HEIGHT:
                _link(phasors, level, y, c)
            y, margin = y - STEPS[level], margin - STEPS[level]
            if max(0, first - margin) <= y < HEIGHT:
                _filter(phasors, level, y, c)
        if last_stage >= RANK and max(0, first - margin) <= y < HEIGHT:
            _find_hypotheses(tables, scratch, y)
            if last_stage >= VOTE:
                vote_row(scratch, c, y, first, last)
        if last_stage >= DEPTH and y - c.radius >= first:
            depth_row(scratch, c, y - c.radius, tables.rays, planes)
