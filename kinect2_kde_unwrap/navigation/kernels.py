"""The public functions of `reference.py`, compiled. That file and `rules.py` explain them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import (
    MIN_TRUSTED_DEPTH_M,
    SURFACE_FLAGS,
    TRUSTED_ALIAS_CONFIDENCE,
    TRUSTED_CONFIDENCE,
)
from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE
from ..sensor.packet import HEIGHT, IR_SCALE, WIDTH
from ..simd.compiler import allow_in_kernels, inline, kernel, stage
from . import layout, rules, saturation, walk
from .layout import DESCENTS, SAMPLE, SECTORS, Ground, Images
from .ray_kernels import classify_rays

__all__ = ["classify_rays", "fill_saturated", "find_trusted_depth", "walk_sectors"]

_NO_MEASUREMENT = int(Flag.NO_MEASUREMENT)
_ALIAS = int(Flag.ALIAS)
_FAINT = int(Flag.WEAK | Flag.ALIAS)

allow_in_kernels(saturation, walk)


@kernel
def find_trusted_depth(images: Images) -> None:
    for i in range(HEIGHT * WIDTH):
        flag, depth = images.flags[i], images.best_depth[i]
        least = TRUSTED_ALIAS_CONFIDENCE if flag == _ALIAS else TRUSTED_CONFIDENCE
        is_confident = images.confidence[i] > np.float32(least)
        is_surface = (flag & ~SURFACE_FLAGS == 0) & (depth > np.float32(MIN_TRUSTED_DEPTH_M))
        images.trusted_depth[i] = depth if is_confident & is_surface else np.float32(np.nan)


@kernel
def fill_saturated(images: Images, views: NDArray) -> None:
    saturation.fill_runs(images, views[0])


@inline
def _pixel(images: Images, view: Any, forward: float, left: float, descent: float) -> int:
    """The flat index of the pixel that looks in a direction of the level frame, or -1."""
    z = forward * view.forward[2] + left * view.left[2] - descent * view.up[2]
    if z < layout.MIN_VIEW_Z:
        return -1
    x = (forward * view.forward[0] + left * view.left[0] - descent * view.up[0]) / z
    y = (forward * view.forward[1] + left * view.left[1] - descent * view.up[1]) / z
    column = x * view.fx + view.cx + np.float32(0.5)
    row = y * view.fy + view.cy + np.float32(0.5)
    is_inside = 0 <= column < WIDTH and 0 <= row < HEIGHT
    return images.rectify_source[np.uint64(int(row) * WIDTH + int(column))] if is_inside else -1


@stage
def _sample_sector(images: Images, view: Any, sector: int, samples: NDArray) -> int:
    """Kept apart from the walk, because here no step has to wait for the one before."""
    forward, left = walk.sector_direction(sector)
    count = 0
    for descent in DESCENTS:
        pixel = _pixel(images, view, forward, left, descent)
        samples[count].descent, samples[count].pixel = descent, pixel
        count += pixel >= 0 and images.flags[np.uint64(pixel)] != _NO_MEASUREMENT
    noise_power, zero = np.float32((rules.NOISE_AMPLITUDE_SIGMAS * view.noise) ** 2), np.float32(0)
    for sample in samples[:count]:
        i = np.uint64(sample.pixel)
        length, trusted = images.ray_length[i], images.trusted_depth[i]
        rise = view.up[0] * images.ray_x[i] + view.up[1] * images.ray_y[i] + view.up[2]
        amplitude = images.ir[i] * np.float32(1 / IR_SCALE)
        sine, spread = max(-rise, zero) / length, view.height * length * length
        sample.depth = trusted if trusted > 0 else images.best_depth[i]
        sample.ray_length, sample.rise = length, rise
        sample.run = math.sqrt(
            max(length * length - rise * rise, np.float32(layout.MIN_SQUARED_RUN))
        )
        sample.white_floor = np.float32(WHITE_AMPLITUDE) * sine * sine * sine / (spread * spread)
        sample.signal = math.sqrt(max(amplitude * amplitude - noise_power, zero))
        sample.is_trusted = trusted > 0
        sample.is_plausible = images.confidence[i] > rules.PLAUSIBLE_CONFIDENCE
        sample.is_faint = images.flags[i] & _FAINT > 0
    return count


@kernel
def _walk_sectors(
    images: Images,
    views: NDArray,
    ground: Ground,
    samples: NDArray,
    walks: NDArray,
    counts: NDArray,
) -> None:
    for sector in range(SECTORS):
        counts[sector] = _sample_sector(images, views[0], sector, samples)
        walk.walk_sector(samples[: counts[sector]], walks[sector], views[0], sector, ground)
    walk.share_thresholds(ground, counts)


def walk_sectors(images: Images, views: NDArray, ground: Ground) -> None:
    samples, walks = np.empty(len(DESCENTS), SAMPLE), np.zeros(SECTORS, walk.WALK)
    _walk_sectors(images, views, ground, samples, walks, np.empty(SECTORS, int))
