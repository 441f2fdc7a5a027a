"""The kernel density vote (equations 11 to 13).

Each pair of pixels is visited once, when the lower pixel's row arrives, and both get each other's
votes. A row is therefore complete `radius` rows after it arrived. A tap is one neighbour's offset.
"""

import math
from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import STRIDE, add, get, put
from ...simd.vector import Vec, absolute, anywhere, maximum, splat
from .rows import AMBIGUITY, DENSITY, HYPOTHESIS_PLANES, RANGE, WEIGHT, Scratch, hypothesis_slot

# The Gaussian kernel is approximated, because that is faster than `exp2`. Within 0.0002,
#   exp(-s) = (FLOOR + max(VERTEX - SLOPE * s, 0) ** 2) ** 16.
# The spatial weight is a term of s, and so is applied by lowering the vertex.
_PARABOLA_FLOOR = 0.45875409
_PARABOLA_VERTEX = 0.73569126
_PARABOLA_SLOPE = 0.04239879
_SQUARINGS = 4  # for the power of 16
# Two scaled ranges that differ by less than this are the same range, apart from rounding.
_SAME_RANGE = 1e-5
# The plane of the work row that holds the ambiguity, summed over the rows in the vote.
_COLUMN_AMBIGUITY = 0


@inline
def range_scale(c: Any) -> float:
    """Return the factor on stored ranges, which saves a multiplication in `_kernel`."""
    return math.sqrt(_PARABOLA_SLOPE / 2) / c.kernel_scale


@inline
def _kernel(difference: Vec, vertex: float) -> Vec:
    k = maximum(vertex - difference * difference, 0.0)
    k = k * k + _PARABOLA_FLOOR
    for _ in range(_SQUARINGS):
        k *= k
    return k


@inline
def _mark_ambiguity(row: NDArray) -> None:
    """Store 0 where the second hypothesis repeats the first and has no weight, else more."""
    for x in range(0, WIDTH, LANES):
        apart = absolute(get(row, RANGE + 1, x) - get(row, RANGE, x))
        put(row, AMBIGUITY, x, maximum(apart - _SAME_RANGE, get(row, WEIGHT + 1, x)))


@inline
def _vote_for_itself(row: NDArray, count: int) -> None:
    """Exchange votes between each pixel's own hypotheses."""
    for i in range(count):
        for j in range(i):
            for x in range(0, WIDTH, LANES):
                if count == 2 and not anywhere(get(row, AMBIGUITY, x) > 0.0):
                    continue
                k = _kernel(get(row, RANGE + i, x) - get(row, RANGE + j, x), _PARABOLA_VERTEX)
                add(row, DENSITY + i, x, k * get(row, WEIGHT + j, x))
                add(row, DENSITY + j, x, k * get(row, WEIGHT + i, x))


@inline
def _sum_ambiguity(scratch: Scratch, radius: int, y: int) -> None:
    for dy in range(min(radius, y) + 1):
        row = scratch.hypothesis_rows[hypothesis_slot(radius, y - dy)]
        for x in range(0, WIDTH, LANES):
            so_far = get(scratch.work, _COLUMN_AMBIGUITY, x) if dy else splat(0.0)
            put(scratch.work, _COLUMN_AMBIGUITY, x, so_far + get(row, AMBIGUITY, x))


@inline
def _is_ambiguous(scratch: Scratch, radius: int, x: int) -> bool:
    """Tell whether any pixel near this vector is ambiguous. If not, only first hypotheses vote."""
    ambiguity = get(scratch.work, _COLUMN_AMBIGUITY, x + radius)
    for dx in range(-radius, radius, LANES):
        ambiguity += get(scratch.work, _COLUMN_AMBIGUITY, x + dx)
    return anywhere(ambiguity > 0.0)


@inline
def _exchange(scratch: Scratch, own: int, taps: int, x: int, mine: int, theirs: int) -> None:
    """Exchange votes between these pixels' hypothesis `mine` and their neighbours' `theirs`.

    `own` is the flat index at which the pixels' row starts.
    """
    rows, at, density = scratch.hypothesis_rows, own + x, splat(0.0)
    own_range, own_weight = get(rows, RANGE + mine, at), get(rows, WEIGHT + mine, at)
    for tap in range(taps):
        near = scratch.tap_offsets[tap] + x
        k = _kernel(get(rows, RANGE + theirs, near) - own_range, scratch.tap_vertices[tap])
        density += k * get(rows, WEIGHT + theirs, near)
        add(rows, DENSITY + theirs, near, k * own_weight)
    add(rows, DENSITY + mine, at, density)


@stage
def _exchange_planes(scratch: Scratch, own: int, taps: int, mine: int, theirs: int) -> None:
    for x in range(0, WIDTH, LANES):
        _exchange(scratch, own, taps, x, mine, theirs)


@stage
def _exchange_two_by_two(scratch: Scratch, own: int, taps: int, radius: int) -> None:
    """Exchange votes between the two best hypotheses of each pixel and of its neighbours.

    The four kernels are interleaved, so that no multiplication waits for the previous one.
    """
    rows = scratch.hypothesis_rows
    for x in range(0, WIDTH, LANES):
        if not _is_ambiguous(scratch, radius, x):
            _exchange(scratch, own, taps, x, 0, 0)
            continue
        at = own + x
        range0, range1 = get(rows, RANGE, at), get(rows, RANGE + 1, at)
        weight0, weight1 = get(rows, WEIGHT, at), get(rows, WEIGHT + 1, at)
        density0 = density1 = splat(0.0)
        for tap in range(taps):
            near, vertex = scratch.tap_offsets[tap] + x, splat(scratch.tap_vertices[tap])
            near0, near1 = get(rows, RANGE, near), get(rows, RANGE + 1, near)
            # kij is the kernel between the neighbour's hypothesis i and the pixel's hypothesis j.
            k00, k01, k10, k11 = near0 - range0, near0 - range1, near1 - range0, near1 - range1
            k00, k01 = vertex - k00 * k00, vertex - k01 * k01
            k10, k11 = vertex - k10 * k10, vertex - k11 * k11
            k00, k01 = maximum(k00, 0.0), maximum(k01, 0.0)
            k10, k11 = maximum(k10, 0.0), maximum(k11, 0.0)
            floor = splat(_PARABOLA_FLOOR)
            k00, k01 = k00 * k00 + floor, k01 * k01 + floor
            k10, k11 = k10 * k10 + floor, k11 * k11 + floor
            for _ in range(_SQUARINGS):
                k00, k01, k10, k11 = k00 * k00, k01 * k01, k10 * k10, k11 * k11
            near0, near1 = get(rows, DENSITY, near), get(rows, DENSITY + 1, near)
            put(rows, DENSITY, near, near0 + k00 * weight0 + k01 * weight1)
            put(rows, DENSITY + 1, near, near1 + k10 * weight0 + k11 * weight1)
            near0, near1 = get(rows, WEIGHT, near), get(rows, WEIGHT + 1, near)
            density0 = density0 + k00 * near0 + k10 * near1
            density1 = density1 + k01 * near0 + k11 * near1
        add(rows, DENSITY, at, density0)
        add(rows, DENSITY + 1, at, density1)


@stage
def vote_row(scratch: Scratch, c: Any, y: int, first: int, last: int) -> None:
    """Exchange votes between row `y` and the rows above it, where either is within the band."""
    row = scratch.hypothesis_rows[hypothesis_slot(c.radius, y)]
    _mark_ambiguity(row)
    if y < first:
        return
    _vote_for_itself(row, c.hypotheses)
    _sum_ambiguity(scratch, c.radius, y)
    taps, side_log = 0, math.log(c.spatial[1])
    # Successive taps lie in different rows, so none loads what the one before has just stored.
    for dx in range(-c.radius, c.radius + 1):
        for dy in range(max(0, y - last + 1), min(c.radius, y) + 1):
            if dy > 0 or dx > 0:
                scratch.tap_offsets[taps] = (
                    hypothesis_slot(c.radius, y - dy) * HYPOTHESIS_PLANES * STRIDE + dx
                )
                spatial_log = (dy * dy + dx * dx) * side_log
                scratch.tap_vertices[taps] = _PARABOLA_VERTEX + _PARABOLA_SLOPE * spatial_log
                taps += 1
    own = hypothesis_slot(c.radius, y) * HYPOTHESIS_PLANES * STRIDE
    if c.hypotheses > 1:
        _exchange_two_by_two(scratch, own, taps, c.radius)
    for mine in range(c.hypotheses):
        for theirs in range(c.hypotheses):
            if c.hypotheses == 1 or max(mine, theirs) > 1:
                _exchange_planes(scratch, own, taps, mine, theirs)
