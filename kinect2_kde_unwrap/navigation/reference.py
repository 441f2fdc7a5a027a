"""Navigation without Numba. `kernels.py` has the same public functions, compiled.

`views` is an array of one `VIEW` record. A pixel's ray is (x, y, 1) in the optical frame, so a
point is its ray times its depth.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import trusted_depth
from ..method.flags import Flag
from ..method.neighbours import flat_neighbours
from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import HEIGHT, IR_SCALE, MAX_RANGE_M, WIDTH
from . import layout, rules
from .layout import RINGS, SAMPLE, SCAN_BEAMS, SECTORS, Ground, Images, Outputs
from .saturation import fill_runs
from .walk import WALK, sector_direction, share_thresholds, walk_sector


def _as_object(record: np.void) -> Any:
    """Gives a record's fields the attribute syntax that Numba has for them."""
    return SimpleNamespace(**dict(zip(record.dtype.names or (), record.item(), strict=True)))


def find_trusted_depth(images: Images) -> None:
    measured = images.best_depth, images.confidence, images.flags
    images.trusted_depth[:] = trusted_depth(*measured)


def fill_saturated(images: Images, views: NDArray) -> None:
    fill_runs(images, _as_object(views[0]))


def _white_floor_amplitude(rise: NDArray, ray_length: NDArray, view: Any) -> NDArray:
    """By Lambert's law, the inverse square of the range, and the fall of the illumination."""
    sine = np.maximum(-rise, 0) / ray_length
    return WHITE_AMPLITUDE * sine**3 / (view.height * ray_length**2) ** 2


def _sample_sector(images: Images, view: Any, sector: int) -> NDArray:
    forward, left = sector_direction(sector)
    x, y, z = (forward * view.forward + left * view.left - layout.DESCENTS[:, None] * view.up).T
    column = np.floor(x / z * view.fx + view.cx + 0.5)
    row = np.floor(y / z * view.fy + view.cy + 0.5)
    is_inside = (z >= layout.MIN_VIEW_Z) & (column >= 0) & (column < WIDTH)
    is_inside &= (row >= 0) & (row < HEIGHT)
    pixels = images.rectify_source[np.where(is_inside, row * WIDTH + column, 0).astype(int)]
    is_inside &= (pixels >= 0) & (images.flags[pixels] != Flag.NO_MEASUREMENT)
    pixels = pixels[is_inside]

    samples = np.zeros(len(pixels), SAMPLE)
    length, trusted = images.ray_length[pixels], images.trusted_depth[pixels]
    rise = view.up[0] * images.ray_x[pixels] + view.up[1] * images.ray_y[pixels] + view.up[2]
    noise_power = (rules.NOISE_AMPLITUDE_SIGMAS * view.noise) ** 2
    samples["descent"], samples["pixel"] = layout.DESCENTS[is_inside], pixels
    samples["depth"] = np.where(trusted > 0, trusted, images.best_depth[pixels])
    samples["ray_length"], samples["rise"] = length, rise
    samples["run"] = np.sqrt(np.maximum(length**2 - rise**2, layout.MIN_SQUARED_RUN))
    samples["white_floor"] = _white_floor_amplitude(rise, length, view)
    samples["signal"] = np.sqrt(np.maximum((images.ir[pixels] / IR_SCALE) ** 2 - noise_power, 0))
    samples["is_trusted"] = trusted > 0
    samples["is_plausible"] = images.confidence[pixels] > rules.PLAUSIBLE_CONFIDENCE
    samples["is_faint"] = images.flags[pixels] & int(Flag.WEAK | Flag.ALIAS)
    return samples


@np.errstate(divide="ignore", invalid="ignore")
def walk_sectors(images: Images, views: NDArray, ground: Ground) -> None:
    view, counts = _as_object(views[0]), []
    for sector in range(SECTORS):
        samples = [_as_object(sample) for sample in _sample_sector(images, view, sector)]
        walk_sector(samples, _as_object(np.zeros(1, WALK)[0]), view, sector, ground)
        counts.append(len(samples))
    share_thresholds(ground, counts)


class _Rays(NamedTuple):
    """Each pixel's ray and point in the level frame, as flat arrays. NaN without a depth."""

    rise: NDArray  # the ray's component along `up`
    run: NDArray  # its length along the floor
    to_floor: NDArray  # the distance at which it hits the floor's plane; infinite if it rises
    sector: NDArray
    beam: NDArray
    distance: NDArray
    height: NDArray
    ring: NDArray


def _level_rays(images: Images, view: Any) -> _Rays:
    forward, left, rise = (
        axis[0] * images.ray_x + axis[1] * images.ray_y + axis[2]
        for axis in (view.forward, view.left, view.up)
    )
    run = np.hypot(forward, left)
    to_floor = np.where(rise < 0, -view.height / rise * run, np.inf)
    side = left / (np.maximum(forward, layout.MIN_FORWARD) + np.abs(left))
    sector = np.nan_to_num((side + 1) * (SECTORS / 2)).clip(0, SECTORS - 1).astype(int)
    beam = np.floor(np.arctan2(left, forward) / layout.SCAN_STEP + SCAN_BEAMS / 2)
    distance, height = images.trusted_depth * run, view.height + images.trusted_depth * rise
    ring = np.nan_to_num(np.sqrt(distance) * layout.RINGS_PER_ROOT_M).clip(0, RINGS - 1).astype(int)
    return _Rays(rise, run, to_floor, sector, beam, distance, height, ring)


def _neighbours(values: NDArray, rows: int, columns: int) -> NDArray:
    """Each pixel's values above, below, left and right of it, along a new first axis."""
    image, steps = (
        values.reshape(HEIGHT, WIDTH),
        ((-rows, 0), (rows, 0), (0, -columns), (0, columns)),
    )
    return np.array([flat_neighbours(image, *step).ravel() for step in steps])


def _is_faint(images: Images) -> NDArray:
    return (images.flags == Flag.WEAK) | (images.flags == Flag.ALIAS)


def _has_neighbours(images: Images) -> NDArray:
    depth = images.trusted_depth
    neighbours = _neighbours(depth, rules.NEIGHBOUR_ROWS, rules.NEIGHBOUR_COLUMNS)
    tolerance = rules.NEIGHBOUR_TOLERANCE_M + rules.NEIGHBOUR_TOLERANCE_M_PER_M * depth
    return (np.abs(neighbours - depth) < tolerance).sum(axis=0) >= rules.MIN_NEIGHBOURS


def _may_be_alias(images: Images, rays: _Rays) -> NDArray:
    length = images.ray_length
    far_range = images.trusted_depth * length + MAX_RANGE_M
    far_albedo = images.ir / IR_SCALE * (far_range * length**2) ** 2 / WHITE_AMPLITUDE
    far_height = rays.height + MAX_RANGE_M / length * rays.rise
    around = _neighbours(_is_faint(images), rules.ISOLATION_PIXELS, rules.ISOLATION_PIXELS)
    is_isolated = around.sum(axis=0) >= rules.MIN_FAINT_AROUND
    return (far_albedo < rules.REFLECTOR_ALBEDO) & (far_height > 0) & is_isolated


def _find_obstacles(images: Images, rays: _Rays, view: Any, ground: Ground) -> NDArray:
    threshold = ground.obstacle_threshold[rays.sector, rays.ring]
    is_obstacle = (rays.height > threshold) & (images.trusted_depth <= view.max_depth)
    is_obstacle &= _has_neighbours(images)
    is_low = rays.height < threshold + rules.LOW_OBSTACLE_M
    is_dim = images.ir < rules.BRIGHT_SIGMAS * IR_SCALE * view.noise
    is_obstacle &= ~(is_low & (is_dim | (images.confidence < rules.LOW_OBSTACLE_CONFIDENCE)))
    if view.has_floor:
        is_obstacle &= ~_may_be_alias(images, rays)
    return is_obstacle


def _free_to_surface(images: Images, rays: _Rays, view: Any, ground: Ground) -> NDArray:
    """The depth to which each ray with a trusted depth is free; NaN for the others."""
    depth, threshold = images.trusted_depth, ground.obstacle_threshold[rays.sector, rays.ring]
    free = np.where(rays.height <= threshold, depth + rules.OVERSHOOT_M / images.ray_length, depth)
    free = np.where(rays.height <= threshold - rules.BELOW_FLOOR_M, -view.height / rays.rise, free)
    return np.where(images.flags == Flag.SATURATED, np.nan, np.minimum(free, view.max_depth))


def _unlit_reach(images: Images, rays: _Rays, view: Any, ground: Ground) -> NDArray:
    """The distance to which each ray is free if it has no light; NaN if a black object may hide."""
    farthest = ground.background[rays.sector]
    is_above_obstacles = rays.rise > ground.skyline[rays.sector] * rays.run
    reach = np.where(is_above_obstacles, np.minimum(rays.to_floor, farthest), np.nan)
    reach = np.where(rays.to_floor <= ground.floor_reach[rays.sector], rays.to_floor, reach)
    # The illumination falls with the fourth power of a ray's length, so the range with its square.
    reach = np.minimum(reach, view.unlit_range / images.ray_length**3 * rays.run)
    is_plausible = images.confidence > rules.PLAUSIBLE_CONFIDENCE
    reach = np.where(is_plausible, np.minimum(reach, images.best_depth * rays.run), reach)
    floor_amplitude = view.floor_albedo * _white_floor_amplitude(rays.rise, images.ray_length, view)
    return np.where(floor_amplitude > rules.BRIGHT_SIGMAS * view.noise, np.nan, reach)


def _is_on_edge(rays: _Rays, ground: Ground) -> NDArray:
    edge = ground.edge[rays.sector]
    is_beyond = rays.to_floor > edge
    is_beyond &= rays.to_floor < rules.EDGE_RAYS_RATIO * edge + rules.EDGE_RAYS_MARGIN_M
    return is_beyond & ~(rays.height >= rules.EDGE_HEIGHT_MARGIN_M)


def _spread_over_top(rays: _Rays, ground: Ground, row: NDArray, column: NDArray) -> NDArray:
    """The distance of each mark. `row` and `column` count the cloud's points."""
    front, end = ground.front[rays.sector], ground.top_end[rays.sector]
    share = ((column // 4 + row) % rules.TOP_MARK_POSITIONS + 1) / rules.TOP_MARK_POSITIONS
    is_moved = (np.abs(rays.distance - front) < rules.FRONT_DEPTH_M) & (end > front)
    return np.where(is_moved & (column % 4 >= 2), front + share * (end - front), rays.distance)


def _height_for_voxels(distance: NDArray, height: NDArray, is_lower: NDArray, view: Any) -> NDArray:
    lowered = np.where(height < view.height, height - rules.LOWERED_BY_M, height)
    grounded = np.where(distance < rules.GROUNDED_WITHIN_M, 0, height)
    lower = np.where(height > rules.RAISED_MARK_M, lowered, grounded)
    return np.where(is_lower, lower, np.maximum(height, rules.RAISED_MARK_M))


@np.errstate(divide="ignore", invalid="ignore")
def classify_rays(
    images: Images, views: NDArray, ground: Ground, strides: tuple[int, int], outputs: Outputs
) -> None:
    """Fill the wanted outputs. The scan must hold NaN before."""
    view = _as_object(views[0])
    rays = _level_rays(images, view)
    distance, height = rays.distance, rays.height
    is_marked = _find_obstacles(images, rays, view, ground)
    free = _free_to_surface(images, rays, view, ground)
    is_in_band = (height > view.scan_min_height) & (height < view.scan_max_height)
    ranges = np.where(is_in_band & (images.trusted_depth > view.max_depth), np.inf, np.nan)
    ranges = np.where(is_in_band & is_marked, distance, ranges)
    row, column = np.divmod(np.arange(HEIGHT * WIDTH), WIDTH)

    if view.has_floor:
        is_faint = _is_faint(images)
        is_unlit = is_faint & np.isnan(images.trusted_depth)
        reach, limit = _unlit_reach(images, rays, view, ground), ground.clear_limit[rays.sector]
        free = np.where(is_unlit, np.minimum(reach / rays.run, view.max_depth), free)
        is_level = np.abs(rays.rise) < rules.LEVEL_SLOPE * rays.run
        is_open = (view.unlit_range >= min(rules.MIN_OPEN_RANGE_M, view.max_depth)) & (
            limit > reach
        )
        is_open &= ~(images.confidence > rules.PLAUSIBLE_CONFIDENCE)
        is_open &= ground.background[rays.sector] > reach
        ranges = np.where(is_unlit & is_level & is_open, np.inf, ranges)

        # What a faint pixel shows beyond a dark edge may be light that the lens has scattered.
        is_limited = (is_faint | (height < -rules.EDGE_HEIGHT_MARGIN_M)) & (rays.to_floor > limit)
        before_limit = np.minimum((limit - rules.EDGE_CLEARANCE_M) / rays.run, free)
        free = np.where(is_limited, before_limit, free)

        cloud_row, cloud_column = row // strides[0], column // strides[1]
        distance = _spread_over_top(rays, ground, cloud_row, cloud_column)
        is_edge, edge = _is_on_edge(rays, ground) & ~is_marked, ground.edge[rays.sector]
        is_edge &= images.flags != Flag.NO_MEASUREMENT
        distance = np.where(is_edge, np.minimum(rays.to_floor, edge + rules.EDGE_STRIP_M), distance)
        is_marked |= is_edge
        is_lower = (cloud_row + cloud_column) % 2 == 0
        height = _height_for_voxels(distance, np.where(is_edge, 0, height), is_lower, view)

    directions = np.stack([images.ray_x, images.ray_y, np.ones_like(free)], axis=-1)
    depth = np.where(is_marked, distance / rays.run, np.nan)
    lift = height - view.height - depth * rays.rise
    marks = directions * depth[:, None] + lift[:, None] * view.up
    ends = directions * free[:, None]
    for cloud, points in ((outputs.obstacle_points, marks), (outputs.free_points, ends)):
        if len(cloud):
            cloud[...] = points.reshape(HEIGHT, WIDTH, 3)[:: strides[0], :: strides[1]]
    if len(outputs.scan):
        is_used = (row % strides[0] == 0) & (rays.beam >= 0) & (rays.beam < SCAN_BEAMS)
        np.fmin.at(outputs.scan, rays.beam[is_used].astype(int), ranges[is_used])
