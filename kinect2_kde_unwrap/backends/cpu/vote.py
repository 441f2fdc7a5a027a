"""The vote.

Each pair of pixels is visited once, when the lower one's row arrives, and its kernel values go
to both. A row is therefore complete `radius` rows after it arrived.
"""

import math
from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import STRIDE, add, get, put
from ...simd.vector import Vec, absolute, anywhere, maximum, splat
from .rows import BALLOT_PLANES, DENSITY, RANGE, RIVALRY, WEIGHT, Scratch, ballot_slot

# exp(-s) is within 0.0002 of (FLOOR + max(VERTEX - SLOPE * s, 0) ** 2) ** 16, which takes fewer
# steps than `exp2`. The spatial weight is a shift of the vertex.
_PARABOLA_FLOOR, _PARABOLA_VERTEX, _PARABOLA_SLOPE = 0.45875409, 0.73569126, 0.04239879


@inline
def range_scale(c: Any) -> float:
    """Ballots hold ranges times this, which spares the kernel a multiplication."""
    return math.sqrt(_PARABOLA_SLOPE / 2) / c.kernel_scale


@inline
def _kernel(difference: Vec, vertex: float) -> Vec:
    k = maximum(vertex - difference * difference, 0.0)
    k = k * k + _PARABOLA_FLOOR
    for _ in range(4):
        k *= k
    return k


@inline
def _mark_rivalry(row: NDArray) -> None:
    """It is 0 where the second hypothesis repeats the first without a weight."""
    for x in range(0, WIDTH, LANES):
        apart = absolute(get(row, RANGE + 1, x) - get(row, RANGE, x))
        put(row, RIVALRY, x, maximum(apart - 1e-5, get(row, WEIGHT + 1, x)))


@inline
def _vote_for_itself(row: NDArray, count: int) -> None:
    for i in range(count):
        for j in range(i):
            for x in range(0, WIDTH, LANES):
                if count == 2 and not anywhere(get(row, RIVALRY, x) > 0.0):
                    continue
                k = _kernel(get(row, RANGE + i, x) - get(row, RANGE + j, x), _PARABOLA_VERTEX)
                add(row, DENSITY + i, x, k * get(row, WEIGHT + j, x))
                add(row, DENSITY + j, x, k * get(row, WEIGHT + i, x))


@inline
def _sum_rivalry(scratch: Scratch, radius: int, y: int) -> None:
    for dy in range(min(radius, y) + 1):
        row = scratch.ballots[ballot_slot(radius, y - dy)]
        for x in range(0, WIDTH, LANES):
            so_far = get(scratch.work, 0, x) if dy else splat(0.0)
            put(scratch.work, 0, x, so_far + get(row, RIVALRY, x))


@inline
def _is_contested(scratch: Scratch, radius: int, x: int) -> bool:
    """Where it is not, only the first hypotheses need to vote."""
    rivalry = get(scratch.work, 0, x + radius)
    for dx in range(-radius, radius, LANES):
        rivalry += get(scratch.work, 0, x + dx)
    return anywhere(rivalry > 0.0)


@inline
def _exchange(scratch: Scratch, own: int, taps: int, x: int, mine: int, theirs: int) -> None:
    """Votes between one hypothesis of these pixels and one of their neighbours."""
    ballots, at, density = scratch.ballots, own + x, splat(0.0)
    own_range, own_weight = get(ballots, RANGE + mine, at), get(ballots, WEIGHT + mine, at)
    for tap in range(taps):
        near = scratch.tap_offsets[tap] + x
        k = _kernel(get(ballots, RANGE + theirs, near) - own_range, scratch.tap_vertices[tap])
        density += k * get(ballots, WEIGHT + theirs, near)
        add(ballots, DENSITY + theirs, near, k * own_weight)
    add(ballots, DENSITY + mine, at, density)


@stage
def _exchange_planes(scratch: Scratch, own: int, taps: int, mine: int, theirs: int) -> None:
    for x in range(0, WIDTH, LANES):
        _exchange(scratch, own, taps, x, mine, theirs)


@stage
def _exchange_two_by_two(scratch: Scratch, own: int, taps: int, radius: int) -> None:
    """The same for the two best of each, in step, so that no multiplier waits for a result."""
    ballots = scratch.ballots
    for x in range(0, WIDTH, LANES):
        if not _is_contested(scratch, radius, x):
            _exchange(scratch, own, taps, x, 0, 0)
            continue
        at = own + x
        range0, range1 = get(ballots, RANGE, at), get(ballots, RANGE + 1, at)
        weight0, weight1 = get(ballots, WEIGHT, at), get(ballots, WEIGHT + 1, at)
        density0 = density1 = splat(0.0)
        for tap in range(taps):
            near, vertex = scratch.tap_offsets[tap] + x, splat(scratch.tap_vertices[tap])
            near0, near1 = get(ballots, RANGE, near), get(ballots, RANGE + 1, near)
            a, b, c, d = near0 - range0, near0 - range1, near1 - range0, near1 - range1
            a, b, c, d = vertex - a * a, vertex - b * b, vertex - c * c, vertex - d * d
            a, b, c, d = maximum(a, 0.0), maximum(b, 0.0), maximum(c, 0.0), maximum(d, 0.0)
            floor = splat(_PARABOLA_FLOOR)
            a, b, c, d = a * a + floor, b * b + floor, c * c + floor, d * d + floor
            for _ in range(4):
                a, b, c, d = a * a, b * b, c * c, d * d
            near0, near1 = get(ballots, DENSITY, near), get(ballots, DENSITY + 1, near)
            put(ballots, DENSITY, near, near0 + a * weight0 + b * weight1)
            put(ballots, DENSITY + 1, near, near1 + c * weight0 + d * weight1)
            near0, near1 = get(ballots, WEIGHT, near), get(ballots, WEIGHT + 1, near)
            density0 = density0 + a * near0 + c * near1
            density1 = density1 + b * near0 + d * near1
        add(ballots, DENSITY, at, density0)
        add(ballots, DENSITY + 1, at, density1)


@stage
def vote_row(scratch: Scratch, c: Any, y: int, first: int, last: int) -> None:
    """Exchange votes between row `y` and those above, where either is in `first` to `last`."""
    row = scratch.ballots[ballot_slot(c.radius, y)]
    _mark_rivalry(row)
    if y < first:
        return
    _vote_for_itself(row, c.hypotheses)
    _sum_rivalry(scratch, c.radius, y)
    taps, side_log = 0, math.log(c.spatial[1])
    # Successive taps lie in different rows, so none loads what the one before has just stored.
    for dx in range(-c.radius, c.radius + 1):
        for dy in range(max(0, y - last + 1), min(c.radius, y) + 1):
            if dy > 0 or dx > 0:
                scratch.tap_offsets[taps] = (
                    ballot_slot(c.radius, y - dy) * BALLOT_PLANES * STRIDE + dx
                )
                spatial_log = (dy * dy + dx * dx) * side_log
                scratch.tap_vertices[taps] = _PARABOLA_VERTEX + _PARABOLA_SLOPE * spatial_log
                taps += 1
    own = ballot_slot(c.radius, y) * BALLOT_PLANES * STRIDE
    if c.hypotheses > 1:
        _exchange_two_by_two(scratch, own, taps, c.radius)
    for mine in range(c.hypotheses):
        for theirs in range(c.hypotheses):
            if c.hypotheses == 1 or max(mine, theirs) > 1:
                _exchange_planes(scratch, own, taps, mine, theirs)
