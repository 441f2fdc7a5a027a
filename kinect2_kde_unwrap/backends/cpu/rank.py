"""A row's hypotheses and their weights, by the paper's search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.hypotheses import KINECT
from ...sensor.packet import MAX_RANGE_M, WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.maths import exp2, phase_turns
from ...simd.rows import get, put
from ...simd.vector import Vec, look_up_tag, maximum, minimum, splat, tagged, where
from .rows import DENSITY, RANGE, TOTAL_WEIGHT, WEIGHT
from .vote import range_scale
from .weigh import AMPLITUDES, FREE, SIGNAL, SNR

_WRAPS = KINECT.wraps
_WHITE_POWER = KINECT.white_power
# Planes of the working row. The amplitudes are not needed here.
_COSTS, (_U, _V, _FUSED) = AMPLITUDES, range(FREE, FREE + 3)


@stage
def _place_pixels(row: NDArray, c: Any, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        t80 = phase_turns(get(row, 0, x), get(row, 1, x)) * _WRAPS[0]
        t16 = phase_turns(get(row, 2, x), get(row, 3, x)) * _WRAPS[1]
        t120 = phase_turns(get(row, 4, x), get(row, 5, x)) * _WRAPS[2]
        put(work, _U, x, c.u_80_16 * (t80 - t16) + c.u_80_120 * (t80 - t120))
        put(work, _V, x, c.v_80_120 * (t80 - t120))
        put(work, _FUSED, x, c.fusion_m[0] * t80 + c.fusion_m[1] * t16 + c.fusion_m[2] * t120)


@inline
def _insert(best: Any, du: Vec, dv: Vec, index: int, keep_third: bool) -> Any:
    first, second, third = best
    cost = tagged(du * du + dv * dv, np.int32(index))
    loser = maximum(first, cost)
    if keep_third:
        third = minimum(third, maximum(second, loser))
    return minimum(first, cost), minimum(second, loser), third


@inline
def _find_least_costs(c: Any, work: NDArray, keep_third: bool) -> None:
    # Two vectors at a time, since each one's running minimum is a chain of dependent steps.
    for x in range(0, WIDTH, 2 * LANES):
        left_u, left_v = get(work, _U, x), get(work, _V, x)
        right_u, right_v = get(work, _U, x + LANES), get(work, _V, x + LANES)
        left = right = splat(np.inf), splat(np.inf), splat(np.inf)
        for index in range(c.table_size):
            u, v = c.table_u[index], c.table_v[index]
            left = _insert(left, left_u + u, left_v + v, index, keep_third)
            right = _insert(right, right_u + u, right_v + v, index, keep_third)
        for h in range(3):
            put(work, _COSTS + h, x, left[h])
            put(work, _COSTS + h, x + LANES, right[h])


@stage
def rank_row(row: NDArray, c: Any, work: NDArray, out: NDArray) -> None:
    _place_pixels(row, c, work)
    if c.hypotheses > 2:
        _find_least_costs(c, work, True)
    else:
        _find_least_costs(c, work, False)
    scale = splat(range_scale(c))
    for h in range(c.hypotheses):
        for x in range(0, WIDTH, LANES):
            cost = get(work, _COSTS + h, x)
            range_m = get(work, _FUSED, x) + look_up_tag(c.table_range, cost)
            range_m = where(range_m < 0.0, range_m + MAX_RANGE_M, range_m)
            if c.measured:
                cost *= get(work, SNR, x) / (_WHITE_POWER + c.multipath_phase2 * get(work, SNR, x))
            weight = get(work, SIGNAL, x) * exp2(cost * c.unwrapping_log2)
            weight = where(range_m <= c.voting_range, weight, 0.0)
            put(out, RANGE + h, x, range_m * scale)
            put(out, WEIGHT + h, x, weight)
            put(out, DENSITY + h, x, weight)  # its vote for itself
            put(out, TOTAL_WEIGHT, x, get(out, TOTAL_WEIGHT, x) + weight if h else weight)
