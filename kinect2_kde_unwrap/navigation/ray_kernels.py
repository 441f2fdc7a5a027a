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
from ..simd.rows import PAD, aligned, get, put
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
_NEIGHBOURS = 4
# The planes of the working row. The first six are as in the reference's `_Rays`.
_RISE, _RUN, _SECTOR, _BEAM, _DISTANCE, _HEIGHT = range(6)
_FREE_DEPTH, _IS_MARKED, _SCAN_RANGE, _IS_ODD_COLUMN, _MARK_X, _MARK_Y, _MARK_Z, _PLANES = range(
    6, 14
)


@inline
def _along(axis: NDArray, x: Vec, y: Vec) -> Vec:
    return axis[0] * x + axis[1] * y + axis[2]


@inline
def _equals(flags: Vec, flag: float) -> Vec:
    return absolute(flags - flag) < 0.5


@inline
def _is_similar(images: Images, depth: Vec, at: int) -> Vec:
    tolerance = rules.NEIGHBOUR_TOLERANCE_M + rules.NEIGHBOUR_TOLERANCE_M_PER_M * depth
    return where(absolute(load(images.trusted_depth, at) - depth) < tolerance, 1.0, 0.0)


@inline
def _has_neighbours(images: Images, depth: Vec, y: int, x: int) -> Vec:
    """1 or 0."""
    at = y * WIDTH + x
    left = -rules.NEIGHBOUR_COLUMNS if x else 0
    right = rules.NEIGHBOUR_COLUMNS if x + LANES < WIDTH else 0
    up = -WIDTH * min(y, rules.NEIGHBOUR_ROWS)
    down = WIDTH * min(HEIGHT - 1 - y, rules.NEIGHBOUR_ROWS)
    similar = _is_similar(images, depth, at + left) + _is_similar(images, depth, at + right)
    similar += _is_similar(images, depth, at + up) + _is_similar(images, depth, at + down)
    is_solid = (similar >= _NEIGHBOURS) & (load(images.confidence, at) > rules.FAR_CONFIDENCE)
    is_near = depth * load(images.ray_length, at) < rules.FAR_RANGE_M
    return where(
        is_near, where(similar >= rules.MIN_NEIGHBOURS, 1.0, 0.0), where(is_solid, 1.0, 0.0)
    )


@stage
def _level_rays(images: Images, view: Any, y: int, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        ray_x, ray_y = load(images.ray_x, y * WIDTH + x), load(images.ray_y, y * WIDTH + x)
        forward, left = _along(view.forward, ray_x, ray_y), _along(view.left, ray_x, ray_y)
        side = left / (maximum(forward, layout.MIN_FORWARD) + absolute(left))
        sector = floor(minimum(maximum((side + 1.0) * (SECTORS / 2), 0.0), SECTORS - 1))
        beam = signed_turns(forward, left) * (2 * math.pi / layout.SCAN_STEP) + SCAN_BEAMS / 2
        put(work, _RISE, x, _along(view.up, ray_x, ray_y))
        put(work, _RUN, x, sqrt(forward * forward + left * left))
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
            mark = where(is_raised, _has_neighbours(images, depth, y, x), 0.0)
            is_unsure = load(images.confidence, at) < rules.LOW_OBSTACLE_CONFIDENCE
            mark = where(is_unsure & (height < threshold + rules.LOW_OBSTACLE_M), 0.0, mark)
            far = (depth * length + MAX_RANGE_M) * (length * length)
            far_albedo = load(images.ir, at) * (far * far) * (1 / (IR_SCALE * WHITE_AMPLITUDE))
            far_height = height + MAX_RANGE_M / length * rise
            may_be_alias = (far_albedo < rules.REFLECTOR_ALBEDO) & (far_height > 0.0)
            if view.has_floor and anywhere(may_be_alias):
                is_unsupported = look_up_words(ground.support, cell) < layout.NEAR_SUPPORT
                mark = where(may_be_alias & is_unsupported, 0.0, mark)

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
def _unlit_reach(
    view: Any, ground: Ground, sector: Vec, rise: Vec, run: Vec, length: Vec, to_floor: Vec
) -> Vec:
    farthest = minimum(look_up_words(ground.background, sector), rules.UNLIT_RANGE_M)
    is_above_obstacles = rise > look_up_words(ground.obstacle_top, sector) * run
    reach = where(is_above_obstacles, minimum(to_floor, farthest), np.nan)
    reach = where(to_floor <= look_up_words(ground.floor_reach, sector), to_floor, reach)
    sine, spread = rise / length, view.height * length * length
    floor_amplitude = -view.floor_albedo * WHITE_AMPLITUDE * sine * sine * sine / (spread * spread)
    return where(floor_amplitude > rules.BRIGHT_SIGMAS * view.noise, np.nan, reach)


@inline
def _mark_edges(edge: Vec, to_floor: Vec, x: int, work: NDArray) -> None:
    height, mark = get(work, _HEIGHT, x), get(work, _IS_MARKED, x)
    last = rules.EDGE_RAYS_RATIO * edge + rules.EDGE_RAYS_MARGIN_M
    is_edge = (to_floor > edge) & (to_floor < last) & (mark < 1.0)
    is_edge = is_edge & (maximum(height, 0.0) < rules.EDGE_HEIGHT_MARGIN_M)
    distance = edge + minimum(to_floor - edge, rules.EDGE_STRIP_M)
    put(work, _DISTANCE, x, where(is_edge, distance, get(work, _DISTANCE, x)))
    put(work, _HEIGHT, x, where(is_edge, 0.0, height))
    put(work, _IS_MARKED, x, where(is_edge, 1.0, mark))


@stage
def _classify_gaps(images: Images, view: Any, ground: Ground, y: int, work: NDArray) -> None:
    """The rays that have no light, or that pass an edge."""
    for x in range(0, WIDTH, LANES):
        at, rise, run = y * WIDTH + x, get(work, _RISE, x), get(work, _RUN, x)
        flags, sector = load_bytes(images.flags, at), get(work, _SECTOR, x)
        free, limit = get(work, _FREE_DEPTH, x), look_up_words(ground.clear_limit, sector)
        to_floor = where(rise < 0.0, -view.height / rise * run, np.inf)
        is_faint = _equals(flags, _WEAK) | _equals(flags, _ALIAS)
        is_unlit = is_faint & (maximum(load(images.trusted_depth, at), 0.0) <= 0.0)
        if anywhere(is_unlit):
            length = load(images.ray_length, at)
            reach = _unlit_reach(view, ground, sector, rise, run, length, to_floor)
            free = where(is_unlit, minimum(view.max_depth, reach / run), free)
            is_open = is_unlit & (absolute(rise) < rules.LEVEL_SLOPE * run)
            is_open = is_open & (reach >= rules.UNLIT_RANGE_M) & (limit > rules.UNLIT_RANGE_M)
            put(work, _SCAN_RANGE, x, where(is_open, np.inf, get(work, _SCAN_RANGE, x)))
        if anywhere(limit < to_floor):
            is_below = (get(work, _HEIGHT, x) < -rules.EDGE_HEIGHT_MARGIN_M) & (limit < to_floor)
            before_limit = minimum((limit - rules.EDGE_CLEARANCE_M) / run, free)
            free = where(is_below | is_faint, before_limit, free)
            _mark_edges(look_up_words(ground.edge, sector), to_floor, x, work)
        put(work, _FREE_DEPTH, x, free)


@stage
def _place_marks(images: Images, view: Any, y: int, is_odd_row: bool, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        at, height, distance = y * WIDTH + x, get(work, _HEIGHT, x), get(work, _DISTANCE, x)
        if view.has_floor:
            is_lower = _equals(get(work, _IS_ODD_COLUMN, x), 1.0 if is_odd_row else 0.0)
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
        work[_IS_ODD_COLUMN, PAD + x] = x // stride % 2
    for row, y in enumerate(range(0, HEIGHT, row_stride)):
        _level_rays(images, view, y, work)
        _classify_surfaces(images, view, ground, y, work)
        if view.has_floor:
            _classify_gaps(images, view, ground, y, work)
        # Unsigned indices spare Numba its test for negative ones.
        if len(marks):
            _place_marks(images, view, y, row % 2 == 1, work)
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
