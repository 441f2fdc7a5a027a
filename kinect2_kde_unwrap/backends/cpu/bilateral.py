"""The bilateral filter of `method/bilateral.py`. It stores links as `adaptive.py` does."""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import (
    COMPONENTS,
    FREQUENCIES,
    WIDTH,
)
from ...simd.compiler import LANES, stage
from ...simd.maths import exp2
from ...simd.rows import get, put
from ...simd.vector import splat, where
from .rows import BILATERAL_LINKS, INVERSE_AMPLITUDE, LINKS_PER_PIXEL
from .window import total_weight, weighted_sum

# The order of one frequency's links, and the column offset of each.
_LEFT, _UP, _UP_LEFT, _UP_RIGHT = range(4)
_LINK_DX = (-1, 0, -1, 1)


@stage
def copy_row(row: NDArray, out: NDArray) -> None:
    for plane in range(COMPONENTS):
        for x in range(0, WIDTH, LANES):
            put(out, plane, x, get(row, plane, x))


@stage
def link_phases(above: NDArray, row: NDArray, c: Any) -> None:
    """Store each frequency's links to the left and upwards. They are 0 if either pixel is dim."""
    steepness = splat(c.bilateral_log2)
    for m in range(FREQUENCIES):
        for link in range(LINKS_PER_PIXEL):
            other, dx = row if link == _LEFT else above, _LINK_DX[link]
            spatial = splat(c.bilateral_side ** (1 if link <= _UP else 2))
            for x in range(0, WIDTH, LANES):
                dot = get(row, 2 * m, x) * get(other, 2 * m, x + dx)
                dot += get(row, 2 * m + 1, x) * get(other, 2 * m + 1, x + dx)
                inverse = INVERSE_AMPLITUDE + m
                scale = get(row, inverse, x) * get(other, inverse, x + dx)
                similarity = exp2(dot * (scale * steepness) - steepness)
                weight = similarity * where(scale > 0.0, spatial, 0.0)
                put(row, BILATERAL_LINKS + LINKS_PER_PIXEL * m + link, x, weight)


@stage
def bilateral_row(above: NDArray, row: NDArray, below: NDArray, c: Any, out: NDArray) -> None:
    """Filter one row. Dim pixels use the spatial weights alone."""
    side = splat(c.bilateral_side)
    corner = side * side
    for m in range(FREQUENCIES):
        links = BILATERAL_LINKS + LINKS_PER_PIXEL * m
        for x in range(0, WIDTH, LANES):
            bright = get(row, INVERSE_AMPLITUDE + m, x) > 0.0
            nw = where(bright, get(row, links + _UP_LEFT, x), corner)
            n = where(bright, get(row, links + _UP, x), side)
            ne = where(bright, get(row, links + _UP_RIGHT, x), corner)
            w = where(bright, get(row, links + _LEFT, x), side)
            e = where(bright, get(row, links + _LEFT, x + 1), side)
            sw = where(bright, get(below, links + _UP_RIGHT, x - 1), corner)
            s = where(bright, get(below, links + _UP, x), side)
            se = where(bright, get(below, links + _UP_LEFT, x + 1), corner)
            weights = nw, n, ne, w, e, sw, s, se
            normaliser = 1.0 / total_weight(weights)
            for p in range(2 * m, 2 * m + 2):
                put(out, p, x, weighted_sum(weights, above, row, below, p, x) * normaliser)
