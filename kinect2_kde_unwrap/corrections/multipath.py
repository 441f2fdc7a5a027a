"""Corrects multipath: the range that light adds when it bounces between surfaces.

The image is divided into square patches, each with a position, a normal and an albedo. The light
that one patch sends to another arrives late and shifts that patch's phases. The shift is computed
and subtracted. It is interpolated between patches, so no shape smaller than a patch changes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame, implementation
from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE, rays_of
from ..sensor.packet import HEIGHT, IR_SCALE, LIGHT_SPEED, WIDTH
from ..settings import Settings

# The time grows with the square of the number of patches.
PATCH_PIXELS = 16
PATCH_ROWS = HEIGHT // PATCH_PIXELS
PATCH_COLUMNS = WIDTH // PATCH_PIXELS
# The rows above the first patch, which centre the patches on the image.
TOP_MARGIN_PIXELS = HEIGHT % PATCH_PIXELS // 2

# A patch's fit starts from a median of nine pixels, this far apart.
SEED_SPACING_PIXELS = 5
# It is repeated on the pixels within these shares of the inverse depth: first any slope, then one
# surface.
FIT_TOLERANCES = (0.25, 0.04)
# It uses every n-th row, to save time, and also pixels that are a little too weak for the image.
FIT_ROW_STRIDE = 2
MIN_FIT_CONFIDENCE = 0.25
MIN_FIT_PIXELS = 20
# Keeps the fit solvable if its pixels lie on one line; in squared units of the rays.
FIT_REGULARISER = 1e-5
# A patch outside these inverse depths, in 1/m, is outside the sensor's range.
MIN_INVERSE_DEPTH = 0.05
MAX_INVERSE_DEPTH = 10

# The light also falls outside the view. The outer patches are extended by this many patches, and
# the extension's depth stays within these multiples of theirs.
EXTENSION_PATCHES = 5
MIN_EXTENSION_RATIO = 0.5
MAX_EXTENSION_RATIO = 1.5
# A normal is least precise at a grazing angle, where it would give indirect light the most weight.
MIN_COSINE = 0.3
# Schlick's approximation of the reflectance of a clear coat.
COAT_REFLECTANCE = 0.04
FRESNEL_POWER = 5
# The assumed share of surfaces with such a coat, and the exponent of its lobe. Both are tuned.
COATED_SHARE = 0.45
LOBE_EXPONENT = 25.0
# Noise moves the patches of one plane this far off it. They must not light each other.
ROUGHNESS_M_PER_M = 0.002
# A patch is not a point, so this share of its area softens the inverse square of the distance.
SOFTENING_AREA_SHARE = 0.5
# 80 and 120 MHz are the second and the third multiple of this.
BASE_FREQUENCY_HZ = 40e6
# A larger correction is more likely a failure of the model.
MAX_CORRECTION_M = 0.15
# Fades the correction out where no patch nearby was measured.
MIN_WEIGHT = 0.01
# Avoids divisions by zero.
EPSILON = 1e-6
_TINY_WEIGHT = 1e-9


class _Patches(NamedTuple):
    """Vectors have the shape (3, n), and the others (n,)."""

    position: NDArray  # metres
    normal: NDArray  # towards the sensor
    mirror_direction: NDArray  # of the sensor's light after a specular reflection
    range_m: NDArray
    area: NDArray  # square metres
    irradiance: NDArray  # the amplitude that direct light would give on white
    gloss: NDArray  # the light that it reflects in the mirror direction


def share_of_80_mhz(settings: Settings) -> float:
    """Its weight in the fused range, beside 120 MHz. 16 MHz has little or none."""
    weight_80, _, weight_120 = settings.fusion_weights
    return weight_80 / (weight_80 + weight_120 + _TINY_WEIGHT)


def _fit_planes(frame: DepthFrame) -> tuple[NDArray, NDArray, NDArray]:
    """Each patch's central point (3, n), normal (3, n) and amplitude (n,); 0 if it has none.

    On a plane, inverse depth is linear in the ray's x and y.
    """
    rows, columns = np.mgrid[:PATCH_ROWS, :PATCH_COLUMNS] * PATCH_PIXELS + PATCH_PIXELS // 2
    centres = ((rows + TOP_MARGIN_PIXELS) * WIDTH + columns).ravel()
    steps = np.array([-SEED_SPACING_PIXELS, 0, SEED_SPACING_PIXELS])
    seeds = frame.best_depth.ravel()[centres[:, None, None] + steps[:, None] * WIDTH + steps]
    half = PATCH_PIXELS // 2
    rows, columns = np.mgrid[1 - half : half : FIT_ROW_STRIDE, -half:half]
    pixels = centres[:, None] + (rows * WIDTH + columns).ravel()

    rays = rays_of(frame.camera)[:2].reshape(2, -1).astype(float)
    offsets = rays[:, pixels] - rays[:, centres, None]
    terms = np.nan_to_num(np.array([*offsets, np.ones(pixels.shape)]))
    inverse_depth = 1 / frame.best_depth.ravel()[pixels]
    is_usable = frame.vote_confidence.ravel()[pixels] > MIN_FIT_CONFIDENCE
    planes = np.zeros((3, len(centres)))  # the slopes in x and y, and the value at the centre
    planes[2] = 1 / np.median(np.median(seeds, axis=2), axis=1)
    amplitude, is_fitted = np.zeros(len(centres)), np.ones(len(centres), bool)
    for tolerance in FIT_TOLERANCES:
        misfit = inverse_depth - (planes[..., None] * terms).sum(axis=0)
        is_on = is_usable & (np.abs(misfit) < tolerance * planes[2, :, None])
        is_fitted &= is_on.sum(axis=1) >= MIN_FIT_PIXELS
        used = (terms * is_on)[:, is_fitted]
        moments = np.einsum("inp,jnp->nij", used, used) + FIT_REGULARISER * np.diag([1, 1, 0])
        sums = np.einsum("inp,np->ni", used, np.where(is_on, inverse_depth, 0)[is_fitted])
        planes[:, is_fitted] = np.linalg.solve(moments, sums[..., None])[..., 0].T
        mean_ir = (frame.ir.ravel()[pixels] * is_on).sum(axis=1) / is_on.sum(axis=1)
        amplitude[is_fitted] = mean_ir[is_fitted] / IR_SCALE

    (slope_x, slope_y, middle), (x, y) = planes, rays[:, centres]
    normal = -np.array([slope_x, slope_y, middle - slope_x * x - slope_y * y])
    is_in_range = (middle > MIN_INVERSE_DEPTH) & (middle < MAX_INVERSE_DEPTH)
    position = np.array([x, y, np.ones_like(x)]) / middle
    return position, normal / np.linalg.norm(normal, axis=0), np.where(is_in_range, amplitude, 0)


def _describe(position: NDArray, normal: NDArray, image_area: NDArray | float) -> _Patches:
    """`image_area` is what a patch covers of the plane z = 1."""
    range_m = np.linalg.norm(position, axis=0)
    ray_length, direction = range_m / position[2], position / range_m
    facing = -(normal * direction).sum(axis=0)
    cosine = np.maximum(facing, MIN_COSINE)
    area = image_area * range_m**2 / (ray_length**3 * cosine)
    irradiance = WHITE_AMPLITUDE * cosine / (ray_length**4 * range_m**2)
    fresnel = COAT_REFLECTANCE + (1 - cosine) ** FRESNEL_POWER
    gloss = area * irradiance * fresnel * COATED_SHARE * LOBE_EXPONENT / 2
    mirror_direction = direction + 2 * facing * normal
    return _Patches(position, normal, mirror_direction, range_m, area, irradiance, gloss)


def _extend(position: NDArray, normal: NDArray, pitch: float) -> tuple[NDArray, NDArray]:
    """The indices of the outer patches, and the positions of their extensions beyond the view."""
    grid = np.arange(PATCH_ROWS * PATCH_COLUMNS).reshape(PATCH_ROWS, PATCH_COLUMNS)
    borders = [grid[0], grid[-1], grid[:, 0], grid[:, -1]]
    outwards = np.repeat([[0, 0, -1, 1], [-1, 1, 0, 0], [0, 0, 0, 0]], list(map(len, borders)), 1)
    outer = np.concatenate(borders)
    ray = position[:, outer] / position[2, outer]
    new_ray = ray + outwards * (EXTENSION_PATCHES + 1) / 2 * pitch
    facing, new_facing = ((normal[:, outer] * each).sum(axis=0) for each in (ray, new_ray))
    ratio = (facing / np.minimum(new_facing, -EPSILON)).clip(
        MIN_EXTENSION_RATIO, MAX_EXTENSION_RATIO
    )
    return outer, new_ray * position[2, outer] * ratio


def _range_errors(own: _Patches, others: _Patches, albedo: NDArray, share_80: float) -> NDArray:
    """The metres that the light of `others`, which have `albedo`, adds to each of `own`."""
    between = others.position[:, None] - own.position[..., None]
    roughness = ROUGHNESS_M_PER_M * own.range_m[:, None]
    above_own = np.einsum("in,inm->nm", own.normal, between) - roughness
    above_other = -np.einsum("im,inm->nm", others.normal, between) - roughness
    distance = np.sqrt((between**2).sum(axis=0) + EPSILON)

    off_mirror = 1 + np.einsum("im,inm->nm", others.mirror_direction, between) / distance
    lobe = np.maximum(1 - off_mirror * LOBE_EXPONENT / 4, 0) ** 4  # close to a power of the cosine
    sent = others.gloss * lobe + albedo * others.area * others.irradiance * above_other / distance
    spread = np.pi * distance**2 + SOFTENING_AREA_SHARE * others.area
    is_lit = (above_own > 0) & (above_other > 0) & (albedo > 0)
    light = np.where(is_lit, sent * above_own / distance / spread, 0)
    detour_m = np.where(is_lit, others.range_m + distance - own.range_m[:, None], 0)

    error = np.zeros(len(light))
    for multiple, share in ((2, share_80), (3, 1 - share_80)):
        radians_per_m = 2 * np.pi * multiple * BASE_FREQUENCY_HZ / LIGHT_SPEED
        total = own.irradiance + (light * np.exp(1j * radians_per_m * detour_m)).sum(axis=1)
        error += share * np.angle(total) / (2 * radians_per_m)
    return error.clip(-MAX_CORRECTION_M, MAX_CORRECTION_M)


def _interpolation(pixels: NDArray, patches: int) -> NDArray:
    """The linear weights of the patches for each pixel, as (pixel, patch)."""
    place = np.clip(pixels / PATCH_PIXELS - 0.5, 0, patches - 1)
    return np.maximum(1 - np.abs(place[:, None] - np.arange(patches)), 0)


def subtract_multipath(frame: DepthFrame) -> None:
    """The NumPy reference."""
    settings, pitch = frame.settings, PATCH_PIXELS / frame.camera.lens.fx
    with np.errstate(divide="ignore", invalid="ignore"):
        position, normal, amplitude = _fit_planes(frame)
        seen = _describe(position, normal, pitch**2)
        albedo = np.where(amplitude > 0, np.minimum(amplitude / seen.irradiance, 1), 0)
        outer, beyond = _extend(position, normal, pitch)
        extensions = _describe(beyond, normal[:, outer], EXTENSION_PATCHES * pitch**2)
        both = _Patches(*(np.hstack(pair) for pair in zip(seen, extensions, strict=True)))
        errors = _range_errors(
            seen, both, np.hstack([albedo, albedo[outer]]), share_of_80_mhz(settings)
        )

    rows = _interpolation(np.arange(HEIGHT) - TOP_MARGIN_PIXELS, PATCH_ROWS)
    columns = _interpolation(np.arange(WIDTH), PATCH_COLUMNS)
    error, weight = (
        rows @ np.where(albedo > 0, values, 0).reshape(PATCH_ROWS, PATCH_COLUMNS) @ columns.T
        for values in (errors, 1.0)
    )
    error /= (weight + MIN_WEIGHT) * frame.camera.ray_length
    frame.depth[...] = frame.depth - error
    frame.best_depth[...] = frame.best_depth - error
    is_outside = (frame.depth < settings.min_depth) | (frame.depth > settings.max_depth)
    frame.depth[is_outside] = np.nan
    frame.flags[is_outside] = Flag.OUT_OF_RANGE


def correct_multipath(frame: DepthFrame) -> None:
    modules = "corrections.multipath", "corrections.multipath_kernels"
    before = None if frame.sigma is None else frame.best_depth.copy()
    implementation(*modules, frame.compiled).subtract_multipath(frame)
    if before is not None:
        frame.multipath_error = before - frame.best_depth
