"""A row's hypotheses and their weights, from the table."""

from typing import Any

from numpy.typing import NDArray

from ...method import table as t
from ...method.hypotheses import KINECT
from ...method.likelihood import LEAST_DOUBT, SHINY_SHARE
from ...sensor.geometry import WHITE_AMPLITUDE
from ...sensor.packet import MAX_RANGE_M, WIDTH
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
from .rows import DENSITY, RANGE, TOTAL_WEIGHT, WEIGHT
from .vote import range_scale
from .weigh import AMPLITUDES, FREE, SIGNAL, SNR, total_amplitude

_TURNS, _CELL, _BASE = FREE, FREE + 3, FREE + 4
_WRAPS = KINECT.wraps
_WRAPS_M = tuple(wrap * KINECT.unit_m for wrap in _WRAPS)


@inline
def _within(place: Vec, cells: int) -> Vec:
    """Never outside the table, even for NaN."""
    return floor(minimum(maximum(place, 0.0), cells - 1))


# The loops are short, so that the processor overlaps several turns of each.
@stage
def _locate(row: NDArray, work: NDArray) -> None:
    for m in range(3):
        for x in range(0, WIDTH, LANES):
            put(work, _TURNS + m, x, signed_turns(get(row, 2 * m, x), get(row, 2 * m + 1, x)))
    for x in range(0, WIDTH, LANES):
        a80, a16 = get(work, AMPLITUDES, x) + 1e-12, get(work, AMPLITUDES + 1, x) + 1e-12
        fast = a80 + get(work, AMPLITUDES + 2, x) + 1e-12
        slow_place = a16 / (a16 + 0.5 * fast) * (1 / t.SLOW_STEP) - t.SLOW_FIRST / t.SLOW_STEP
        fast_place = a80 / fast * (1 / t.FAST_STEP) - t.FAST_FIRST / t.FAST_STEP
        cell = _within(slow_place, t.SLOW_CELLS) * t.FAST_CELLS + _within(fast_place, t.FAST_CELLS)
        put(work, _CELL, x, cell)
    for x in range(0, WIDTH, LANES):
        cell = splat(0.0)
        for level, edge in enumerate(t.SNR_EDGES):
            cell = where(get(work, SNR, x) > edge, (level + 1) * t.SLOW_CELLS * t.FAST_CELLS, cell)
        add(work, _CELL, x, cell)
    for x in range(0, WIDTH, LANES):
        t80, t16, t120 = get(work, _TURNS, x), get(work, _TURNS + 1, x), get(work, _TURNS + 2, x)
        first, second = (t80 + 0.5) - 5.0 * t16, (3.0 * t80 + 0.5) - 2.0 * t120
        across = _within((first - floor(first)) * t.PHASE_CELLS, t.PHASE_CELLS)
        along = _within((second - floor(second)) * t.PHASE_CELLS, t.PHASE_CELLS)
        put(work, _CELL, x, (get(work, _CELL, x) * t.PHASE_CELLS + across) * t.PHASE_CELLS + along)
        put(work, _BASE, x, _WRAPS_M[2] * (t120 + (6.0 * floor(first) + 8.0 * floor(second))))


@inline
def _range(work: NDArray, x: int, offset: Vec, fusion: Any) -> Vec:
    rough, correction = get(work, _BASE, x) + offset * t.OFFSET_STEP_M, splat(-0.0)
    for m in range(3):
        ahead = get(work, _TURNS + m, x) - rough * (1 / _WRAPS_M[m])
        correction += fusion[m] * (ahead - rint(ahead))
    range_m = rough + minimum(maximum(correction, -t.MAX_UNCORRECTED_M), t.MAX_UNCORRECTED_M)
    return range_m - MAX_RANGE_M * floor(range_m * (1 / MAX_RANGE_M))


@inline
def _excess(albedo: Vec) -> Vec:
    excess = minimum(maximum(albedo, 1e-3), 100.0)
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
    _locate(row, work)
    for x in range(0, WIDTH, LANES):
        put(work, _CELL, x, look_up_words(table, get(work, _CELL, x)))
    fusion = (
        splat(c.fusion_m[0] * _WRAPS[0]),
        splat(c.fusion_m[1] * _WRAPS[1]),
        splat(c.fusion_m[2] * _WRAPS[2]),
    )
    for x in range(0, WIDTH, LANES):
        put(out, RANGE, x, _range(work, x, bytes_of(get(work, _CELL, x))[0], fusion))
    scale, second_counts = splat(range_scale(c)), splat(1 / 255 if c.hypotheses > 1 else 0.0)
    white, farthest = splat(1 / (3 * WHITE_AMPLITUDE * c.max_albedo)), splat(c.voting_range)
    for x in range(0, WIDTH, LANES):
        _, chance0, offset1, chance1 = bytes_of(get(work, _CELL, x))
        spread = load(lengths, x) * load(lengths, x)
        albedo = total_amplitude(work, x) * (white * spread * spread)
        range0 = range1 = get(out, RANGE, x)
        chance0, excess0 = chance0 * (1 / 255), _excess(albedo * (range0 * range0))
        doubt = 1.0 - chance0
        chance0 *= 1.0 + SHINY_SHARE * excess0
        # Over one denominator, which leaves one division.
        if anywhere(chance1 > 0.0):
            range1, chance1 = _range(work, x, offset1, fusion), chance1 * second_counts
            excess1 = _excess(albedo * (range1 * range1))
            doubt = maximum(doubt - chance1, LEAST_DOUBT) * (1.0 + excess1)
            chance0 *= 1.0 + excess1
            chance1 *= (1.0 + SHINY_SHARE * excess1) * (1.0 + excess0)
        else:
            doubt = maximum(doubt, LEAST_DOUBT)
        signal = get(work, SIGNAL, x)
        share = signal / (chance0 + chance1 + doubt * (1.0 + excess0))
        _put_hypothesis(out, 0, x, range0 * scale, where(range0 <= farthest, chance0, 0.0) * share)
        _put_hypothesis(out, 1, x, range1 * scale, where(range1 <= farthest, chance1, 0.0) * share)
        put(out, TOTAL_WEIGHT, x, signal)
