"""Two clouds for a costmap: what to mark, and how far each ray is free.

A costmap keeps a wrong mark until a ray passes through it, and clears only along rays that have an
end. The plain cloud has too many marks and too few ends for that. Both take the camera as upright.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import Camera
from ..sensor.packet import MAX_RANGE_M
from ..settings import Settings

_MIN_CONFIDENCE = 0.75
# Multipath adds one wrap of 16 MHz to ragged patches, so that far off only solid ones are marked.
_FAR_M, _SOLID_CONFIDENCE, _SOLID_REACH = MAX_RANGE_M / 2, 0.9, 4
# Just over a voxel of config/nav2_costmap.yaml.
_SINK_M = 0.13
_TOP_ROWS, _TOP_SLOPE = 3, 0.6


def _window_means(image: NDArray, settings: Settings) -> NDArray:
    """Around each point of the cloud."""
    (rows, columns), (height, width) = settings.cloud_strides, image.shape
    padded, steps = np.pad(image, _SOLID_REACH, mode="edge"), range(2 * _SOLID_REACH + 1)
    tall = reduce(np.add, (padded[step : step + height : rows] for step in steps))
    total = reduce(np.add, (tall[:, step : step + width : columns] for step in steps))
    return total / len(steps) ** 2


def _thinned(image: NDArray, settings: Settings) -> NDArray:
    rows, columns = settings.cloud_strides
    return image[::rows, ::columns]


def _fill_points(out: NDArray, depth: NDArray, camera: Camera, settings: Settings) -> None:
    out[..., 0] = _thinned(camera.ray_x, settings) * depth
    out[..., 1] = _thinned(camera.ray_y, settings) * depth
    out[..., 2] = depth


def obstacle_points(
    job: Any, out: NDArray, depth: NDArray, confidence: NDArray, flags: NDArray
) -> None:
    """The sure points. Half of those on a thing's top are sunk into it by a voxel, since the rays
    that skim the top clear its own voxel just as it leaves the view."""
    camera, settings, all_confidence = job.camera, job.settings, confidence * (flags == 0)
    depth, confidence = (_thinned(each, settings) for each in (depth, all_confidence))
    near = depth * _thinned(camera.ray_length, settings) < _FAR_M
    solid = _window_means(all_confidence, settings) > _SOLID_CONFIDENCE
    sure = (confidence > _MIN_CONFIDENCE) & (near | solid)
    _fill_points(out, np.where(sure, depth, np.nan), camera, settings)

    below, top = _thinned(camera.ray_y, settings) * depth, np.zeros(depth.shape, bool)
    up = -(-_TOP_ROWS // settings.cloud_strides[0])
    rise, run = (each[:-up] - each[up:] for each in (below, depth))
    top[up:] = (np.abs(rise) < _TOP_SLOPE * run) & (below[up:] > 0)
    out[:, 1::2, 1] += _SINK_M * top[:, 1::2]


def _bridged(inverse: NDArray) -> NDArray:
    """Each row's gaps, filled by the line between their two ends; NaN without both."""
    filled, places = np.full_like(inverse, np.nan), np.arange(inverse.shape[1])
    for row, known, result in zip(inverse, np.isfinite(inverse), filled, strict=True):
        if known.any():
            result[:] = np.interp(places, places[known], row[known], np.nan, np.nan)
    return filled


def free_points(job: Any, out: NDArray, depth: NDArray, flags: NDArray) -> None:
    """Every point with depth, and an end for each ray that is merely too dim.

    Nothing bright stands on such a ray, so the surfaces around it are taken to go on: on a plane,
    inverse depth is linear. Of the guesses along its row and its column, the nearer is used.
    """
    camera, settings = job.camera, job.settings
    depth, flags = _thinned(depth, settings), _thinned(flags, settings)
    guess = 1 / np.fmax(_bridged(1 / depth), _bridged(1 / depth.T).T)
    dim = (flags & np.uint8(Flag.WEAK | Flag.ALIAS)) > 0
    _fill_points(out, np.where(dim, guess, depth), camera, settings)
