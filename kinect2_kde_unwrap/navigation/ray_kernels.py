"""`classify_rays` of `reference.py`, compiled. It works on one row of the image at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import HEIGHT, IR_SCALE, MAX_RANGE_M, WIDTH
from ..simd.compiler import LANES, inline, kernel, stage
from ..simd.maths import signed_turns
from ..simd.rows import PAD, aligned, flat_neighbour, get, put
from ..simd.vector import (
    Vec,
    absolute,
    anywhere,
    floor,
    load,
    load_bytes,
    look_up_words,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)
from . import layout, rules
from .layout import RINGS, SCAN_BEAMS, SECTORS, Ground, Images, Outputs

_WEAK = float(Flag.WEAK)
_SATURATED = float(Flag.SATURATED)
_ALIAS = float(Flag.ALIAS)
_NO_MEASUREMENT = float(Flag.NO_MEASUREMENT)
# The planes of the working row. The first seven are as in the reference's `_Rays`.
_RISE, _RUN, _TO_FLOOR, _SECTOR, _BEAM, _DISTANCE, _HEIGHT = range(7)
_FREE_DEPTH, _IS_MARKED, _SCAN_RANGE, _COLUMN = range(7, 11)
_MARK_X, _MARK_Y, _MARK_Z, _PLANES = range(11, 15)


@inline
def _along(axis: NDArray, x: Vec, y: Vec) -> Vec:
    return axis[0] * x + axis[1] * y + axis[2]


@inline
def _equals(flags: Vec, flag: float) -> Vec:
    return absolute(flags - flag) < 0.5


@inline
def _is_faint(flags: Vec) -> Vec:
    return _equals(flags, _WEAK) | _equals(flags, _ALIAS)


@inline
def _neighbours(y: int, x: int, rows: int, columns: int) -> tuple[int, int, int, int]:
    return (
        flat_neighbour(y, x, -rows, 0),
        flat_neighbour(y, x, rows, 0),
        flat_neighbour(y, x, 0, -columns),
        flat_neighbour(y, x, 0, columns),
    )


@inline
def _is_isolated(images: Images, y: int, x: int) -> Vec:
    faint = splat(0.0)
    for at in _neighbours(y, x, rules.ISOLATION_PIXELS, rules.ISOLATION_PIXELS):
        faint += where(_is_faint(load_bytes(images.flags, at)), 1.0, 0.0)
    return faint >= rules.MIN_FAINT_AROUND


@inline
def _has_neighbours(images: Images, depth: Vec, y: int, x: int) -> Vec:
    tolerance = rules.NEIGHBOUR_TOLERANCE_M + rules.NEIGHBOUR_TOLERANCE_M_PER_M * depth
    similar = splat(0.0)
    for at in _neighbours(y, x, rules.NEIGHBOUR_ROWS, rules.NEIGHBOUR_COLUMNS):
        similar += where(absolute(load(images.trusted_depth, at) - depth) < tolerance, 1.0, 0.0)
    return similar >= rules.MIN_NEIGHBOURS


@stage
def _level_rays(images: Images, view: Any, y: int, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        ray_x, ray_y = load(images.ray_x, y * WIDTH + x), load(images.ray_y, y * WIDTH + x)
        forward, left = _along(view.forward, ray_x, ray_y), _along(view.left, ray_x, ray_y)
        side = left / (maximum(forward, layout.MIN_FORWARD) + absolute(left))
        sector = floor(minimum(maximum((side + 1.0) * (SECTORS / 2), 0.0), SECTORS - 1))
        beam = signed_turns(forward, left) * (2 * math.pi / layout.SCAN_STEP) + SCAN_BEAMS / 2
        rise, run = _along(view.up, ray_x, ray_y), sqrt(forward * forward + left * left)
        put(work, _RISE, x, rise)
        put(work, _RUN, x, run)
        put(work, _TO_FLOOR, x, where(rise < 0.0, -view.height / rise * run, np.inf))
        put(work, _SECTOR, x, sector)
        put(work, _BEAM, x, beam)


@stage
def _classify_surfaces(images: Images, view: Any, ground: Ground, y: int, work: NDArray) -> None:
    """The rays that have a trusted depth."""
    for x in range(0, WIDTH, LANES):
        at, rise = y * WIDTH + x, get(work, _RISE, x)
        depth, length = load(images.trusted_depth, at), load(images.ray_length, at)
        distance, height = depth * get(work, _RUN, x), view.height + depth * rise
        ring = floor(minimum(sqrt(maximum(distance, 0.0)) * layout.RINGS_PER_ROOT_M, RINGS - 1))
        cell = get(work, _SECTOR, x) * RINGS + ring
        threshold = look_up_words(ground.obstacle_threshold, cell)

        is_raised = (height > threshold) & (depth <= view.max_depth)
        mark = splat(0.0)
        if anywhere(is_raised):
            mark = where(is_raised & _has_neighbours(images, depth, y, x), 1.0, 0.0)
            is_unsure = load(images.confidence, at) < rules.LOW_OBSTACLE_CONFIDENCE
            is_unsure = is_unsure | (
                load(images.ir, at) < rules.BRIGHT_SIGMAS * IR_SCALE * view.noise
            )
            mark = where(is_unsure & (height < threshold + rules.LOW_OBSTACLE_M), 0.0, mark)
            far = (depth * length + MAX_RANGE_M) * (length * length)
            far_albedo = load(images.ir, at) * (far * far) * (1 / (IR_SCALE * WHITE_AMPLITUDE))
            far_height = height + MAX_RANGE_M / length * rise
            may_be_alias = (far_albedo < rules.REFLECTOR_ALBEDO) & (far_height > 0.0)
            if view.has_floor and anywhere(may_be_alias):
                mark = where(may_be_alias & _is_isolated(images, y, x), 0.0, mark)

        is_on_floor = height > threshold - rules.BELOW_FLOOR_M
        to_floor = where(is_on_floor, depth + rules.OVERSHOOT_M / length, -view.height / rise)
        free = minimum(view.max_depth, where(height <= threshold, to_floor, depth))
        is_saturated = _equals(load_bytes(images.flags, at), _SATURATED)
        is_in_band = (height > view.scan_min_height) & (height < view.scan_max_height)
        unmarked_range = where(is_in_band & (depth > view.max_depth), np.inf, np.nan)
        put(work, _FREE_DEPTH, x, where(is_saturated, np.nan, free))
        put(work, _IS_MARKED, x, mark)
        put(work, _DISTANCE, x, distance)
        put(work, _HEIGHT, x, height)
        put(work, _SCAN_RANGE, x, where(is_in_band & (mark > 0.0), distance, unmarked_range))


@inline
def _classify_unlit(
    images: Images, view: Any, ground: Ground, y: int, x: int, is_unlit: Vec, work: NDArray
) -> None:
    at, sector = y * WIDTH + x, get(work, _SECTOR, x)
    rise, run, to_floor = get(work, _RISE, x), get(work, _RUN, x), get(work, _TO_FLOOR, x)
    length, confidence = load(images.ray_length, at), load(images.confidence, at)
    background = look_up_words(ground.background, sector)
    is_above_obstacles = rise > look_up_words(ground.skyline, sector) * run
    reach = where(is_above_obstacles, minimum(to_floor, background), np.nan)
    reach = where(to_floor <= look_up_words(ground.floor_reach, sector), to_floor, reach)
    reach = minimum(view.unlit_range / (length * length * length) * run, reach)
    to_surface = minimum(load(images.best_depth, at) * run, reach)
    reach = where(confidence > rules.PLAUSIBLE_CONFIDENCE, to_surface, reach)
    sine, spread = rise / length, view.height * length * length
    floor_amplitude = -view.floor_albedo * WHITE_AMPLITUDE * sine * sine * sine / (spread * spread)
    reach = where(floor_amplitude > rules.BRIGHT_SIGMAS * view.noise, np.nan, reach)
    free = minimum(view.max_depth, reach / run)
    put(work, _FREE_DEPTH, x, where(is_unlit, free, get(work, _FREE_DEPTH, x)))

    if view.unlit_range < min(rules.MIN_OPEN_RANGE_M, view.max_depth):
        return
    is_open = is_unlit & (absolute(rise) < rules.LEVEL_SLOPE * run)
    is_open = is_open & (background > reach)
    is_open = is_open & (confidence <= rules.PLAUSIBLE_CONFIDENCE)
    is_open = is_open & (look_up_words(ground.clear_limit, sector) > reach)
    put(work, _SCAN_RANGE, x, where(is_open, np.inf, get(work, _SCAN_RANGE, x)))


@inline
def _mark_edges(edge: Vec, flags: Vec, x: int, work: NDArray) -> None:
    height, mark, to_floor = (
        get(work, _HEIGHT, x),
        get(work, _IS_MARKED, x),
        get(work, _TO_FLOOR, x),
    )
    last = rules.EDGE_RAYS_RATIO * edge + rules.EDGE_RAYS_MARGIN_M
    is_edge = (to_floor > edge) & (to_floor < last) & (mark < 1.0) & (flags < _NO_MEASUREMENT)
    is_edge = is_edge & (maximum(height, 0.0) < rules.EDGE_HEIGHT_MARGIN_M)
    distance = edge + minimum(to_floor - edge, rules.EDGE_STRIP_M)
    put(work, _DISTANCE, x, where(is_edge, distance, get(work, _DISTANCE, x)))
    put(work, _HEIGHT, x, where(is_edge, 0.0, height))
    put(work, _IS_MARKED, x, where(is_edge, 1.0, mark))


@stage
def _classify_gaps(images: Images, view: Any, ground: Ground, y: int, work: NDArray) -> None:
    """The rays that have no light, or that pass an edge."""
    for x in range(0, WIDTH, LANES):
        at, sector = y * WIDTH + x, get(work, _SECTOR, x)
        flags, limit = load_bytes(images.flags, at), look_up_words(ground.clear_limit, sector)
        is_faint = _is_faint(flags)
        is_unlit = is_faint & (maximum(load(images.trusted_depth, at), 0.0) <= 0.0)
        if anywhere(is_unlit):
            _classify_unlit(images, view, ground, y, x, is_unlit, work)
        is_beyond = get(work, _TO_FLOOR, x) > limit
        if anywhere(is_beyond):
            is_limited = is_faint | (get(work, _HEIGHT, x) < -rules.EDGE_HEIGHT_MARGIN_M)
            free = get(work, _FREE_DEPTH, x)
            before_limit = minimum((limit - rules.EDGE_CLEARANCE_M) / get(work, _RUN, x), free)
            put(work, _FREE_DEPTH, x, where(is_limited & is_beyond, before_limit, free))
            _mark_edges(look_up_words(ground.edge, sector), flags, x, work)


@inline
def _remainder(value: Vec, divisor: int) -> Vec:
    return value - floor(value * (1 / divisor)) * divisor


@inline
def _spread_over_top(
    ground: Ground, sector: Vec, distance: Vec, height: Vec, row: int, column: Vec
) -> Vec:
    front, end = look_up_words(ground.front, sector), look_up_words(ground.top_end, sector)
    position = _remainder(floor(column * (1 / 4)) + row, rules.TOP_MARK_POSITIONS) + 1.0
    on_top = front + position * (1 / rules.TOP_MARK_POSITIONS) * (end - front)
    is_moved = (absolute(distance - front) < rules.FRONT_DEPTH_M) & (end > front)
    is_moved = is_moved & (absolute(height) > 0.0)  # an edge's marks lie on the floor
    return where(is_moved & (_remainder(column, 4) >= 2.0), on_top, distance)


@stage
def _place_marks(
    images: Images, view: Any, ground: Ground, y: int, row: int, work: NDArray
) -> None:
    for x in range(0, WIDTH, LANES):
        at, height, distance = y * WIDTH + x, get(work, _HEIGHT, x), get(work, _DISTANCE, x)
        if view.has_floor and anywhere(get(work, _IS_MARKED, x) > 0.0):
            column = get(work, _COLUMN, x)
            distance = _spread_over_top(
                ground, get(work, _SECTOR, x), distance, height, row, column
            )
            is_lower = _remainder(column + row, 2) < 1.0
            lowered = where(height < view.height, height - rules.LOWERED_BY_M, height)
            grounded = where(distance < rules.GROUNDED_WITHIN_M, 0.0, height)
            lower = where(height > rules.RAISED_MARK_M, lowered, grounded)
            height = where(is_lower, lower, maximum(height, rules.RAISED_MARK_M))
        depth = where(get(work, _IS_MARKED, x) > 0.0, distance / get(work, _RUN, x), np.nan)
        lift = height - view.height - depth * get(work, _RISE, x)
        put(work, _MARK_X, x, depth * load(images.ray_x, at) + lift * view.up[0])
        put(work, _MARK_Y, x, depth * load(images.ray_y, at) + lift * view.up[1])
        put(work, _MARK_Z, x, depth + lift * view.up[2])


@kernel
def _classify_rays(
    images: Images,
    views: NDArray,
    ground: Ground,
    strides: tuple[int, int],
    outputs: Outputs,
    work: NDArray,
) -> None:
    view, (marks, ends, scan), (row_stride, stride) = views[0], outputs, strides
    for x in range(WIDTH):
        work[_COLUMN, PAD + x] = x // stride
    for row, y in enumerate(range(0, HEIGHT, row_stride)):
        _level_rays(images, view, y, work)
        _classify_surfaces(images, view, ground, y, work)
        if view.has_floor:
            _classify_gaps(images, view, ground, y, work)
        # Unsigned indices spare Numba its test for negative ones.
        if len(marks):
            _place_marks(images, view, ground, y, row, work)
            line = marks[row]
            for column in range(len(line)):
                for axis in range(3):
                    line[column, axis] = work[_MARK_X + axis, np.uint64(PAD + column * stride)]
        if len(ends):
            line = ends[row]
            for column in range(len(line)):
                at = np.uint64(y * WIDTH + column * stride)
                depth = work[_FREE_DEPTH, np.uint64(PAD + column * stride)]
                line[column, 0] = images.ray_x[at] * depth
                line[column, 1] = images.ray_y[at] * depth
                line[column, 2] = depth
        if len(scan):
            for x in range(PAD, PAD + WIDTH):
                beam, distance = work[_BEAM, np.uint64(x)], work[_SCAN_RANGE, np.uint64(x)]
                if (
                    distance > 0
                    and 0 <= beam < SCAN_BEAMS
                    and not scan[np.uint32(beam)] <= distance
                ):
                    scan[np.uint32(beam)] = distance


def classify_rays(
    images: Images, views: NDArray, ground: Ground, strides: tuple[int, int], outputs: Outputs
) -> None:
    _classify_rays(images, views, ground, strides, outputs, aligned(_PLANES))
