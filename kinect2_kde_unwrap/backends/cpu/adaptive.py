"""The adaptive filter, one row at a time.

Likeness is mutual, so a row stores only its links to the left and upwards. The links to the
right and downwards are its neighbours'.
"""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import get, put
from ...simd.vector import Vec, maximum, minimum, splat
from .rows import LEFT, POWER, UP, UP_LEFT, UP_RIGHT, VARIANCE
from .window import total_weight, weighted_sum


@inline
def _likeness(distance: Vec, row: NDArray, x: int, other: NDArray, other_x: int, c: Any) -> Vec:
    contrast = c.contrast2 * minimum(get(row, POWER, x), get(other, POWER, other_x))
    explained = get(row, VARIANCE, x) + get(other, VARIANCE, other_x) + contrast
    misfit = distance * (c.inverse_tolerance / explained)
    closeness = maximum(1.0 - misfit * misfit, 0.0)
    return closeness * closeness


@stage
def _link(row: NDArray, c: Any, plane: int, a: NDArray, a_dx: int, b: NDArray, b_dx: int) -> None:
    """Two links at once, into `plane` and the next, which shares the loads of `row`."""
    for x in range(0, WIDTH, LANES):
        to_a = to_b = splat(-0.0)  # unlike 0.0, this adds nothing and so compiles away
        for part in range(6):
            own = get(row, part, x)
            from_a, from_b = own - get(a, part, x + a_dx), own - get(b, part, x + b_dx)
            to_a, to_b = to_a + from_a * from_a, to_b + from_b * from_b
        to_a = _likeness(to_a, row, x, a, x + a_dx, c)
        to_b = _likeness(to_b, row, x, b, x + b_dx, c)
        put(row, plane, x, to_a)
        put(row, plane + 1, x, to_b)


@stage
def link_row(above: NDArray, row: NDArray, step: int, c: Any) -> None:
    _link(row, c, LEFT, row, -step, above, 0)
    if step == 1:
        _link(row, c, UP_LEFT, above, -1, above, 1)


@stage
def adaptive_first_row(above: NDArray, row: NDArray, below: NDArray, out: NDArray) -> None:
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
        for p in range(6):
            mean = weighted_sum(weights, above, row, below, p, x) * normaliser
            power += mean * mean
            put(out, p, x, mean)
        put(out, POWER, x, power)


@stage
def adaptive_cross_row(
    above: NDArray, row: NDArray, below: NDArray, step: int, c: Any, out: NDArray
) -> None:
    # The weights go first, in a loop of their own, so that no sum waits for their division.
    for x in range(0, WIDTH, LANES):
        variance = get(row, VARIANCE, x)
        # The cap keeps the weights of very bright pixels clear of subnormals.
        ample = minimum(get(row, POWER, x) * c.inverse_target_snr, 1e4 * variance)
        links = (get(row, UP, x) + get(below, UP, x)) + (
            get(row, LEFT, x) + get(row, LEFT, x + step)
        )
        # The need is lack / (lack + ample ** 2), and the weights sum to 1 + need * links.
        lack = variance * variance
        near = lack / (lack + ample * ample + lack * links)
        put(out, VARIANCE, x, 1.0 - near * links)
        put(out, POWER, x, near)
    for x in range(0, WIDTH, LANES):
        own, near = get(out, VARIANCE, x), get(out, POWER, x)
        n, s = near * get(row, UP, x), near * get(below, UP, x)
        w, e = near * get(row, LEFT, x), near * get(row, LEFT, x + step)
        power = splat(-0.0)
        for p in range(6):
            mean = own * get(row, p, x) + n * get(above, p, x) + s * get(below, p, x)
            mean += w * get(row, p, x - step) + e * get(row, p, x + step)
            power += mean * mean
            put(out, p, x, mean)
        down = n * n * get(above, VARIANCE, x) + s * s * get(below, VARIANCE, x)
        across = w * w * get(row, VARIANCE, x - step) + e * e * get(row, VARIANCE, x + step)
        put(out, VARIANCE, x, own * own * get(row, VARIANCE, x) + down + across)
        put(out, POWER, x, power)
