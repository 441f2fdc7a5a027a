"""Converts a row's finished vote to confidence (equation 25), depth and flags."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.flags import Flag
from ...method.likelihood import MAX_RATIO
from ...sensor.geometry import LIGHT_X_M, RAY_LENGTH, WHITE_AMPLITUDE
from ...sensor.packet import HEIGHT, IR_MAX, MAX_RANGE_M, WIDTH
from ...simd.compiler import LANES, stage
from ...simd.rows import get, put
from ...simd.vector import load, maximum, minimum, splat, store, store_bytes, where
from ..base import MIN_RANGE_M
from ..constants import MIN_RATIO
from .rows import (
    AMPLITUDE,
    AMPLITUDE_SIGMA,
    CAUSE,
    DENSITY,
    OWN_SIGNAL,
    RANGE,
    TOTAL_WEIGHT,
    Planes,
    Scratch,
    hypothesis_slot,
)
from .vote import range_scale

_SATURATED, _OUT_OF_RANGE, _ALIAS = map(float, (Flag.SATURATED, Flag.OUT_OF_RANGE, Flag.ALIAS))
_MULTIPATH, _NO_MEASUREMENT = float(Flag.MULTIPATH), float(Flag.NO_MEASUREMENT)


@stage
def depth_row(scratch: Scratch, c: Any, y: int, rays: NDArray, planes: Planes) -> None:
    """Write row `y` of all planes but IR. The vote must have reached row `y + c.radius`."""
    # The sum of the weights is a separable blur: down the columns here, along the row below.
    columns = scratch.column_weights
    top = max(0, y - c.radius)
    for near in range(top, min(HEIGHT, y + c.radius + 1)):
        row, spatial = (
            scratch.hypothesis_rows[hypothesis_slot(c.radius, near)],
            splat(c.spatial[abs(near - y)]),
        )
        for x in range(0, WIDTH, LANES):
            weight = spatial * get(row, TOTAL_WEIGHT, x)
            put(columns, 0, x, weight + get(columns, 0, x) if near > top else weight)

    row = scratch.hypothesis_rows[hypothesis_slot(c.radius, y)]
    to_metres = splat(1 / range_scale(c))
    inverse_white = splat(1 / (WHITE_AMPLITUDE * c.alias_albedo))
    for x in range(0, WIDTH, LANES):
        total = get(columns, 0, x)
        for dx in range(1, c.radius + 1):
            total += c.spatial[dx] * (get(columns, 0, x - dx) + get(columns, 0, x + dx))
        # Equation 24: select the hypothesis of highest density.
        density, range_m = get(row, DENSITY, x), get(row, RANGE, x)
        for h in range(1, c.hypotheses):
            range_m = where(get(row, DENSITY + h, x) > density, get(row, RANGE + h, x), range_m)
            density = maximum(get(row, DENSITY + h, x), density)
        range_m *= to_metres
        at = y * WIDTH + x
        ray_x, length = load(rays, at), load(rays, RAY_LENGTH * HEIGHT * WIDTH + at)

        # The alias guard, as in `alias_factor`. The ray length accounts for the illumination.
        alias_distance = (range_m + MAX_RANGE_M) * (length * length)
        amplitude, sigma = get(row, AMPLITUDE, x), get(row, AMPLITUDE_SIGMA, x)
        min_amplitude = amplitude - c.alias_margin * sigma
        ratio = (min_amplitude * inverse_white) * (alias_distance * alias_distance)
        ratio = minimum(maximum(ratio, MIN_RATIO), MAX_RATIO)
        ratio *= ratio
        ratio *= ratio
        confidence = density / maximum(total, c.min_weight_sum) * get(row, OWN_SIGNAL, x)
        confidence = where(length > 0.0, minimum(confidence, 1.0), 0.0)
        store(planes.vote_confidence, at, confidence)
        cause = get(row, CAUSE, x)
        cause = where((confidence >= c.threshold) & (cause <= _MULTIPATH), _ALIAS, cause)
        confidence *= 1.0 - c.alias_loss / (1.0 + ratio * ratio)

        # As in `Camera.depth_from_range`. The length is NaN where a pixel has no ray.
        best_depth = (
            range_m * range_m / (range_m * length - (LIGHT_X_M / 2) * ray_x) + c.depth_offset
        )
        in_range = (
            (range_m > MIN_RANGE_M) & (best_depth >= c.min_depth) & (best_depth <= c.max_depth)
        )
        cause = where(load(planes.ir, at) < IR_MAX, cause, _SATURATED)
        flags = where(confidence >= c.threshold, where(in_range, 0.0, _OUT_OF_RANGE), cause)
        store(planes.depth, at, where(flags > 0.0, np.nan, best_depth))
        store(planes.amplitude, at, where(length > 0.0, amplitude, 0.0))
        store(planes.amplitude_sigma, at, where(length > 0.0, sigma, 0.0))
        store(planes.guess, at, best_depth)
        store(planes.confidence, at, confidence)
        store_bytes(planes.flags, at, where(length > 0.0, flags, _NO_MEASUREMENT))
