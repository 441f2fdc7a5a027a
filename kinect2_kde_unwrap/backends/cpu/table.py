"""A row's hypotheses and their weights, from the table."""

from typing import Any

from numpy.typing import NDArray

from ...method import table as t
from ...method.hypotheses import KINECT
from ...method.likelihood import LEAST_DOUBT, SHINY_SHARE
from ...sensor.geometry import WHITE_AMPLITUDE
from ...sensor.packet import MAX_RANGE_M, WIDTH
from .compiler import LANES, inline, stage
from .maths import phase_turns
from .rows import DENSITY, RANGE, TOTAL_WEIGHT, WEIGHT, get, put
from .simd import Vec, floor, load, look_up_bytes, maximum, minimum, rint, splat, where
from .vote import range_scale
from .weigh import AMPLITUDES, FREE, SIGNAL, SNR

_TURNS, _CELL, _BASE = FREE, FREE + 3, FREE + 4
_WRAPS = KINECT.wraps
_WRAPS_M = tuple(wrap * KINECT.unit_m for wrap in _WRAPS)


@inline
def _within(place: Vec, cells: int) -> Vec:
    """Never outside the table, even for NaN."""
    return floor(minimum(maximum(place, 0.0), cells - 1))


@inline
def _locate(row: NDArray, work: NDArray) -> None:
    for m in range(3):
        for x in range(0, WIDTH, LANES):
            put(work, _TURNS + m, x, phase_turns(get(row, 2 * m, x), get(row, 2 * m + 1, x)))
    for x in range(0, WIDTH, LANES):
        t80, t16, t120 = get(work, _TURNS, x), get(work, _TURNS + 1, x), get(work, _TURNS + 2, x)
        a80, a16 = get(work, AMPLITUDES, x) + 1e-12, get(work, AMPLITUDES + 1, x) + 1e-12
        fast = a80 + get(work, AMPLITUDES + 2, x) + 1e-12
        first, second = t80 - 5.0 * t16 + 0.5, 3.0 * t80 - 2.0 * t120 + 0.5
        cell = splat(0.0)
        for edge in t.SNR_EDGES:
            cell = where(get(work, SNR, x) > edge, cell + 1.0, cell)
        slow_place = (a16 / (a16 + 0.5 * fast) - t.SLOW_FIRST) * (1 / t.SLOW_STEP)
        cell = cell * t.SLOW_CELLS + _within(slow_place, t.SLOW_CELLS)
        fast_place = (a80 / fast - t.FAST_FIRST) * (1 / t.FAST_STEP)
        cell = cell * t.FAST_CELLS + _within(fast_place, t.FAST_CELLS)
        cell = cell * t.PHASE_CELLS + _within((first - floor(first)) * t.PHASE_CELLS, t.PHASE_CELLS)
        cell = cell * t.PHASE_CELLS + _within(
            (second - floor(second)) * t.PHASE_CELLS, t.PHASE_CELLS
        )
        put(work, _CELL, x, cell)
        put(work, _BASE, x, _WRAPS_M[2] * (t120 + 6.0 * floor(first) + 8.0 * floor(second)))


@inline
def _range(work: NDArray, x: int, offset: Vec, c: Any) -> Vec:
    rough = get(work, _BASE, x) + offset * t.OFFSET_STEP_M
    rough -= MAX_RANGE_M * floor(rough * (1 / MAX_RANGE_M))
    correction = splat(-0.0)
    for m in range(3):
        ahead = get(work, _TURNS + m, x) - rough * (1 / _WRAPS_M[m])
        correction += (splat(c.fusion_m[m]) * _WRAPS[m]) * (ahead - rint(ahead))
    range_m = rough + minimum(maximum(correction, -t.MAX_UNCORRECTED_M), t.MAX_UNCORRECTED_M)
    return range_m - MAX_RANGE_M * floor(range_m * (1 / MAX_RANGE_M))


@inline
def _excess(albedo: Vec) -> Vec:
    excess = minimum(maximum(albedo, 1e-3), 100.0)
    return excess * excess * (excess * excess)


@stage
def look_up_row(
    row: NDArray, table: NDArray, lengths: NDArray, c: Any, work: NDArray, out: NDArray
) -> None:
    _locate(row, work)
    scale, second_counts = splat(range_scale(c)), splat(1 / 255 if c.hypotheses > 1 else 0.0)
    white = splat(1 / (3 * WHITE_AMPLITUDE * c.max_albedo))
    for x in range(0, WIDTH, LANES):
        offset0, chance0, offset1, chance1 = look_up_bytes(table, get(work, _CELL, x))
        range0, range1 = _range(work, x, offset0, c), _range(work, x, offset1, c)
        chance0, chance1 = chance0 * (1 / 255), chance1 * second_counts
        spread = load(lengths, x) * load(lengths, x)
        amplitudes = get(work, AMPLITUDES, x) + get(work, AMPLITUDES + 1, x)
        albedo = (amplitudes + get(work, AMPLITUDES + 2, x)) * white * (spread * spread)
        # Over one denominator, which leaves one division.
        excess0, excess1 = _excess(albedo * range0 * range0), _excess(albedo * range1 * range1)
        doubt = maximum(1.0 - chance0 - chance1, LEAST_DOUBT) * (1.0 + excess0) * (1.0 + excess1)
        chance0 *= (1.0 + SHINY_SHARE * excess0) * (1.0 + excess1)
        chance1 *= (1.0 + SHINY_SHARE * excess1) * (1.0 + excess0)
        share = get(work, SIGNAL, x) / (chance0 + chance1 + doubt)
        for h, (range_m, chance) in enumerate(((range0, chance0), (range1, chance1))):
            weight = where(range_m <= c.voting_range, chance * share, 0.0)
            put(out, RANGE + h, x, range_m * scale)
            put(out, WEIGHT + h, x, weight)
            put(out, DENSITY + h, x, weight)  # its vote for itself
        put(out, TOTAL_WEIGHT, x, get(work, SIGNAL, x))
