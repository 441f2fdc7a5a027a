"""Sums over a 3x3 window. The eight weights go row by row; the centre's is 1."""

from typing import Any

from numpy.typing import NDArray

from ...simd.compiler import inline
from ...simd.rows import get
from ...simd.vector import Vec


@inline
def total_weight(weights: Any) -> Vec:
    nw, n, ne, w, e, sw, s, se = weights
    return ((1.0 + nw) + (n + ne)) + ((w + e) + (sw + s + se))


@inline
def weighted_sum(weights: Any, above: NDArray, row: NDArray, below: NDArray, p: int, x: int) -> Vec:
    nw, n, ne, w, e, sw, s, se = weights
    upper = nw * get(above, p, x - 1) + n * get(above, p, x) + ne * get(above, p, x + 1)
    middle = get(row, p, x) + w * get(row, p, x - 1) + e * get(row, p, x + 1)
    lower = sw * get(below, p, x - 1) + s * get(below, p, x) + se * get(below, p, x + 1)
    return upper + middle + lower
