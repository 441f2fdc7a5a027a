"""What each ray says to a costmap and to a laser scan.

A voxel layer clears whatever a ray passes, and the rays that skim a low thing pass through its
voxel just as it leaves the view. So half the marks of a low thing stand on the floor, in a voxel
that only rays to that very floor reach. The other half stand high enough for a layer that ignores
low points. A taller thing's top is also marked one voxel lower.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import HEIGHT, IR_SCALE, MAX_RANGE_M, WIDTH
from ..simd.compiler import LANES, inline, kernel, stage
from ..simd.maths import signed_turns
from ..simd.rows import PAD, get, put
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
from .ground import PLAIN
from .layout import (
    BACKDROP,
    EDGE,
    LIMIT,
    RINGS,
    RINGS_A_ROOT_M,
    SCAN_BEAMS,
    SCAN_STEP,
    SECTORS,
    SEEN,
    SKYLINE,
    Ground,
    Images,
)

_RAISED_M, _SINK_M, _FOOTED_WITHIN_M = 0.27, 0.13, 4.5
# Nav2 stops each ray two cells short, so rays to the floor go on by as much.
_OVERSHOOT_M = 0.1
# Where nothing at all is seen, any but a black thing would show up to here.
_OPEN_M = 9.0
# A reflector beyond the common wrap may have this albedo. Things that dim must stand on the floor.
_REFLECTOR_ALBEDO = 12.0
# Multipath adds one wrap of 16 MHz to ragged patches, so that far off only solid ones count.
_FAR_M, _SOLID_CONFIDENCE = MAX_RANGE_M / 2, 0.9
_LOW_M, _LOW_CONFIDENCE = 0.1, 0.92
_WEAK, _SATURATED, _ALIAS = map(float, (Flag.WEAK, Flag.SATURATED, Flag.ALIAS))
_PLANE = HEIGHT * WIDTH
# The planes of the working row.
_RISE, _RUN, _SECTOR, _DISTANCE, _HEIGHT, _FREE, _MARK, _BEAM, _RANGE, _ODD = range(10)
WORK_PLANES, _MARK_XYZ = 13, 10


@inline
def _along(axis: NDArray, x: Vec, y: Vec) -> Vec:
    return axis[0] * x + axis[1] * y + axis[2]


@inline
def _fact(ground: Ground, fact: int, sector: Vec) -> Vec:
    return look_up_words(ground.facts, sector + fact * SECTORS)


@inline
def _agrees(images: Images, z: Vec, at: int) -> Vec:
    return where(absolute(load(images.sure, at) - z) < 0.06 + 0.025 * z, 1.0, 0.0)


@inline
def _is_solid(images: Images, z: Vec, y: int, x: int) -> Vec:
    """1 where neighbours bear a point out: two of four nearby, and far off all of them."""
    at, left, right = y * WIDTH + x, -2 if x else 0, 2 if x + LANES < WIDTH else 0
    up, down = -WIDTH * min(y, 3), WIDTH * min(HEIGHT - 1 - y, 3)
    votes = _agrees(images, z, at + left) + _agrees(images, z, at + right)
    votes += _agrees(images, z, at + up) + _agrees(images, z, at + down)
    far_off = where((votes > 3.0) & (load(images.confidence, at) > _SOLID_CONFIDENCE), 1.0, 0.0)
    near = z * load(images.rays, 2 * _PLANE + at) < _FAR_M
    return where(near, where(votes > 1.0, 1.0, 0.0), far_off)


@stage
def _judge_seen(images: Images, v: Any, ground: Ground, y: int, work: NDArray) -> None:
    """Marks as 1, and the depth to which each ray with a sure depth is free."""
    for x in range(0, WIDTH, LANES):
        at = y * WIDTH + x
        ray_x, ray_y = load(images.rays, at), load(images.rays, _PLANE + at)
        ahead, aside = _along(v.forward, ray_x, ray_y), _along(v.left, ray_x, ray_y)
        share = aside / (maximum(ahead, 1e-3) + absolute(aside))
        put(work, _RISE, x, _along(v.up, ray_x, ray_y))
        put(work, _RUN, x, sqrt(ahead * ahead + aside * aside))
        put(
            work,
            _SECTOR,
            x,
            floor(minimum(maximum((share + 1.0) * (SECTORS / 2), 0.0), SECTORS - 1)),
        )
        put(work, _BEAM, x, signed_turns(ahead, aside) * (2 * math.pi / SCAN_STEP) + SCAN_BEAMS / 2)
    for x in range(0, WIDTH, LANES):
        at, rise = y * WIDTH + x, get(work, _RISE, x)
        z, length = load(images.sure, at), load(images.rays, 2 * _PLANE + at)
        distance, height = z * get(work, _RUN, x), v.height + z * rise
        ring = floor(minimum(sqrt(maximum(distance, 0.0)) * RINGS_A_ROOT_M, RINGS - 1))
        cell = get(work, _SECTOR, x) * RINGS + ring
        lid, flag = look_up_words(ground.lids, cell), load_bytes(images.flags, at)
        is_raised = (height > lid) & (z <= v.max_depth)
        mark = splat(0.0)
        if anywhere(is_raised):
            mark = where(is_raised, _is_solid(images, z, y, x), 0.0)
            # A glossy floor errs by little, and faintly, so a low mark must be very sure.
            is_unsure = load(images.confidence, at) < _LOW_CONFIDENCE
            mark = where(is_unsure & (height < lid + _LOW_M), 0.0, mark)
            beyond = (z * length + MAX_RANGE_M) * (length * length)
            albedo = load(images.ir, at) * (beyond * beyond) * (1 / (IR_SCALE * WHITE_AMPLITUDE))
            may_alias = (albedo < _REFLECTOR_ALBEDO) & (height + MAX_RANGE_M / length * rise > 0.0)
            if v.has_floor and anywhere(may_alias):
                mark = where(may_alias & (look_up_words(ground.standing, cell) < 1.0), 0.0, mark)
        # A point beneath the floor is a mirror image, or down a drop.
        on_floor = where(height > lid - 0.15, z + _OVERSHOOT_M / length, -v.height / rise)
        free = minimum(v.max_depth, where(height <= lid, on_floor, z))
        put(work, _FREE, x, where(absolute(flag - _SATURATED) > 0.5, free, np.nan))
        put(work, _MARK, x, mark)
        put(work, _DISTANCE, x, distance)
        put(work, _HEIGHT, x, height)
        in_band = (height > v.low) & (height < v.high)
        passes = where(in_band & (z > v.max_depth), np.inf, np.nan)
        put(work, _RANGE, x, where(in_band & (mark > 0.0), distance, passes))


@stage
def _judge_unseen(images: Images, v: Any, ground: Ground, y: int, work: NDArray) -> None:
    """Rays without light are free only where nothing black can stand. Edges become marks."""
    for x in range(0, WIDTH, LANES):
        at, rise, run = y * WIDTH + x, get(work, _RISE, x), get(work, _RUN, x)
        flag, sector = load_bytes(images.flags, at), get(work, _SECTOR, x)
        z, free = load(images.sure, at), get(work, _FREE, x)
        to_floor = where(rise < 0.0, -v.height / rise * run, np.inf)
        is_faint = (absolute(flag - _WEAK) < 0.5) | (absolute(flag - _ALIAS) < 0.5)
        is_dim = is_faint & (maximum(z, 0.0) <= 0.0)
        if anywhere(is_dim):
            backdrop = minimum(_fact(ground, BACKDROP, sector), _OPEN_M)
            is_open = rise > _fact(ground, SKYLINE, sector) * run
            reach = where(is_open, minimum(to_floor, backdrop), np.nan)
            reach = where(to_floor <= _fact(ground, SEEN, sector), to_floor, reach)
            length = load(images.rays, 2 * _PLANE + at)
            sine, spread = rise / length, v.height * length * length
            lit = -v.albedo * WHITE_AMPLITUDE * sine * sine * sine / (spread * spread)
            reach = where(lit > PLAIN * v.noise, np.nan, reach)  # the floor there would show
            free = where(is_dim, minimum(v.max_depth, reach / run), free)
            is_level = (absolute(rise) < 0.02 * run) & (reach >= _OPEN_M)
            is_clear = is_dim & is_level & (_fact(ground, LIMIT, sector) > _OPEN_M)
            put(work, _RANGE, x, where(is_clear, np.inf, get(work, _RANGE, x)))
        limit = _fact(ground, LIMIT, sector)
        if anywhere(limit < to_floor):
            # What a faint pixel shows past a dark edge may be the lens's scatter.
            is_below = (get(work, _HEIGHT, x) < -0.05) & (limit < to_floor)
            free = where(is_below | is_faint, minimum((limit - 0.05) / run, free), free)
            edge = _fact(ground, EDGE, sector)
            is_past = (
                (to_floor > edge) & (to_floor < 1.5 * edge + 0.1) & (get(work, _MARK, x) < 0.5)
            )
            is_past = is_past & (maximum(get(work, _HEIGHT, x), 0.0) < 0.05)
            place = edge + minimum(to_floor - edge, 0.06)
            put(work, _DISTANCE, x, where(is_past, place, get(work, _DISTANCE, x)))
            put(work, _HEIGHT, x, where(is_past, 0.0, get(work, _HEIGHT, x)))
            put(work, _MARK, x, where(is_past, 1.0, get(work, _MARK, x)))
        put(work, _FREE, x, free)


@stage
def _place_marks(images: Images, v: Any, y: int, parity: int, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        at, rise, height = y * WIDTH + x, get(work, _RISE, x), get(work, _HEIGHT, x)
        distance = get(work, _DISTANCE, x)
        if v.has_floor:
            is_odd = get(work, _ODD, x) if parity else 1.0 - get(work, _ODD, x)
            sunk = where(height < v.height, height - _SINK_M, height)
            lower = where(height > _RAISED_M, sunk, where(distance < _FOOTED_WITHIN_M, 0.0, height))
            height = where(is_odd > 0.0, lower, maximum(height, _RAISED_M))
        z = where(get(work, _MARK, x) > 0.0, distance / get(work, _RUN, x), np.nan)
        lift = height - v.height - z * rise
        put(work, _MARK_XYZ, x, z * load(images.rays, at) + lift * v.up[0])
        put(work, _MARK_XYZ + 1, x, z * load(images.rays, _PLANE + at) + lift * v.up[1])
        put(work, _MARK_XYZ + 2, x, z + lift * v.up[2])


@kernel
def judge_rays(
    images: Images,
    view: NDArray,
    ground: Ground,
    strides: tuple[int, int],
    work: NDArray,
    marks: NDArray,
    ends: NDArray,
    scan: NDArray,
) -> None:
    """Fills those of the two clouds and the scan that are not empty. `scan` starts as NaN."""
    v, columns = view[0], -(-WIDTH // strides[1])
    for x in range(WIDTH):
        work[_ODD, PAD + x] = x // strides[1] % 2
    for row in range(-(-HEIGHT // strides[0])):
        y = row * strides[0]
        _judge_seen(images, v, ground, y, work)
        if v.has_floor:
            _judge_unseen(images, v, ground, y, work)
        if len(marks):
            _place_marks(images, v, y, row % 2, work)
            line = marks[row]
            for column in range(columns):
                for axis in range(3):
                    line[column, axis] = work[
                        _MARK_XYZ + axis, np.uint64(PAD + column * strides[1])
                    ]
        if len(ends):
            line = ends[row]
            for column in range(columns):
                at, z = (
                    np.uint64(y * WIDTH + column * strides[1]),
                    work[_FREE, np.uint64(PAD + column * strides[1])],
                )
                line[column, 0], line[column, 2] = images.rays[at] * z, z
                line[column, 1] = images.rays[at + np.uint64(_PLANE)] * z
        for x in range(PAD, PAD + WIDTH * (len(scan) > 0)):
            beam, distance = work[_BEAM, np.uint64(x)], work[_RANGE, np.uint64(x)]
            if distance > 0 and 0 <= beam < SCAN_BEAMS and not scan[np.uint32(beam)] <= distance:
                scan[np.uint32(beam)] = distance
