"""From a row's finished vote to its confidence and depth."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.flags import Flag
from ...sensor.geometry import LIGHT_X_M, WHITE_AMPLITUDE
from ...sensor.packet import HEIGHT, IR_MAX, MAX_RANGE_M, WIDTH
from ...simd.compiler import LANES, stage
from ...simd.rows import get, put
from ...simd.vector import load, maximum, minimum, splat, store, store_bytes, where
from ..base import MIN_RANGE_M
from .rows import (
    CAUSE,
    DENSITY,
    LEAST_AMPLITUDE,
    OWN_SIGNAL,
    RANGE,
    TOTAL_WEIGHT,
    Planes,
    Scratch,
    ballot_slot,
)
from .vote import range_scale

_SATURATED, _OUT_OF_RANGE, _ALIAS = map(float, (Flag.SATURATED, Flag.OUT_OF_RANGE, Flag.ALIAS))
_MULTIPATH, _NO_MEASUREMENT = float(Flag.MULTIPATH), float(Flag.NO_MEASUREMENT)


@stage
def depth_row(scratch: Scratch, c: Any, y: int, rays: NDArray, planes: Planes) -> None:
    # The sum of the weights is a separable blur: down the columns here, along the row below.
    columns = scratch.column_weights
    top = max(0, y - c.radius)
    for near in range(top, min(HEIGHT, y + c.radius + 1)):
        row, spatial = scratch.ballots[ballot_slot(c.radius, near)], splat(c.spatial[abs(near - y)])
        for x in range(0, WIDTH, LANES):
            weight = spatial * get(row, TOTAL_WEIGHT, x)
            put(columns, 0, x, weight + get(columns, 0, x) if near > top else weight)

    row = scratch.ballots[ballot_slot(c.radius, y)]
    to_metres = splat(1 / range_scale(c))
    per_white = splat(1 / (WHITE_AMPLITUDE * c.alias_albedo))
    for x in range(0, WIDTH, LANES):
        total = get(columns, 0, x)
        for dx in range(1, c.radius + 1):
            total += c.spatial[dx] * (get(columns, 0, x - dx) + get(columns, 0, x + dx))
        density, range_m = get(row, DENSITY, x), get(row, RANGE, x)
        for h in range(1, c.hypotheses):
            range_m = where(get(row, DENSITY + h, x) > density, get(row, RANGE + h, x), range_m)
            density = maximum(get(row, DENSITY + h, x), density)
        range_m *= to_metres
        at = y * WIDTH + x
        ray_x, length = load(rays, at), load(rays, 2 * HEIGHT * WIDTH + at)

        far = (range_m + MAX_RANGE_M) * (length * length)
        ratio = (get(row, LEAST_AMPLITUDE, x) * per_white) * (far * far)
        ratio = minimum(maximum(ratio, 1e-3), 100.0)
        ratio *= ratio
        ratio *= ratio
        sure = density / maximum(total, c.min_weight_sum) * get(row, OWN_SIGNAL, x)
        cause = get(row, CAUSE, x)
        cause = where((sure >= c.threshold) & (cause <= _MULTIPATH), _ALIAS, cause)
        sure *= 1.0 - c.alias_loss / (1.0 + ratio * ratio)
        sure = where(length > 0.0, minimum(sure, 1.0), 0.0)

        z = range_m * range_m / (range_m * length - (LIGHT_X_M / 2) * ray_x) + c.depth_offset
        within = (range_m > MIN_RANGE_M) & (z >= c.min_depth) & (z <= c.max_depth)
        cause = where(load(planes.ir, at) < IR_MAX, cause, _SATURATED)
        flags = where(sure >= c.threshold, where(within, 0.0, _OUT_OF_RANGE), cause)
        store(planes.depth, at, where(flags > 0.0, np.nan, z))
        store(planes.guess, at, z)
        store(planes.confidence, at, sure)
        store_bytes(planes.flags, at, where(length > 0.0, flags, _NO_MEASUREMENT))
