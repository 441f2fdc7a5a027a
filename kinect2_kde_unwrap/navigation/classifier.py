"""From one depth frame and its floor to the costmap's two clouds and the scan."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame, implementation
from ..floor.plane import Floor
from ..floor.search import THINNED
from ..method.adaptive import quantile
from ..method.flags import any_saturated
from ..sensor.geometry import READ_NOISE, WHITE_AMPLITUDE, rays_of
from ..sensor.packet import HEIGHT, IR_SCALE, WIDTH
from . import rules
from .body import without_body
from .layout import SCAN_MIN_RANGE_M, SECTORS, VIEW, Ground, Images, Outputs

_NO_CLOUD = np.zeros((0, 0, 3), np.float32)
_UNWANTED = Outputs(_NO_CLOUD, _NO_CLOUD, np.zeros(0, np.float32))


class Classifier:
    """Holds the work arrays, so that no frame allocates them."""

    def __init__(self) -> None:
        self._trusted_depth = np.empty(HEIGHT * WIDTH, np.float32)
        self._ground = Ground.allocate()

    def classify(self, frame: DepthFrame, floor: Floor | None, out: Mapping[str, NDArray]) -> None:
        """Fill those of `obstacle_points`, `free_points` and `scan` that `out` has."""
        functions = implementation("navigation.reference", "navigation.kernels", frame.compiled)
        settings, ground, outputs = frame.settings, self._ground, _UNWANTED._replace(**out)
        images, view = self._images_of(frame), _view_of(frame, floor)

        functions.find_trusted_depth(images)
        if any_saturated(frame.flags):
            functions.fill_saturated(images, view)
        if frame.body is not None:
            images = without_body(images, frame.body.ravel())
        _reset(ground)
        if floor:
            functions.walk_sectors(images, view, ground)
            _filter_across_sectors(ground)
        outputs.scan.fill(np.nan)
        functions.classify_rays(images, view, ground, settings.cloud_strides, outputs)
        outputs.scan[outputs.scan < SCAN_MIN_RANGE_M] = SCAN_MIN_RANGE_M
        outputs.scan[outputs.scan > settings.max_depth] = np.inf

    def _images_of(self, frame: DepthFrame) -> Images:
        ray_x, ray_y, ray_length = rays_of(frame.camera).reshape(3, -1)
        return Images(
            frame.best_depth.ravel(),
            self._trusted_depth,
            frame.full_scale_confidence.ravel(),
            frame.flags.ravel(),
            frame.ir.ravel(),
            ray_x,
            ray_y,
            ray_length,
            frame.camera.rectify_source.ravel(),
        )


def _floor_albedo(frame: DepthFrame, floor: Floor) -> float | None:
    points = frame.floor_search.grid.reshape(3, -1)
    on_floor = np.flatnonzero(np.abs(floor.heights_of(points)) < rules.ON_FLOOR_M)
    if on_floor.size < rules.MIN_ALBEDO_POINTS:
        return None
    lengths = rays_of(frame.camera)[2][THINNED].take(on_floor)
    # Undoes Lambert's law, the inverse square of the range, and the fall of the illumination.
    spread = points[2].take(on_floor) * lengths * lengths
    brightness = np.sort(frame.ir[THINNED].take(on_floor) * (spread * spread * spread * lengths))
    typical = float(brightness[on_floor.size // rules.ALBEDO_ONE_IN])
    return typical / (IR_SCALE * WHITE_AMPLITUDE * floor.height_m)


def _unlit_range_m(frame: DepthFrame, noise: float, floor_albedo: float | None) -> float:
    """Light falls with the square of the range, so the range goes with the root of its ratio to
    the noise."""
    depth, lengths = frame.floor_search.grid[2], rays_of(frame.camera)[2][THINNED]
    at_1m = (frame.ir[THINNED] * np.square(depth * lengths * lengths * lengths))[depth > 0]
    brightest = quantile(at_1m, rules.BRIGHTEST_PERCENTILE) if at_1m.size else 0.0
    albedo = max(brightest / (IR_SCALE * WHITE_AMPLITUDE), floor_albedo or 0.0)
    light = min(albedo / rules.MIN_SCENE_ALBEDO, 1)
    return rules.UNLIT_RANGE_M * math.sqrt(light * min(READ_NOISE / noise, 1))


def _view_of(frame: DepthFrame, floor: Floor | None) -> NDArray:
    settings, lens, view = frame.settings, frame.camera.lens, np.zeros(1, VIEW)
    plane = floor or frame.hint.floor
    view["forward"], view["left"], view["up"] = plane.axes
    view["fx"], view["fy"], view["cx"], view["cy"] = lens.fx, lens.fy, lens.cx, lens.cy
    view["has_floor"], view["height"] = bool(floor), plane.height_m
    is_measured = settings.noise_model == "measured"
    noise = frame.survey.noise if is_measured else READ_NOISE
    albedo = _floor_albedo(frame, floor) if floor else None
    view["noise"], view["floor_albedo"] = noise, albedo or rules.DEFAULT_FLOOR_ALBEDO
    view["unlit_range"] = _unlit_range_m(frame, noise, albedo)
    view["max_depth"], view["max_gradient"] = settings.max_depth, math.tan(settings.max_slope)
    view["max_step"], view["max_drop"] = settings.max_step, settings.max_drop
    low, high = settings.scan_min_height, settings.scan_max_height
    view["scan_min_height"] = low if floor else -rules.SCAN_BELOW_SENSOR_M
    view["scan_max_height"] = high if floor else high - low
    return view


def _reset(ground: Ground) -> None:
    """Until a walk finds a floor, every point is an obstacle."""
    ground.obstacle_threshold.fill(-np.inf)
    ground.top_end.fill(0)
    ground.skyline.fill(-np.inf)
    for distances in (ground.edge, ground.clear_limit, ground.background, ground.front):
        distances.fill(np.inf)


def _around(values: NDArray, reach: int) -> NDArray:
    """Each sector's value and those of `reach` sectors on each side, along a new first axis."""
    return values.take(np.arange(-reach, reach + 1)[:, None] + np.arange(SECTORS), mode="clip")


def _filter_across_sectors(ground: Ground) -> None:
    ground.edge[:] = np.sort(_around(ground.edge, rules.EDGE_SECTORS), axis=0)[rules.EDGE_SECTORS]
    limit = _around(ground.clear_limit, rules.LIMIT_SECTORS).min(axis=0)
    ground.clear_limit[:] = np.minimum(limit, ground.edge)
    ground.floor_reach[:] = _around(ground.floor_reach, rules.FLOOR_REACH_SECTORS).min(axis=0)
    ground.skyline[:] = _around(ground.skyline, rules.SKYLINE_SECTORS).max(axis=0)
    ground.background[:] = _around(ground.background, rules.BACKGROUND_SECTORS).min(axis=0)
