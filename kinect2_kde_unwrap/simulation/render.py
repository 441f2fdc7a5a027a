"""Light transport: from a scene to each pixel's noise-free phasors."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..sensor.calibration import Intrinsics
from ..sensor.geometry import LIGHT_X_M, WHITE_AMPLITUDE, illumination, undistort
from ..sensor.packet import FREQUENCIES_HZ, HEIGHT, LIGHT_SPEED, WIDTH
from .scenes import Box, Pose, Scene

# Each frequency's phase, in radians per metre of the light's path.
PHASE_PER_PATH_M = (2 * np.pi * np.array(FREQUENCIES_HZ) / LIGHT_SPEED).astype(np.float32)
_LIGHT = np.array([LIGHT_X_M, 0, 0], np.float32)
_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
# The spacing, in sub-pixels, of the surface patches that exchange light.
_PATCH = 32
# A patch's radius as a share of its range. The inverse square law is softened within it.
_PATCH_RADIUS_SHARE = 0.05
# A ray that hits nothing is given this depth, from which practically no light returns.
_SKY_DEPTH_M = 1e3
# Guards divisions by a distance.
_TINY_M = 1e-6
# The lens scatters light in a Gaussian of this width, which is cut off at this many widths.
_SCATTER_SIGMA_PX = 12.0
_BLUR_RADIUS_SIGMAS = 4
# A pixel is on an edge if its farthest sub-pixel exceeds its nearest by this factor and this step.
_EDGE_FACTOR = 1.01
_EDGE_STEP_M = 0.15


@dataclass(frozen=True)
class Surfaces:
    """What each ray hits, in the camera's frame. Depth is infinite where it hits nothing."""

    depth: NDArray
    normal: NDArray
    albedo: NDArray


def sub_pixel_rays(factory: Intrinsics) -> NDArray[np.float32]:
    """Return four rays per pixel, so that a pixel on an edge mixes both surfaces."""
    return rays_every(0.5, factory.to_ros())


def rays_every(pixels: float, lens: Intrinsics) -> NDArray[np.float32]:
    """Return rays (x, y, 1) on a grid with this spacing in pixels, as (row, column, xyz)."""
    v, u = (np.mgrid[: round(HEIGHT / pixels), : round(WIDTH / pixels)] + 0.5) * pixels - 0.5
    x, y = undistort(lens, (u - lens.cx) / lens.fx, (v - lens.cy) / lens.fy)
    return np.nan_to_num(np.stack([x, y, np.ones_like(x)], axis=-1)).astype(np.float32)


def cast(scene: Scene, camera: Pose, rays: NDArray, onto: Surfaces | None = None) -> Surfaces:
    """Intersect rays with the boxes. With `onto`, they are drawn into it where they are nearer."""
    shape = rays.shape[:2]
    hit = onto or Surfaces(
        np.full(shape, np.inf, np.float32), np.zeros_like(rays), np.zeros(shape, np.float32)
    )
    columns, rows = rays[..., 0], rays[..., 1]
    extents = [(rows.min(1), rows.max(1)), (columns.min(0), columns.max(0))]
    for box in scene:
        axes = camera.rotation.T @ box.pose.rotation
        centre = camera.rotation.T @ np.subtract(box.pose.position, camera.position)
        window = _window(centre + (_CORNERS * box.size) @ axes.T, extents)
        seen = Surfaces(hit.depth[window], hit.normal[window], hit.albedo[window])
        _intersect(box, axes.astype(np.float32), centre, rays[window], seen)
    return hit


def _window(corners: NDArray, extents: list[tuple[NDArray, NDArray]]) -> tuple[slice, ...]:
    """Return the rows and columns that a box with these corners can cover."""
    window = []
    for axis, (lowest, highest) in zip((1, 0), extents, strict=True):
        slopes = corners[:, axis] / np.maximum(corners[:, 2], _TINY_M)
        covered = np.flatnonzero((highest >= slopes.min()) & (lowest <= slopes.max()))
        window.append(slice(covered[0], covered[-1] + 1) if covered.size else slice(0))
    return tuple(window)


def _intersect(box: Box, axes: NDArray, centre: NDArray, rays: NDArray, seen: Surfaces) -> None:
    """Write the box into `seen` where it is the nearest surface, by the slab method."""
    enters, leaves = [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for axis, size in zip(axes.T, box.size, strict=True):
            per_metre = 1 / (rays[..., 0] * axis[0] + rays[..., 1] * axis[1] + axis[2])
            offset = float(centre @ axis)
            near, far = (per_metre * np.float32(offset + side * size) for side in (-0.5, 0.5))
            enters.append(np.minimum(near, far))
            leaves.append(np.maximum(near, far))
    enter = np.maximum.reduce(enters)
    nearest = (enter > 0) & (enter <= np.minimum.reduce(leaves)) & (enter < seen.depth)
    seen.depth[nearest] = enter[nearest]
    seen.albedo[nearest] = box.albedo
    for axis, face_enter in zip(axes.T, enters, strict=True):
        seen.normal[nearest & (face_enter == enter)] = axis


def _length(vectors: NDArray) -> NDArray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def wave(phase: NDArray) -> NDArray:
    """Return exp(i phase). This is faster than a complex `np.exp`."""
    return np.cos(phase) + 1j * np.sin(phase)


def delay(path_m: NDArray) -> NDArray[np.complex64]:
    """Return the unit phasors of a (row, column) path length, as (frequency, row, column)."""
    return wave(PHASE_PER_PATH_M[:, None, None] * path_m)


def _points(hit: Surfaces, rays: NDArray) -> NDArray:
    return rays * np.where(np.isfinite(hit.depth), hit.depth, _SKY_DEPTH_M)[..., None]


def irradiance(hit: Surfaces, rays: NDArray) -> NDArray:
    """Return the amplitude, in counts, that direct light would give if the surfaces were white."""
    lengths = _length(rays)
    facing = np.abs(np.einsum("...i,...i", hit.normal, rays)) / lengths
    to_light_m = _length(_points(hit, rays) - _LIGHT)
    return WHITE_AMPLITUDE * illumination(lengths) * facing / to_light_m**2


def shade(
    hit: Surfaces,
    rays: NDArray,
    multipath: float,
    scatter: float,
    traced: Callable[[NDArray], NDArray] | None = None,
) -> NDArray:
    """Return the phasors of direct light, indirect light and lens scatter, from sub-pixel rays.

    The result is (frequency, row, column), in counts. `traced` gives the indirect light that points
    send back. Without it, one matte bounce is computed.
    """
    points = _points(hit, rays)
    returned = (hit.albedo * irradiance(hit, rays))[None]
    if multipath and traced:
        returned = returned + multipath * traced(points)
    elif multipath:
        grid = np.s_[_PATCH // 2 :: _PATCH, _PATCH // 2 :: _PATCH]
        facing, lengths = (hit.normal[grid] * rays[grid]).sum(axis=-1), _length(rays[grid])
        normals = hit.normal[grid] * -np.sign(facing)[..., None]
        matte = np.minimum(hit.albedo, 1)  # a retroreflector sends the rest straight back
        reflected = WHITE_AMPLITUDE * illumination(lengths) * matte[grid] / lengths**3
        solid_angle = float(np.median(np.diff(rays[grid][..., 0]))) ** 2
        bounce = _second_bounce(points[grid], normals, reflected * solid_angle)
        returned = returned + multipath * matte * _enlarge(bounce, rays.shape[:2])
    fine = returned * delay(_length(points) + _length(points - _LIGHT))
    phasors = sum(fine[:, row::2, column::2] for row in (0, 1) for column in (0, 1)) / 4
    return (1 - scatter) * phasors + scatter * _blur(np.asarray(phasors), _SCATTER_SIGMA_PX)


def _second_bounce(points: NDArray, normals: NDArray, flux: NDArray) -> NDArray:
    """Return the light that the patches cast on each other, delayed relative to direct light."""
    p, n = points.reshape(-1, 3), normals.reshape(-1, 3)
    between = p[None] - p[:, None]
    distance = _length(between) + _TINY_M
    cosine = np.maximum(np.einsum("ijk,ik->ij", between, n), 0) / distance
    ranges = _length(p)
    softened = distance**2 + (_PATCH_RADIUS_SHARE * ranges) ** 2
    transfer = cosine * cosine.T / (np.pi * softened) * flux.ravel()
    extra_path = ranges[None] + distance - ranges[:, None]
    return (transfer * delay(extra_path)).sum(axis=-1).reshape(3, *flux.shape)


def _enlarge(coarse: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Interpolate the patches' planes bilinearly to `shape`."""

    def linear(size: int, samples: int) -> NDArray:
        place = np.clip((np.arange(size) - _PATCH // 2) / _PATCH, 0, samples - 1)
        return np.maximum(0, 1 - np.abs(place[:, None] - np.arange(samples))).astype(np.float32)

    return linear(shape[0], coarse.shape[1]) @ coarse @ linear(shape[1], coarse.shape[2]).T


def _blur(planes: NDArray, sigma: float) -> NDArray:
    def gaussian(size: int) -> NDArray:
        distance = np.abs(np.arange(size)[:, None] - np.arange(size)) / sigma
        weights = np.exp(-0.5 * distance**2) * (distance < _BLUR_RADIUS_SIGMAS)
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)

    return gaussian(HEIGHT) @ planes @ gaussian(WIDTH).T


def true_depth(hit: Surfaces) -> NDArray[np.float32]:
    """Return each pixel's depth in metres: NaN on an edge, infinite where nothing reflects."""
    quarters = np.stack([hit.depth[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    nearest, farthest = quarters.min(axis=0), quarters.max(axis=0)
    on_edge = farthest > nearest * _EDGE_FACTOR + _EDGE_STEP_M
    depth = np.where(on_edge, np.nan, quarters.mean(axis=0)).astype(np.float32)
    depth[:, [0, -1]] = np.nan
    return depth
