"""Looks up each pixel's hypotheses, as `method/table.py` does, and weights them."""

from typing import Any

from numpy.typing import NDArray

from ...method import table as t
from ...method.hypotheses import KINECT
from ...method.likelihood import MAX_RATIO, MIN_ERROR_PROBABILITY, SHINY_PRIOR
from ...sensor.geometry import WHITE_AMPLITUDE
from ...sensor.packet import (
    FREQUENCIES,
    MAX_RANGE_M,
    MHZ_16,
    MHZ_80,
    MHZ_120,
    WIDTH,
)
from ...simd.compiler import LANES, inline, stage
from ...simd.maths import signed_turns
from ...simd.rows import add, get, put
from ...simd.vector import (
    Vec,
    anywhere,
    bytes_of,
    floor,
    load,
    look_up_words,
    maximum,
    minimum,
    rint,
    splat,
    where,
)
from ..constants import MIN_RATIO
from .rows import DENSITY, RANGE, TOTAL_WEIGHT, WEIGHT
from .vote import range_scale
from .weigh import AMPLITUDES, FREE, SIGNAL, SNR, total_amplitude

# Planes of the work row.
_TURNS = FREE  # each frequency's phase
_CELL = _TURNS + FREQUENCIES  # the cell's index, and later its four bytes
_BASE = _CELL + 1  # the range that the cell's offsets are added to, in metres
_WRAPS = KINECT.wraps
_PROBABILITY_STEP = 1 / t.PROBABILITY_STEPS


@inline
def _cell_index(position: Vec, cells: int) -> Vec:
    """Convert a position on an axis to an index that is within the table, even for NaN."""
    return floor(minimum(maximum(position, 0.0), cells - 1))


@stage
def _locate(row: NDArray, work: NDArray) -> None:
    """Store each pixel's phases, cell and base range.

    The loops are kept short, so that the processor can overlap several iterations of each.
    """
    for m in range(FREQUENCIES):
        for x in range(0, WIDTH, LANES):
            put(work, _TURNS + m, x, signed_turns(get(row, 2 * m, x), get(row, 2 * m + 1, x)))
    for x in range(0, WIDTH, LANES):
        a80 = get(work, AMPLITUDES + MHZ_80, x) + t.AMPLITUDE_FLOOR
        a16 = get(work, AMPLITUDES + MHZ_16, x) + t.AMPLITUDE_FLOOR
        fast = a80 + get(work, AMPLITUDES + MHZ_120, x) + t.AMPLITUDE_FLOOR
        slow_position = (
            a16 / (a16 + 0.5 * fast) * (1 / t.SLOW_RATIO_STEP)
            - t.SLOW_RATIO_START / t.SLOW_RATIO_STEP
        )
        fast_position = (
            a80 / fast * (1 / t.FAST_RATIO_STEP) - t.FAST_RATIO_START / t.FAST_RATIO_STEP
        )
        cell = _cell_index(slow_position, t.SLOW_RATIO_CELLS) * t.FAST_RATIO_CELLS + _cell_index(
            fast_position, t.FAST_RATIO_CELLS
        )
        put(work, _CELL, x, cell)
    for x in range(0, WIDTH, LANES):
        cell = splat(0.0)
        for level, edge in enumerate(t.SNR_EDGES):
            cell = where(
                get(work, SNR, x) > edge,
                (level + 1) * t.SLOW_RATIO_CELLS * t.FAST_RATIO_CELLS,
                cell,
            )
        add(work, _CELL, x, cell)
    for x in range(0, WIDTH, LANES):
        t80, t16 = get(work, _TURNS + MHZ_80, x), get(work, _TURNS + MHZ_16, x)
        t120 = get(work, _TURNS + MHZ_120, x)
        first = (t80 + 0.5) - t.FIRST_DIFFERENCE_16 * t16
        second = (t.SECOND_DIFFERENCE_80 * t80 + 0.5) - t.SECOND_DIFFERENCE_120 * t120
        first_cell = _cell_index((first - floor(first)) * t.PHASE_CELLS, t.PHASE_CELLS)
        second_cell = _cell_index((second - floor(second)) * t.PHASE_CELLS, t.PHASE_CELLS)
        put(
            work,
            _CELL,
            x,
            (get(work, _CELL, x) * t.PHASE_CELLS + first_cell) * t.PHASE_CELLS + second_cell,
        )
        wraps = t.WRAPS_PER_FIRST_DIFFERENCE * floor(first)
        wraps += t.WRAPS_PER_SECOND_DIFFERENCE * floor(second)
        put(work, _BASE, x, t.WRAPS_M[MHZ_120] * (t120 + wraps))


@inline
def _range(work: NDArray, x: int, offset: Vec, fusion: Any) -> Vec:
    """Return the range in metres for one of the table's offsets, refined by the phases."""
    coarse, refinement = get(work, _BASE, x) + offset * t.OFFSET_STEP_M, splat(-0.0)
    for m in range(FREQUENCIES):
        difference = get(work, _TURNS + m, x) - coarse * (1 / t.WRAPS_M[m])
        refinement += fusion[m] * (difference - rint(difference))
    range_m = coarse + minimum(maximum(refinement, -t.MAX_REFINEMENT_M), t.MAX_REFINEMENT_M)
    return range_m - MAX_RANGE_M * floor(range_m * (1 / MAX_RANGE_M))


@inline
def _excess(albedo: Vec) -> Vec:
    """Return the fourth power of the albedo, which is given relative to `max_albedo`."""
    excess = minimum(maximum(albedo, MIN_RATIO), MAX_RATIO)
    return excess * excess * (excess * excess)


@inline
def _put_hypothesis(out: NDArray, h: int, x: int, scaled_range: Vec, weight: Vec) -> None:
    put(out, RANGE + h, x, scaled_range)
    put(out, WEIGHT + h, x, weight)
    put(out, DENSITY + h, x, weight)  # its vote for itself


@stage
def look_up_row(
    row: NDArray, table: NDArray, lengths: NDArray, c: Any, work: NDArray, out: NDArray
) -> None:
    """Fill the hypothesis row `out` from a filtered row. `weigh_row` must have filled `work`.

    `lengths` holds the lengths of this row's rays.
    """
    _locate(row, work)
    for x in range(0, WIDTH, LANES):
        put(work, _CELL, x, look_up_words(table, get(work, _CELL, x)))
    fusion = (
        splat(c.fusion_m[MHZ_80] * _WRAPS[MHZ_80]),
        splat(c.fusion_m[MHZ_16] * _WRAPS[MHZ_16]),
        splat(c.fusion_m[MHZ_120] * _WRAPS[MHZ_120]),
    )
    for x in range(0, WIDTH, LANES):
        put(out, RANGE, x, _range(work, x, bytes_of(get(work, _CELL, x))[t.FIRST_OFFSET], fusion))
    scale, second_scale = (
        splat(range_scale(c)),
        splat(_PROBABILITY_STEP if c.hypotheses > 1 else 0.0),
    )
    inverse_white, farthest = (
        splat(1 / (FREQUENCIES * WHITE_AMPLITUDE * c.max_albedo)),
        splat(c.max_voting_range_m),
    )
    for x in range(0, WIDTH, LANES):
        _, probability0, offset1, probability1 = bytes_of(get(work, _CELL, x))
        length_squared = load(lengths, x) * load(lengths, x)
        albedo = total_amplitude(work, x) * (inverse_white * length_squared * length_squared)
        range0 = range1 = get(out, RANGE, x)
        probability0, excess0 = (
            probability0 * _PROBABILITY_STEP,
            _excess(albedo * (range0 * range0)),
        )
        error_probability = 1.0 - probability0
        probability0 *= 1.0 + SHINY_PRIOR * excess0
        # This is `weigh_by_brightness` with a common denominator, which needs only one division.
        if anywhere(probability1 > 0.0):
            range1, probability1 = _range(work, x, offset1, fusion), probability1 * second_scale
            excess1 = _excess(albedo * (range1 * range1))
            error_probability = maximum(error_probability - probability1, MIN_ERROR_PROBABILITY) * (
                1.0 + excess1
            )
            probability0 *= 1.0 + excess1
            probability1 *= (1.0 + SHINY_PRIOR * excess1) * (1.0 + excess0)
        else:
            error_probability = maximum(error_probability, MIN_ERROR_PROBABILITY)
        signal = get(work, SIGNAL, x)
        normaliser = signal / (probability0 + probability1 + error_probability * (1.0 + excess0))
        _put_hypothesis(
            out, 0, x, range0 * scale, where(range0 <= farthest, probability0, 0.0) * normaliser
        )
        _put_hypothesis(
            out, 1, x, range1 * scale, where(range1 <= farthest, probability1, 0.0) * normaliser
        )
        put(out, TOTAL_WEIGHT, x, signal)
