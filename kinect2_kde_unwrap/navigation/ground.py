"""Walks outwards along each sector of the view, and follows the floor as far as it is seen.

A floor bows with multipath, and may be a ramp, so heights count from the floor nearby and not from
its plane. Where a floor that is bright enough to see turns dark or falls away, there is an edge.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import HEIGHT, IR_SCALE, MAX_RANGE_M, WIDTH
from ..simd.compiler import inline, kernel, stage
from .layout import (
    BACKDROP,
    EDGE,
    LIMIT,
    RINGS,
    RINGS_A_ROOT_M,
    SECTORS,
    SEEN,
    SKYLINE,
    Ground,
    Images,
)

# The tangents of the angles below the horizon that a walk samples, about two pixels apart.
_DESCENTS = np.tan(np.radians(np.arange(85, -14, -0.3))).astype(np.float32)
# A floor may rise or fall by this slope, over a step of at most this length.
_SLOPE, _LONGEST_STEP_M = 0.2, 0.15
_LEAST_RAMP, _SLOPE_OVER_M = 0.045, 0.7
# Where no floor has been seen, its height is uncertain by this slope.
_UNSEEN_SLOPE = 0.012
_DROP_M, _FARTHEST_EDGE_M, _TALLEST_M, _DIP_M = 0.095, 4.2, 2.0, 0.07
# A thing this dark gives no light where it is seen at a slant, as its top is.
_BLACK_ALBEDO = 0.05
# Over the noise: the amplitude of noise alone, of a floor that shows, and of one
# that cannot be missed.
_NOISE_ALONE, _SHOWS, PLAIN = 1.64, 2.2, 3.5
# Of the first samples past the floor, so many must be dark or deep.
_GAP_SAMPLES, _GAP_VOTES = 6, 4
_WEAK = int(Flag.WEAK)


@inline
def ring_of(distance: float) -> int:
    return min(int(RINGS_A_ROOT_M * math.sqrt(distance)), RINGS - 1)


@inline
def _dot(axis: NDArray, x: float, y: float) -> float:
    return axis[0] * x + axis[1] * y + axis[2]


@inline
def _pixel(v: Any, sources: NDArray, ahead: float, aside: float, descent: float) -> int:
    z = ahead * v.forward[2] + aside * v.left[2] - descent * v.up[2]
    if z < 0.2:
        return -1
    x = (ahead * v.forward[0] + aside * v.left[0] - descent * v.up[0]) / z
    y = (ahead * v.forward[1] + aside * v.left[1] - descent * v.up[1]) / z
    column, row = x * v.lens[0] + v.lens[2] + 0.5, y * v.lens[1] + v.lens[3] + 0.5
    inside = 0 <= column < WIDTH and 0 <= row < HEIGHT
    return sources[np.uint64(int(row) * WIDTH + int(column))] if inside else -1


@inline
def _ramp(slope: float) -> float:
    """A floor that clearly rises is taken to go on rising."""
    return min(slope, _SLOPE) if slope > _LEAST_RAMP else 0.0


@inline
def _believed(level: float) -> float:
    """Multipath sinks a floor in patches, so a dip does not make an obstacle of what follows."""
    return level + min(max(-0.7 * level, 0.0), _DIP_M)


@inline
def _lay_lids(
    lids: NDArray, first: int, last: int, level: float, slope: float, seen: float
) -> None:
    for ring in range(first, last):
        distance = ((ring + 0.5) / RINGS_A_ROOT_M) ** 2
        lids[ring] = (
            _believed(level)
            + 0.02
            + 0.0065 * distance
            + (_UNSEEN_SLOPE + slope) * max(distance - seen, 0.0)
        )


@inline
def _note_standing(standing: NDArray, sector: int, distance: float) -> None:
    ring = ring_of(distance)
    if standing[sector, ring] < 2:
        for near in range(max(sector - 2, 0), min(sector + 3, SECTORS)):
            for around in range(max(ring - 2, 0), min(ring + 3, RINGS)):
                standing[near, around] = max(standing[near, around], 1)
        standing[sector, ring] = 2


@stage
def _walk(images: Images, sources: NDArray, v: Any, sector: int, ground: Ground) -> None:
    share = (sector + 0.5) * (2 / SECTORS) - 1
    length = math.hypot(share, 1 - abs(share))
    ahead, aside, plane = (1 - abs(share)) / length, share / length, HEIGHT * WIDTH
    lids, facts = ground.lids[sector], ground.facts
    level, slope, seen, albedo, laid = 0.0, 0.0, 0.0, v.albedo * 1.0, 0
    gap, dark, plain, deep, start = 0, 0, 0, 0, -1.0
    edge, limit, skyline, backdrop = np.inf, np.inf, -np.inf, np.inf
    for descent in _DESCENTS:
        at = _pixel(v, sources, ahead, aside, descent)
        if at < 0:
            continue
        i = np.uint64(at)
        x, y, length = images.rays[i], images.rays[plane + at], images.rays[2 * plane + at]
        rise = _dot(v.up, x, y)
        run = math.sqrt(max(length * length - rise * rise, 1e-6))
        is_sure = images.sure[i] > 0
        z = images.sure[i] if is_sure else images.guess[i]
        distance = z * run
        climb = _ramp(slope) * max(distance - seen, 0.0)
        above = v.height + z * rise - level - climb
        if start < 0:
            start = v.height / max(descent, 1e-3)
        # What a white floor would give here, and what there is.
        sine = max(-rise, 0.0) / length
        white = WHITE_AMPLITUDE * sine**3 / (v.height * length * length) ** 2
        amplitude = images.ir[i] / IR_SCALE
        signal = math.sqrt(max(amplitude * amplitude - (_NOISE_ALONE * v.noise) ** 2, 0.0))
        expected, is_open = albedo * white, gap < _GAP_SAMPLES
        # A black thing may show the range of the floor whose light the lens scatters onto it.
        is_black = is_open and expected > 12 * v.noise and signal < 0.1 * expected
        is_raised = above + level - _believed(level) >= 0.016 + 0.005 * distance
        is_level = (is_sure or images.confidence[i] > 0.1) and -_DROP_M < above and not is_raised
        if is_level and not is_black:
            step = max(distance - max(seen, start), 0.0) if seen else 0.05
            most = _SLOPE * min(step, _LONGEST_STEP_M)
            change = climb + min(max(above, -most), most)
            level += change
            slope += (change - slope * step) / max(step, _SLOPE_OVER_M) if seen else 0.0
            if step > 0 and white > 0:
                albedo += 0.15 * (min(signal / white, 2 * albedo) - albedo)
            seen, gap, dark, plain, deep = max(seen, distance), 0, 0, 0, 0
            if ring_of(seen) >= laid:
                _lay_lids(lids, laid, ring_of(seen) + 1, level, 0.0, seen)
                laid = ring_of(seen) + 1
        elif is_sure and is_raised:
            gap = _GAP_SAMPLES
            if above < _TALLEST_M and signal > PLAIN * v.noise:
                skyline = max(skyline, rise / run)
            elif above < _TALLEST_M:
                backdrop = min(backdrop, distance)
            if v.height + (z + MAX_RANGE_M / length) * rise < 0:
                _note_standing(ground.standing, sector, distance)
                if signal * (z * length**3) ** 2 < _BLACK_ALBEDO * WHITE_AMPLITUDE:
                    limit = min(limit, distance)
        elif is_open:
            gap += 1
            is_dark = is_black or (images.flags[i] == _WEAK and signal < 0.5 * expected)
            dark += is_dark and expected > _SHOWS * v.noise
            plain += is_dark and expected > PLAIN * v.noise
            deep += is_sure and above <= -_DROP_M and expected > v.noise
            if dark + deep >= _GAP_VOTES - 1:
                limit = min(limit, seen or start)
            if plain + deep >= _GAP_VOTES and (seen or start) < _FARTHEST_EDGE_M:
                edge = min(edge, seen or start)
    _lay_lids(lids, laid, RINGS, level, _ramp(slope), seen)
    facts[EDGE, sector], facts[LIMIT, sector], facts[SEEN, sector] = edge, limit, seen
    facts[SKYLINE, sector], facts[BACKDROP, sector] = skyline, backdrop


@kernel
def walk_sectors(images: Images, sources: NDArray, view: NDArray, ground: Ground) -> None:
    for sector in range(SECTORS):
        _walk(images, sources, view[0], sector, ground)
