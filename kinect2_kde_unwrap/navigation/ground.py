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
_RING_DISTANCES = (((np.arange(RINGS) + 0.5) / RINGS_A_ROOT_M) ** 2).astype(np.float32)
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
_HALF = np.float32(0.5)
_FAINT = int(Flag.WEAK | Flag.ALIAS)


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
    column, row = x * v.lens[0] + v.lens[2] + _HALF, y * v.lens[1] + v.lens[3] + _HALF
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
    base, rising, known = (
        np.float32(_believed(level) + 0.02),
        np.float32(_UNSEEN_SLOPE + slope),
        np.float32(seen),
    )
    for ring in range(np.uint64(first), np.uint64(last)):
        distance = _RING_DISTANCES[ring]
        lids[ring] = (
            base + np.float32(0.0065) * distance + rising * max(distance - known, np.float32(0))
        )


@inline
def _note_standing(standing: NDArray, sector: int, distance: float) -> None:
    ring = ring_of(distance)
    if standing[sector, ring] < 2:
        for near in range(max(sector - 2, 0), min(sector + 3, SECTORS)):
            for around in range(max(ring - 2, 0), min(ring + 3, RINGS)):
                standing[near, around] = max(standing[near, around], 1)
        standing[sector, ring] = 2


def new_samples() -> NDArray:
    return np.empty((len(_DESCENTS), 9), np.float32)


@stage
def _sample(images: Images, sources: NDArray, v: Any, sector: int, samples: NDArray) -> int:
    """What a sector's pixels show. No step here waits for the one before, as the walk's do."""
    share = (sector + 0.5) * (2 / SECTORS) - 1
    length = math.hypot(share, 1 - abs(share))
    ahead, aside = np.float32((1 - abs(share)) / length), np.float32(share / length)
    count, plane = 0, np.uint64(HEIGHT * WIDTH)
    for descent in _DESCENTS:
        at = _pixel(v, sources, ahead, aside, descent)
        samples[count, 0], samples[count, 1] = descent, at
        count += at >= 0
    floor_noise = np.float32((_NOISE_ALONE * v.noise) ** 2)
    for n in range(count):
        out, i = samples[n], np.uint64(samples[n, 1])
        x, y, length = images.rays[i], images.rays[plane + i], images.rays[plane + plane + i]
        rise, amplitude = _dot(v.up, x, y), images.ir[i] * np.float32(1 / IR_SCALE)
        out[1], out[2], out[3] = images.sure[i], images.guess[i], length
        out[4], out[5] = rise, math.sqrt(max(length * length - rise * rise, np.float32(1e-6)))
        # What a white floor would give here, and what there is.
        sine, spread = max(-rise, np.float32(0)) / length, v.height * length * length
        out[6] = np.float32(WHITE_AMPLITUDE) * sine * sine * sine / (spread * spread)
        out[7] = math.sqrt(max(amplitude * amplitude - floor_noise, np.float32(0)))
        out[8] = (images.confidence[i] > 0.1) + 2 * (images.flags[i] & _FAINT > 0)
    return count


@stage
def _walk(samples: NDArray, count: int, v: Any, sector: int, ground: Ground) -> None:
    lids, facts = ground.lids[sector], ground.facts
    level, slope, seen, albedo, laid = 0.0, 0.0, 0.0, v.albedo * 1.0, 0
    gap, dark, plain, deep = 0, 0, 0, 0
    start = v.height / max(samples[0, 0], 1e-3)
    edge, limit, skyline, backdrop = np.inf, np.inf, -np.inf, np.inf
    for n in range(count):
        s = samples[n]
        is_sure, length, rise, run, white, signal = s[1] > 0, s[3], s[4], s[5], s[6], s[7]
        z, is_likely, is_weak = s[1] if is_sure else s[2], int(s[8]) % 2 == 1, s[8] > 1
        distance = z * run
        climb = _ramp(slope) * max(distance - seen, 0.0)
        above = v.height + z * rise - level - climb
        expected, is_open = albedo * white, gap < _GAP_SAMPLES
        # A black thing may show the range of the floor whose light the lens scatters onto it.
        is_black = is_open and expected > 12 * v.noise and signal < 0.1 * expected
        is_raised = above + level - _believed(level) >= 0.016 + 0.005 * distance
        is_level = (is_sure or is_likely) and -_DROP_M < above and not is_raised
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
                if signal * (z * length * length * length) ** 2 < _BLACK_ALBEDO * WHITE_AMPLITUDE:
                    limit = min(limit, distance)
        elif is_open:
            gap += 1
            is_dark = is_black or (is_weak and not is_sure and signal < 0.5 * expected)
            dark += is_dark and expected > _SHOWS * v.noise
            plain += is_dark and expected > PLAIN * v.noise
            # A mirror image adds to the floor's own light, and a lower floor gives less.
            is_lower = is_likely and not is_dark and max(signal, PLAIN * v.noise) < 0.85 * expected
            is_believed = is_sure or is_lower
            deep += is_believed and above <= -_DROP_M and expected > v.noise
            if dark + deep >= _GAP_VOTES - 1:
                limit = min(limit, seen or start)
            if plain + deep >= _GAP_VOTES and (seen or start) < _FARTHEST_EDGE_M:
                edge = min(edge, seen or start)
    _lay_lids(lids, laid, RINGS, level, _ramp(slope), seen)
    facts[EDGE, sector], facts[LIMIT, sector], facts[SEEN, sector] = edge, limit, seen
    facts[SKYLINE, sector], facts[BACKDROP, sector] = skyline, backdrop


@kernel
def walk_sectors(
    images: Images, sources: NDArray, view: NDArray, samples: NDArray, ground: Ground
) -> None:
    """From the middle outwards. A sector that sees no floor, or only clips the view, may have
    missed the foot of a ramp, and so goes by the one before too."""
    most = 0
    for n in range(SECTORS):
        side = 1 - 2 * (n % 2)
        sector = (SECTORS - 1 + side * (n // 2 * 2 + 1)) // 2
        count = _sample(images, sources, view[0], sector, samples)
        _walk(samples, count, view[0], sector, ground)
        most, lids = max(most, count), ground.lids
        if n > 1 and (count < 0.8 * most or not ground.facts[SEEN, sector]):
            for ring in range(RINGS):
                lids[sector, ring] = max(lids[sector, ring], lids[sector - side, ring])
