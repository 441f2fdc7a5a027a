"""Follows the floor outwards along one sector of the view.

A floor is bent by multipath and may be a ramp, so heights are measured from the floor nearby and
not from its plane. Where a floor that is bright enough to see turns dark or falls, there is an
edge.

Each step depends on the one before, so this is a plain loop. The reference runs it in Python, and
`kernels.py` compiles the same functions.
"""

import math
from typing import Any

import numpy as np

from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import MAX_RANGE_M
from . import rules
from .layout import (
    MIN_DESCENT,
    RING_DISTANCES_M,
    RINGS,
    RINGS_PER_ROOT_M,
    SECTORS,
    Ground,
)

# The state of a walk. It starts as zeros.
WALK = np.dtype(
    [
        ("start", float),  # the distance at which the floor's plane comes into view
        ("reach", float),  # the distance of the last floor sample
        ("level", float),  # that sample's height above the plane
        ("slope", float),
        ("rings_done", int),  # how many rings have their obstacle threshold
        # The samples since the last floor sample: all, and those of each kind.
        ("gap", int),
        ("dark", int),  # where the floor would usually be seen
        ("surely_dark", int),  # where it would always be seen
        ("low", int),
        ("is_on_top", bool),  # of the first obstacle
        ("top_height", float),
    ]
)


def ring_of(distance: float) -> int:
    return min(int(RINGS_PER_ROOT_M * math.sqrt(distance)), RINGS - 1)


def ramp_slope(slope: float, view: Any) -> float:
    """The slope with which the floor is expected to go on."""
    return min(slope, view.max_gradient) if slope > rules.MIN_RAMP_SLOPE else 0.0


def without_dip(level: float) -> float:
    return level + min(max(-rules.IGNORED_DIP_SHARE * level, 0.0), rules.MAX_IGNORED_DIP_M)


def set_thresholds(walk: Any, thresholds: Any, end: int, slope: float, view: Any) -> None:
    """Give the rings up to `end` their obstacle threshold, from the last floor sample."""
    base = np.float32(without_dip(walk.level) + view.max_step)
    growth = np.float32(rules.THRESHOLD_GROWTH_M_PER_M)
    ramp, reach = np.float32(slope), np.float32(walk.reach)
    for ring in range(np.uint64(walk.rings_done), np.uint64(end)):
        distance = RING_DISTANCES_M[ring]
        unseen = max(distance - reach, np.float32(0))
        thresholds[ring] = base + growth * distance + ramp * unseen
    walk.rings_done = max(walk.rings_done, end)


def follow_floor(walk: Any, distance: float, climb: float, above: float, view: Any) -> None:
    """Move the local floor towards a sample that is `above` it after the expected `climb`."""
    step = rules.FIRST_SAMPLE_STEP_M
    if walk.reach:
        step = max(distance - max(walk.reach, walk.start), 0.0)
    most = view.max_gradient * step
    change = min(climb + min(max(above, -most), most), view.max_gradient * step)
    walk.level += change
    if walk.reach:
        walk.slope += (change - walk.slope * step) / max(step, rules.SLOPE_WINDOW_M)
    walk.reach = max(walk.reach, distance)
    walk.is_on_top = False
    walk.gap = walk.dark = walk.surely_dark = walk.low = 0


def follow_top(walk: Any, sample: Any, height: float, sector: int, ground: Ground) -> None:
    """Follow the first obstacle up its front, and then along its top while that is flat."""
    distance = sample.depth * sample.run
    if ground.front[sector] == np.inf:
        if sample.is_trusted:
            ground.front[sector] = ground.top_end[sector] = distance
            walk.top_height, walk.is_on_top = height, True
    elif walk.is_on_top:
        is_flat = abs(height - walk.top_height) < rules.TOP_TOLERANCE_M
        is_flat = is_flat and walk.top_height > rules.MIN_TOP_HEIGHT_M
        if distance < ground.front[sector] + rules.FRONT_DEPTH_M:
            walk.top_height = height
        elif is_flat and distance < ground.top_end[sector] + rules.MAX_TOP_STEP_M:
            ground.top_end[sector] = max(ground.top_end[sector], distance)
        else:
            walk.is_on_top = False


def note_obstacle(sample: Any, view: Any, sector: int, ground: Ground) -> None:
    depth, length, distance = sample.depth, sample.ray_length, sample.depth * sample.run
    if sample.signal > rules.BRIGHT_SIGMAS * view.noise:
        ground.skyline[sector] = max(ground.skyline[sector], sample.rise / sample.run)
    else:
        ground.background[sector] = min(ground.background[sector], distance)
    # One wrap farther, this point would lie below the floor. It is therefore no alias.
    if view.height + (depth + MAX_RANGE_M / length) * sample.rise < 0:
        amplitude_at_1m = sample.signal * (depth * length * length * length) ** 2
        if amplitude_at_1m < rules.BLACK_ALBEDO * WHITE_AMPLITUDE:
            ground.clear_limit[sector] = min(ground.clear_limit[sector], distance)


def note_gap(walk: Any, sample: Any, above: float, view: Any, sector: int, ground: Ground) -> None:
    """Count a sample that shows neither floor nor an obstacle, just after the last floor."""
    expected, bright = view.floor_albedo * sample.white_floor, rules.BRIGHT_SIGMAS * view.noise
    is_unlit = sample.is_faint and not sample.is_trusted
    is_dark = is_unlit and sample.signal < rules.DARK_SHARE * expected
    is_dimmer = max(sample.signal, bright) < rules.LOWER_FLOOR_SHARE * expected
    has_depth = sample.is_trusted or (sample.is_plausible and is_dimmer and not is_dark)
    walk.gap += 1
    walk.dark += is_dark and expected > rules.VISIBLE_SIGMAS * view.noise
    walk.surely_dark += is_dark and expected > bright
    walk.low += has_depth and above <= -view.max_drop and expected > view.noise

    distance = walk.reach or walk.start
    if walk.dark + walk.low >= rules.LIMIT_SAMPLES:
        ground.clear_limit[sector] = min(ground.clear_limit[sector], distance)
    if walk.surely_dark + walk.low >= rules.EDGE_SAMPLES:
        ground.edge[sector] = min(ground.edge[sector], distance)


def walk_sector(samples: Any, walk: Any, view: Any, sector: int, ground: Ground) -> None:
    """Fill in one sector of `ground`. `samples` are `SAMPLE` records, the steepest first."""
    thresholds = ground.obstacle_threshold[sector]
    if len(samples):
        walk.start = view.height / max(samples[0].descent, MIN_DESCENT)
    for sample in samples:
        distance = sample.depth * sample.run
        climb = ramp_slope(walk.slope, view) * max(distance - walk.reach, 0.0)
        above = view.height + sample.depth * sample.rise - walk.level - climb
        tolerance = (
            rules.FLOOR_TOLERANCE_SHARE * view.max_step + rules.FLOOR_TOLERANCE_M_PER_M * distance
        )
        is_raised = above + walk.level - without_dip(walk.level) >= tolerance
        has_depth = sample.is_trusted or sample.is_plausible

        if has_depth and is_raised:
            follow_top(walk, sample, view.height + sample.depth * sample.rise, sector, ground)

        if has_depth and above > -view.max_drop and not is_raised:
            follow_floor(walk, distance, climb, above, view)
            if ring_of(walk.reach) >= walk.rings_done:
                set_thresholds(walk, thresholds, ring_of(walk.reach) + 1, 0.0, view)
        elif sample.is_trusted and is_raised:
            walk.gap = rules.GAP_SAMPLES
            note_obstacle(sample, view, sector, ground)
        elif walk.gap < rules.GAP_SAMPLES:
            note_gap(walk, sample, above, view, sector, ground)
    set_thresholds(walk, thresholds, RINGS, ramp_slope(walk.slope, view), view)
    ground.floor_reach[sector] = walk.reach


def sector_direction(sector: int) -> tuple[np.float32, np.float32]:
    """The forward and left components of the unit vector through a sector's middle."""
    left = (sector + 0.5) * (2 / SECTORS) - 1
    length = math.hypot(left, 1 - abs(left))
    return np.float32((1 - abs(left)) / length), np.float32(left / length)


def share_thresholds(ground: Ground, sample_counts: Any) -> None:
    """A sector that sees no floor, or only clips the view, may miss the foot of a ramp.

    Its thresholds are raised to those of its neighbour on the side of the view's middle.
    """
    thresholds, middle = ground.obstacle_threshold, SECTORS // 2
    most = max(sample_counts[middle - 1], sample_counts[middle])
    for offset in range(1, middle):
        for sector, inwards in ((middle + offset, -1), (middle - 1 - offset, 1)):
            most = max(most, sample_counts[sector])
            is_clipped = sample_counts[sector] < rules.FULL_SECTOR_SHARE * most
            if is_clipped or not ground.floor_reach[sector]:
                for ring in range(RINGS):
                    inner = thresholds[sector + inwards, ring]
                    thresholds[sector, ring] = max(thresholds[sector, ring], inner)
