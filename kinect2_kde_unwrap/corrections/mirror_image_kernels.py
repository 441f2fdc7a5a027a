"""`reject_mirrored` of `mirror_images.py`, compiled. That file explains it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..floor.plane import Floor
from ..method.flags import Flag
from ..sensor.geometry import rays_of
from ..sensor.packet import HEIGHT, WIDTH
from ..simd.compiler import LANES, inline, kernel, stage
from ..simd.vector import anywhere, load, splat
from . import mirror_images as model
from .confidence import BLOCK_ROWS

_MULTIPATH = int(Flag.MULTIPATH)
# What a pixel shows. From `_DEEP` on, it is far below the floor.
_ORDINARY, _SHALLOW_TWIN, _DEEP, _TWIN_HIDDEN, _DEEP_TWIN = range(5)


class _Scene(NamedTuple):
    """Flat images, the camera and the floor."""

    best_depth: NDArray
    vote_confidence: NDArray
    ir: NDArray
    ray_x: NDArray
    ray_y: NDArray
    ray_length: NDArray
    rectify_source: NDArray
    lens: tuple[float, ...]  # fx, fy, cx and cy
    down: tuple[float, ...]
    height: float


@inline
def _summed_around(image: NDArray, pixel: int) -> np.float32:
    middle, total = min(max(pixel, model.FIRST_SUMMED), model.LAST_SUMMED), np.float32(0)
    for row in range(-model.SUM_ROWS, model.SUM_ROWS + 1):
        for column in range(-model.SUM_COLUMNS, model.SUM_COLUMNS + 1):
            total += image[np.uint64(middle + row * WIDTH + column)]
    return total


@inline
def _any_below(scene: _Scene, start: int, confidence: float) -> bool:
    down = scene.down
    descent = down[0] * load(scene.ray_x, start) + down[1] * load(scene.ray_y, start) + down[2]
    drop = load(scene.best_depth, start) * (descent - model.FLOOR_SINK_M_PER_M)
    is_below = drop > splat(scene.height) + model.FLOOR_SINK_M
    return anywhere(is_below & (load(scene.vote_confidence, start) > confidence))


@stage
def _classify(scene: _Scene, i: int) -> int:
    (fx, fy, cx, cy), down, z = scene.lens, scene.down, scene.best_depth[i]
    x, y = scene.ray_x[i] * z, scene.ray_y[i] * z
    below = down[0] * x + down[1] * y + down[2] * z - scene.height
    if not below > model.FLOOR_SINK_M + model.FLOOR_SINK_M_PER_M * z:
        return _ORDINARY
    twin_z = z - 2 * below * down[2]
    column = (x - 2 * below * down[0]) / twin_z * fx + cx + 0.5
    row = (y - 2 * below * down[1]) / twin_z * fy + cy + 0.5
    is_inside = 0 <= column < WIDTH and 0 <= row < HEIGHT and twin_z > model.MIN_TWIN_DEPTH_M
    twin = scene.rectify_source[int(row) * WIDTH + int(column)] if is_inside else -1
    tolerance = model.TWIN_TOLERANCE_M + model.TWIN_TOLERANCE_M_PER_M * z
    if twin < 0 or scene.best_depth[twin] < twin_z - tolerance:
        return _TWIN_HIDDEN if below > model.DEEP_M else _ORDINARY
    seen_z = scene.best_depth[twin]
    descent = down[0] * scene.ray_x[twin] + down[1] * scene.ray_y[twin] + down[2]
    is_above = scene.height - descent * seen_z > model.MIN_TWIN_HEIGHT_SHARE * below
    if is_above and seen_z < twin_z + tolerance:
        lengths = scene.ray_length[i] / scene.ray_length[twin]
        falloff = (z / seen_z) ** 2 * lengths**model.RAY_LENGTH_POWER
        brightness = _summed_around(scene.ir, i) * falloff
        if brightness < model.MAX_REFLECTANCE * _summed_around(scene.ir, twin):
            return _DEEP_TWIN if below > model.DEEP_M else _SHALLOW_TWIN
    return _DEEP if below > model.DEEP_M else _ORDINARY


@stage
def _is_mirror(scene: _Scene) -> bool:
    counted = twins = 0
    for y in range(0, HEIGHT, model.COUNTED_ROW_STRIDE):
        for start in range(y * WIDTH, (y + 1) * WIDTH, LANES):
            if _any_below(scene, start, model.COUNTED_CONFIDENCE):
                for i in range(start, start + LANES):
                    if scene.vote_confidence[i] > model.COUNTED_CONFIDENCE:
                        kind = _classify(scene, i)
                        counted += kind >= _DEEP
                        twins += kind == _DEEP_TWIN
    return twins > model.MIN_TWIN_SHARE * counted


@kernel
def _reject_mirrored(scene: _Scene, pooled_confidence: NDArray, results: tuple) -> None:
    if not _is_mirror(scene):
        return
    depth, confidence, flags = results
    for start in range(0, HEIGHT * WIDTH, LANES):
        if _any_below(scene, start, model.TESTED_CONFIDENCE):
            around = pooled_confidence[start // WIDTH // BLOCK_ROWS]
            for i in range(start, start + LANES):
                if scene.vote_confidence[i] > model.TESTED_CONFIDENCE:
                    kind, is_doubtful = (
                        _classify(scene, i),
                        around[i % WIDTH] < model.DOUBTFUL_CONFIDENCE,
                    )
                    if kind in (_SHALLOW_TWIN, _DEEP_TWIN) or (
                        kind == _TWIN_HIDDEN and is_doubtful
                    ):
                        depth[i], confidence[i], flags[i] = np.nan, 0, _MULTIPATH


def reject_mirrored(frame: DepthFrame, floor: Floor) -> None:
    camera, lens = frame.camera, frame.camera.lens
    ray_x, ray_y, ray_length = rays_of(camera).reshape(3, -1)
    scene = _Scene(
        frame.best_depth.ravel(),
        frame.vote_confidence.ravel(),
        frame.ir.ravel(),
        ray_x,
        ray_y,
        ray_length,
        camera.rectify_source.ravel(),
        tuple(map(float, (lens.fx, lens.fy, lens.cx, lens.cy))),
        tuple(floor.down.tolist()),
        float(floor.height_m),
    )
    results = frame.depth.ravel(), frame.confidence.ravel(), frame.flags.ravel()
    _reject_mirrored(scene, frame.pooled_confidence, results)
