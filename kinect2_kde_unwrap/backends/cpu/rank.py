"""The paper's search for each pixel's hypotheses (equations 10, 14 and 15)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.hypotheses import KINECT
from ...sensor.packet import (
    MAX_RANGE_M,
    MHZ_16,
    MHZ_80,
    MHZ_120,
    WIDTH,
)
from ...settings import MAX_HYPOTHESES
from ...simd.compiler import LANES, inline, stage
from ...simd.maths import exp2, phase_turns
from ...simd.rows import get, put
from ...simd.vector import Vec, look_up_tag, maximum, minimum, splat, tagged, where
from .rows import DENSITY, RANGE, TOTAL_WEIGHT, WEIGHT
from .vote import range_scale
from .weigh import AMPLITUDES, FREE, SIGNAL, SNR

_WRAPS = KINECT.wraps
_UNIT_WHITENED_POWER = KINECT.unit_whitened_power
# Planes of the work row.
_COSTS = AMPLITUDES  # one per hypothesis; the amplitudes are no longer needed
_U = FREE
_V = FREE + 1
_FUSED = FREE + 2  # the fused range before unwrapping, in metres


@inline
def _wrapped_range(row: NDArray, m: int, x: int) -> Vec:
    """Return one frequency's range before unwrapping, in units of `KINECT.unit_m`."""
    return phase_turns(get(row, 2 * m, x), get(row, 2 * m + 1, x)) * _WRAPS[m]


@stage
def _project_residuals(row: NDArray, c: Any, work: NDArray) -> None:
    """Store each pixel's position in the plane (u, v), where a cost is a squared distance."""
    for x in range(0, WIDTH, LANES):
        t80 = _wrapped_range(row, MHZ_80, x)
        t16 = _wrapped_range(row, MHZ_16, x)
        t120 = _wrapped_range(row, MHZ_120, x)
        put(work, _U, x, c.u_80_16 * (t80 - t16) + c.u_80_120 * (t80 - t120))
        put(work, _V, x, c.v_80_120 * (t80 - t120))
        put(
            work,
            _FUSED,
            x,
            c.fusion_m[MHZ_80] * t80 + c.fusion_m[MHZ_16] * t16 + c.fusion_m[MHZ_120] * t120,
        )


@inline
def _insert(best: Any, du: Vec, dv: Vec, index: int, keep_third: bool) -> Any:
    """Insert a candidate's cost, tagged with its index, into the sorted three least."""
    first, second, third = best
    cost = tagged(du * du + dv * dv, np.int32(index))
    displaced = maximum(first, cost)
    if keep_third:
        third = minimum(third, maximum(second, displaced))
    return minimum(first, cost), minimum(second, displaced), third


@inline
def _find_least_costs(c: Any, work: NDArray, keep_third: bool) -> None:
    # Each step of a running minimum waits for the previous one, so two vectors are interleaved.
    for x in range(0, WIDTH, 2 * LANES):
        left_u, left_v = get(work, _U, x), get(work, _V, x)
        right_u, right_v = get(work, _U, x + LANES), get(work, _V, x + LANES)
        left = right = splat(np.inf), splat(np.inf), splat(np.inf)
        for index in range(c.candidate_count):
            u, v = c.candidate_u[index], c.candidate_v[index]
            left = _insert(left, left_u + u, left_v + v, index, keep_third)
            right = _insert(right, right_u + u, right_v + v, index, keep_third)
        for h in range(MAX_HYPOTHESES):
            put(work, _COSTS + h, x, left[h])
            put(work, _COSTS + h, x + LANES, right[h])


@stage
def rank_row(row: NDArray, c: Any, work: NDArray, out: NDArray) -> None:
    """Fill the hypothesis row `out` from a filtered row. `weigh_row` must have filled `work`."""
    _project_residuals(row, c, work)
    # With a literal argument, the compiler makes a faster loop for two hypotheses.
    if c.hypotheses > 2:
        _find_least_costs(c, work, True)
    else:
        _find_least_costs(c, work, False)
    scale = splat(range_scale(c))
    for h in range(c.hypotheses):
        for x in range(0, WIDTH, LANES):
            cost = get(work, _COSTS + h, x)
            range_m = get(work, _FUSED, x) + look_up_tag(c.candidate_range_m, cost)
            range_m = where(range_m < 0.0, range_m + MAX_RANGE_M, range_m)
            if c.measured:
                cost *= get(work, SNR, x) / (
                    _UNIT_WHITENED_POWER + c.multipath_phase_squared * get(work, SNR, x)
                )
            weight = get(work, SIGNAL, x) * exp2(cost * c.unwrapping_log2)
            weight = where(range_m <= c.max_voting_range_m, weight, 0.0)
            put(out, RANGE + h, x, range_m * scale)
            put(out, WEIGHT + h, x, weight)
            put(out, DENSITY + h, x, weight)  # its vote for itself
            put(out, TOTAL_WEIGHT, x, get(out, TOTAL_WEIGHT, x) + weight if h else weight)
