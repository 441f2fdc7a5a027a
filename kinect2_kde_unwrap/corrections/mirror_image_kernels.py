"""`reject_mirrored` of `mirror_images.py`, compiled. That file explains it."""

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..floor.plane import Floor
from ..method.flags import Flag
from ..sensor.geometry import rays_of
from ..sensor.packet import HEIGHT, WIDTH
from ..simd.compiler import LANES, inline, kernel
from ..simd.vector import anywhere, load, splat
from .mirror_images import (
    FIRST_SUMMED,
    FLOOR_SINK_M,
    FLOOR_SINK_M_PER_M,
    LAST_SUMMED,
    MAX_REFLECTANCE,
    MIN_TWIN_DEPTH_M,
    MIN_TWIN_HEIGHT_SHARE,
    RAY_LENGTH_POWER,
    SUM_COLUMNS,
    SUM_ROWS,
    TWIN_TOLERANCE_M,
    TWIN_TOLERANCE_M_PER_M,
)

_MULTIPATH = int(Flag.MULTIPATH)


@inline
def _summed_around(image: NDArray, pixel: int) -> float:
    middle, total = min(max(pixel, FIRST_SUMMED), LAST_SUMMED), 0.0
    for row in range(-SUM_ROWS, SUM_ROWS + 1):
        for column in range(-SUM_COLUMNS, SUM_COLUMNS + 1):
            total += image[middle + row * WIDTH + column]
    return total


@kernel
def _reject_mirrored(
    images: tuple, rays: tuple, sources: NDArray, lens: tuple, down: tuple, height: float
) -> None:
    depth, best_depth, ir, flags = images
    ray_x, ray_y, lengths = rays
    fx, fy, cx, cy = lens
    for start in range(0, HEIGHT * WIDTH, LANES):
        descent = down[0] * load(ray_x, start) + down[1] * load(ray_y, start) + down[2]
        lowest = splat(height) + FLOOR_SINK_M
        if not anywhere(load(depth, start) * (descent - FLOOR_SINK_M_PER_M) > lowest):
            continue
        for i in range(start, start + LANES):
            x, y, z = ray_x[i] * depth[i], ray_y[i] * depth[i], depth[i]
            below = down[0] * x + down[1] * y + down[2] * z - height
            twin_z = z - 2 * below * down[2]
            if not (below > FLOOR_SINK_M + FLOOR_SINK_M_PER_M * z and twin_z > MIN_TWIN_DEPTH_M):
                continue
            column = (x - 2 * below * down[0]) / twin_z * fx + cx + 0.5
            row = (y - 2 * below * down[1]) / twin_z * fy + cy + 0.5
            is_inside = 0 <= column < WIDTH and 0 <= row < HEIGHT
            twin = sources[int(row) * WIDTH + int(column)] if is_inside else -1
            tolerance = TWIN_TOLERANCE_M + TWIN_TOLERANCE_M_PER_M * z
            if twin < 0 or not abs(best_depth[twin] - twin_z) < tolerance:
                continue
            seen_z = best_depth[twin]
            twin_descent = down[0] * ray_x[twin] + down[1] * ray_y[twin] + down[2]
            is_above = height - twin_descent * seen_z > MIN_TWIN_HEIGHT_SHARE * below
            falloff = (z / seen_z) ** 2 * (lengths[i] / lengths[twin]) ** RAY_LENGTH_POWER
            brightness = _summed_around(ir, i) * falloff
            if is_above and brightness < MAX_REFLECTANCE * _summed_around(ir, twin):
                depth[i], flags[i] = np.nan, _MULTIPATH


def reject_mirrored(frame: DepthFrame, floor: Floor) -> None:
    camera, lens = frame.camera, frame.camera.lens
    _reject_mirrored(
        tuple(image.ravel() for image in (frame.depth, frame.best_depth, frame.ir, frame.flags)),
        tuple(rays_of(camera).reshape(3, -1)),
        camera.rectify_source.ravel(),
        tuple(map(float, (lens.fx, lens.fy, lens.cx, lens.cy))),
        tuple(floor.down.tolist()),
        float(floor.height_m),
    )
