"""The adaptive filter of `method/adaptive.py`.

A link is the weight between two pixels. It is symmetric, so a pixel stores only its links to the
left and upwards, and reads the others from its neighbours.
"""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import (
    COMPONENTS,
    WIDTH,
)
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import get, put
from ...simd.vector import Vec, maximum, minimum, splat
from .rows import LEFT, POWER, UP, UP_LEFT, UP_RIGHT, VARIANCE
from .window import total_weight, weighted_sum

# The SNR is limited to this multiple of the target, so that no weight becomes a slow subnormal.
_MAX_SNR_RATIO = 1e4


@inline
def _similarity(distance: Vec, row: NDArray, x: int, other: NDArray, other_x: int, c: Any) -> Vec:
    """Return the link between two pixels, from their phasors' squared distance."""
    contrast = c.contrast_squared * minimum(get(row, POWER, x), get(other, POWER, other_x))
    expected = get(row, VARIANCE, x) + get(other, VARIANCE, other_x) + contrast
    misfit = distance * (c.inverse_tolerance / expected)
    closeness = maximum(1.0 - misfit * misfit, 0.0)
    return closeness * closeness


@stage
def _link(row: NDArray, c: Any, plane: int, a: NDArray, a_dx: int, b: NDArray, b_dx: int) -> None:
    """Store the links to rows `a` and `b` in `plane` and the next. Two at once need fewer loads."""
    for x in range(0, WIDTH, LANES):
        to_a = to_b = splat(-0.0)
        for part in range(COMPONENTS):
            own = get(row, part, x)
            from_a, from_b = own - get(a, part, x + a_dx), own - get(b, part, x + b_dx)
            to_a, to_b = to_a + from_a * from_a, to_b + from_b * from_b
        to_a = _similarity(to_a, row, x, a, x + a_dx, c)
        to_b = _similarity(to_b, row, x, b, x + b_dx, c)
        put(row, plane, x, to_a)
        put(row, plane + 1, x, to_b)


@stage
def link_row(above: NDArray, row: NDArray, step: int, c: Any) -> None:
    """Store a row's links to the pixels `step` away. At step 1 this includes the diagonals."""
    _link(row, c, LEFT, row, -step, above, 0)
    if step == 1:
        _link(row, c, UP_LEFT, above, -1, above, 1)


@stage
def adaptive_first_row(above: NDArray, row: NDArray, below: NDArray, out: NDArray) -> None:
    """Apply the first pass, over 3 x 3 pixels."""
    for x in range(0, WIDTH, LANES):
        nw, n, ne = get(row, UP_LEFT, x), get(row, UP, x), get(row, UP_RIGHT, x)
        w, e = get(row, LEFT, x), get(row, LEFT, x + 1)
        sw, s, se = get(below, UP_RIGHT, x - 1), get(below, UP, x), get(below, UP_LEFT, x + 1)
        weights = nw, n, ne, w, e, sw, s, se
        normaliser = 1.0 / total_weight(weights)
        squares = nw * nw, n * n, ne * ne, w * w, e * e, sw * sw, s * s, se * se
        variance = weighted_sum(squares, above, row, below, VARIANCE, x)
        put(out, VARIANCE, x, variance * normaliser * normaliser)
        power = splat(-0.0)
        for p in range(COMPONENTS):
            mean = weighted_sum(weights, above, row, below, p, x) * normaliser
            power += mean * mean
            put(out, p, x, mean)
        put(out, POWER, x, power)


@stage
def adaptive_cross_row(
    above: NDArray, row: NDArray, below: NDArray, step: int, c: Any, out: NDArray
) -> None:
    """Apply a later pass, over the four pixels `step` away."""
    # The weights have their own loop, so that no sum waits for a division. Until the second loop,
    # the planes VARIANCE and POWER of `out` hold the pixel's own weight and the neighbours' factor.
    for x in range(0, WIDTH, LANES):
        variance = get(row, VARIANCE, x)
        scaled_power = minimum(get(row, POWER, x) * c.inverse_target_snr, _MAX_SNR_RATIO * variance)
        links = (get(row, UP, x) + get(below, UP, x)) + (
            get(row, LEFT, x) + get(row, LEFT, x + step)
        )
        # The reference's `strength`, divided by the sum of the weights, 1 + strength * links.
        variance_squared = variance * variance
        neighbour_factor = variance_squared / (
            variance_squared + scaled_power * scaled_power + variance_squared * links
        )
        put(out, VARIANCE, x, 1.0 - neighbour_factor * links)
        put(out, POWER, x, neighbour_factor)
    for x in range(0, WIDTH, LANES):
        own, neighbour_factor = get(out, VARIANCE, x), get(out, POWER, x)
        n, s = neighbour_factor * get(row, UP, x), neighbour_factor * get(below, UP, x)
        w, e = neighbour_factor * get(row, LEFT, x), neighbour_factor * get(row, LEFT, x + step)
        power = splat(-0.0)
        for p in range(COMPONENTS):
            mean = own * get(row, p, x) + n * get(above, p, x) + s * get(below, p, x)
            mean += w * get(row, p, x - step) + e * get(row, p, x + step)
            power += mean * mean
            put(out, p, x, mean)
        down = n * n * get(above, VARIANCE, x) + s * s * get(below, VARIANCE, x)
        across = w * w * get(row, VARIANCE, x - step) + e * e * get(row, VARIANCE, x + step)
        put(out, VARIANCE, x, own * own * get(row, VARIANCE, x) + down + across)
        put(out, POWER, x, power)
