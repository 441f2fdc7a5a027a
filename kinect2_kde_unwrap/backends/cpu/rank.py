"""From a row of filtered phasors to its hypotheses and their weights."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.hypotheses import KINECT
from ...sensor.packet import GAINS, MAX_RANGE_M, WIDTH
from ..constants import ADAPTIVE
from .compiler import LANES, inline, stage
from .maths import exp2, phase_turns, quadrant_turns
from .rows import (
    BALLOT_PLANES,
    DENSITY,
    LEAST_AMPLITUDE,
    OWN_SIGNAL,
    PAD,
    POWER,
    RANGE,
    TOTAL_WEIGHT,
    VARIANCE,
    WEIGHT,
    get,
    put,
)
from .simd import Vec, absolute, look_up_tag, maximum, minimum, splat, sqrt, tagged, where
from .vote import range_scale

_WRAPS = KINECT.wraps
_WHITE_POWER = KINECT.white_power
# Planes of the working row.
_U, _V, _FUSED, _SIGNAL, _COST_LOG2, _COSTS = range(6)


@inline
def _phase_variance(amplitude: Vec, m: int, c: Any) -> Vec:
    q = c.noise_g0[m] + amplitude * (c.noise_g1[m] + amplitude * c.noise_g2[m])
    tangent = quadrant_turns(splat(1.0), sqrt(maximum(q * q - 1.0, 0.0))) * (2 * math.pi)
    dim = minimum(c.noise_gamma[m] / amplitude, c.noise_limit)
    sigma = maximum(where(absolute(q) > 1.0, tangent, dim), c.min_phase_noise)
    return sigma * sigma


@stage
def _weigh_pixels(row: NDArray, c: Any, noise: float, work: NDArray, out: NDArray) -> None:
    whitened = c.filter == ADAPTIVE
    for x in range(0, WIDTH, LANES):
        amplitudes = variances = splat(0.0)
        for m in range(3):
            real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
            gain = noise * GAINS[m] if whitened else 1.0
            amplitude = sqrt(real * real + imaginary * imaginary) * gain
            amplitudes += amplitude
            if not c.measured:
                variances += _phase_variance(amplitude, m, c)
        voting = where(amplitudes < c.saturation_amplitude, 1.0, 0.0)
        if c.measured:
            variance = get(row, VARIANCE, x)
            snr = get(row, POWER, x) / variance + 1e-6
            signal = own = voting * (snr * snr / (snr * snr + c.signal_snr2))
            cost_log2 = c.unwrapping_log2 * snr / (_WHITE_POWER + c.multipath_phase2 * snr)
            least = noise * sqrt(variance * (1 / _WHITE_POWER)) * (sqrt(snr) - c.alias_margin)
        else:
            signal = voting * exp2(variances * c.phase_log2)
            own = voting if whitened else splat(1.0)
            cost_log2, least = splat(c.unwrapping_log2), splat(np.inf)
        put(work, _SIGNAL, x, signal)
        put(work, _COST_LOG2, x, cost_log2)
        put(out, OWN_SIGNAL, x, own)
        put(out, LEAST_AMPLITUDE, x, least)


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
def rank_row(row: NDArray, c: Any, noise: float, work: NDArray, out: NDArray) -> None:
    _weigh_pixels(row, c, noise, work, out)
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
            weight = get(work, _SIGNAL, x) * exp2(cost * get(work, _COST_LOG2, x))
            weight = where(range_m <= c.voting_range, weight, 0.0)
            put(out, RANGE + h, x, range_m * scale)
            put(out, WEIGHT + h, x, weight)
            put(out, DENSITY + h, x, weight)  # its vote for itself
            put(out, TOTAL_WEIGHT, x, get(out, TOTAL_WEIGHT, x) + weight if h else weight)
    for plane in range(BALLOT_PLANES):
        out[plane, PAD] = out[plane, PAD + WIDTH - 1] = 0
