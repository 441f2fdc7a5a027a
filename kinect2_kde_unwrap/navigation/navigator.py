"""From a frame's images to the floor, the costmap's clouds and the scan."""

import numpy as np
from numpy.typing import NDArray

from ..method.flags import any_saturated
from ..sensor.geometry import WHITE_AMPLITUDE, Camera, rays_of
from ..sensor.packet import HEIGHT, IR_SCALE, WIDTH
from ..settings import Settings
from . import layout
from .floor import THINNED, Floor, FloorTracker, hinted_floor
from .layout import RINGS, SECTOR_FACTS, SECTORS, VIEW, Ground, Images

_USUAL_ALBEDO, _REACH = 0.15, 4
_NEIGHBOURS = (np.arange(-_REACH, _REACH + 1)[:, None] + np.arange(SECTORS)).clip(0, SECTORS - 1)
_NO_CLOUD, _NO_SCAN = np.zeros((0, 0, 3), np.float32), np.zeros(0, np.float32)


def _around(values: NDArray, reach: int) -> NDArray:
    """Each sector's neighbours, along a new first axis."""
    return values.take(_NEIGHBOURS[_REACH - reach : _REACH + reach + 1])


def _floor_albedo(floor: Floor, points: NDArray, lengths: NDArray, ir: NDArray) -> float:
    on = np.flatnonzero(np.abs(floor.down @ points.reshape(3, -1) - floor.height_m) < 0.03)
    if on.size < 10:
        return _USUAL_ALBEDO
    lengths = lengths.take(on)
    spread = points[2].take(on) * lengths * lengths
    albedos = np.sort(ir.take(on) * (spread * spread * spread * lengths))
    return float(albedos[on.size // 4]) / (IR_SCALE * WHITE_AMPLITUDE * floor.height_m)


class Navigator:
    """One sensor's floor, across frames. `floor` is that of the last frame, if it had one."""

    def __init__(self) -> None:
        self.floor: Floor | None = None
        self._tracker = FloorTracker()
        self._sure = np.empty(HEIGHT * WIDTH, np.float32)
        self._view = np.zeros(1, VIEW)
        shapes = (SECTORS, RINGS), (SECTORS, RINGS), (SECTOR_FACTS, SECTORS)
        self._ground = Ground(*(np.zeros(shape, np.float32) for shape in shapes))

    @property
    def floor_source(self) -> str:
        return self._tracker.source

    def look(
        self,
        planes: dict[str, NDArray],
        camera: Camera,
        settings: Settings,
        noise: float,
        out: dict[str, NDArray],
    ) -> None:
        """Fills those of `obstacle_points`, `free_points` and `scan` that `out` has."""
        from ..simd.rows import aligned  # Numba takes a second to import
        from . import belief, ground, marks

        rays = rays_of(camera)
        if not settings.uses_table:
            planes = planes | {"confidence": _on_full_scale(planes["confidence"])}
        flat = (planes[name].ravel() for name in Images._fields[:4])
        images = Images(*flat, rays.ravel(), self._sure)  # type: ignore[call-arg]
        belief.believe(images, settings.alias_confidence, self._sure)
        depth, (ray_x, ray_y, lengths) = self._sure.reshape(HEIGHT, WIDTH)[THINNED], rays[THINNED]
        points = np.array([ray_x * depth, ray_y * depth, depth])
        self.floor = self._tracker.update(points, settings)
        albedo = (
            _floor_albedo(self.floor, points, lengths, planes["ir"][THINNED]) if self.floor else 0
        )
        self._describe(camera, settings, albedo, noise)

        if any_saturated(planes["flags"]):
            belief.fill_saturated(images, self._view)
        if self.floor:
            self._ground.standing.fill(0)
            sources, samples = camera.rectify_source.ravel(), ground.new_samples()
            ground.walk_sectors(images, sources, self._view, samples, self._ground)
            self._compare_sectors()
        else:  # everything is marked
            self._ground.lids.fill(-np.inf)
        scan = out.get("scan", _NO_SCAN)
        scan.fill(np.nan)
        clouds = (out.get(name, _NO_CLOUD) for name in ("obstacle_points", "free_points"))
        work = aligned(marks.WORK_PLANES)
        marks.judge_rays(
            images, self._view, self._ground, settings.cloud_strides, work, *clouds, scan
        )
        scan[scan < settings.min_depth] = -np.inf
        scan[scan > settings.max_depth] = np.inf

    def _describe(self, camera: Camera, settings: Settings, albedo: float, noise: float) -> None:
        floor, view, lens = self.floor or hinted_floor(settings), self._view, camera.lens
        view["forward"], view["left"], view["up"] = floor.axes
        view["lens"] = lens.fx, lens.fy, lens.cx, lens.cy
        view["has_floor"], view["height"] = bool(self.floor), floor.height_m
        view["albedo"], view["noise"], view["max_depth"] = albedo, noise, settings.max_depth
        low, high = settings.scan_min_height, settings.scan_max_height
        # Without a floor, the band lies around the sensor.
        view["low"], view["high"] = (low, high) if self.floor else (-0.15, high - low)

    def _compare_sectors(self) -> None:
        """An edge needs its neighbours' support; a reason for doubt spreads to them."""
        facts = self._ground.facts
        facts[layout.EDGE] = np.sort(_around(facts[layout.EDGE], 2), axis=0)[2]
        facts[layout.LIMIT] = np.minimum(
            _around(facts[layout.LIMIT], 1).min(axis=0), facts[layout.EDGE]
        )
        facts[layout.SEEN] = _around(facts[layout.SEEN], 1).min(axis=0)
        facts[layout.SKYLINE] = _around(facts[layout.SKYLINE], 4).max(axis=0)
        facts[layout.BACKDROP] = _around(facts[layout.BACKDROP], 2).min(axis=0)


def _on_full_scale(confidence: NDArray) -> NDArray:
    """Some of the paper's settings trust no pixel much above a half, which would mark nothing."""
    best = np.fmax.reduce(confidence, axis=None)
    return confidence / best if 0 < best < 0.95 else confidence
