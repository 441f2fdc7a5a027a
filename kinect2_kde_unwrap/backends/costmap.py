"""Two clouds for a costmap: what to mark, and how far each ray is free.

A costmap keeps a wrong mark until a ray passes through it, and clears only along rays that have an
end. The plain cloud has too many marks and too few ends for that. Both take the camera as upright.
"""

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import Camera
from ..sensor.packet import MAX_RANGE_M
from ..settings import Settings

SOURCES = ("depth", "confidence", "flags")
_MIN_CONFIDENCE = 0.75
# Multipath adds one wrap of 16 MHz to ragged patches, so that far off only solid ones are marked.
_FAR_M, _SOLID_CONFIDENCE, _SOLID_REACH = MAX_RANGE_M / 2, 0.9, 4
# Just over a voxel of config/nav2_costmap.yaml.
_SINK_M = 0.13
_TOP_ROWS, _TOP_SLOPE = 3, 0.6


def _window_means(image: NDArray, reach: int) -> NDArray:
    side = 2 * reach + 1
    for _ in range(2):
        sums = np.cumsum(np.pad(image, ((reach + 1, reach), (0, 0)), mode="edge"), axis=0)
        image = (sums[side:] - sums[:-side]).T / side
    return image


def _thinned(image: NDArray, settings: Settings) -> NDArray:
    rows, columns = settings.cloud_strides
    return image[::rows, ::columns]


def _fill_points(out: NDArray, depth: NDArray, camera: Camera, settings: Settings) -> None:
    out[..., 0] = _thinned(camera.ray_x, settings) * depth
    out[..., 1] = _thinned(camera.ray_y, settings) * depth
    out[..., 2] = depth


def obstacle_points(
    images: dict[str, NDArray], camera: Camera, settings: Settings, out: NDArray
) -> None:
    """The sure points. Half of those on a thing's top are sunk into it by a voxel, since the rays
    that skim the top clear its own voxel just as it leaves the view."""
    depth = images["depth"]
    confidence = np.where(np.isnan(depth), 0, images["confidence"])
    near = depth * camera.ray_length < _FAR_M
    solid = _window_means(confidence, _SOLID_REACH) > _SOLID_CONFIDENCE
    sure = np.where((confidence > _MIN_CONFIDENCE) & (near | solid), depth, np.nan)
    _fill_points(out, _thinned(sure, settings), camera, settings)

    below, top = camera.ray_y * depth, np.zeros(depth.shape, bool)
    rise, run = (each[:-_TOP_ROWS] - each[_TOP_ROWS:] for each in (below, depth))
    top[_TOP_ROWS:] = (np.abs(rise) < _TOP_SLOPE * run) & (below[_TOP_ROWS:] > 0)
    out[:, 1::2, 1] += _SINK_M * _thinned(top, settings)[:, 1::2]


def _bridged(inverse: NDArray) -> NDArray:
    """Each row's gaps, filled by the line between their two ends; NaN without both."""
    filled, places = np.full_like(inverse, np.nan), np.arange(inverse.shape[1])
    for row, known, result in zip(inverse, np.isfinite(inverse), filled, strict=True):
        if known.any():
            result[:] = np.interp(places, places[known], row[known], np.nan, np.nan)
    return filled


def free_points(
    images: dict[str, NDArray], camera: Camera, settings: Settings, out: NDArray
) -> None:
    """Every point with depth, and an end for each ray that is merely too dim.

    Nothing bright stands on such a ray, so the surfaces around it are taken to go on: on a plane,
    inverse depth is linear. Of the guesses along its row and its column, the nearer is used.
    """
    depth, flags = (_thinned(images[name], settings) for name in ("depth", "flags"))
    guess = 1 / np.fmax(_bridged(1 / depth), _bridged(1 / depth.T).T)
    dim = (flags & np.uint8(Flag.WEAK | Flag.ALIAS)) > 0
    _fill_points(out, np.where(dim, guess, depth), camera, settings)


COSTMAP_CLOUDS = {"obstacle_points": obstacle_points, "free_points": free_points}
