"""`subtract_multipath` of `multipath.py`, compiled. That file explains it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE, rays_of
from ..sensor.packet import HEIGHT, IR_SCALE, LIGHT_SPEED, WIDTH
from ..simd.compiler import LANES, MAX_LANES, inline, kernel, stage
from ..simd.rows import sum_of_lanes
from ..simd.vector import (
    Vec,
    absolute,
    anywhere,
    load,
    maximum,
    rint,
    splat,
    sqrt,
    store,
    where,
)
from . import multipath as model
from .multipath import PATCH_COLUMNS, PATCH_PIXELS, PATCH_ROWS

_SEEN_PATCHES = PATCH_ROWS * PATCH_COLUMNS
# With the extensions beyond the view, and rounded up to whole vectors.
_PATCHES = math.ceil((_SEEN_PATCHES + 2 * (PATCH_ROWS + PATCH_COLUMNS)) / MAX_LANES) * MAX_LANES
# The rows of the table of patches. The first three are vectors. `_MATTE` and `_GLOSS` are the
# light that a patch reflects.
_POSITION, _NORMAL, _MIRROR = range(0, 9, 3)
_RANGE, _AREA, _IRRADIANCE, _ALBEDO, _MATTE, _GLOSS, _ERROR, _TABLE_ROWS = range(9, 17)
# The two lines that each row of patches is interpolated into.
_LINE_ERROR, _LINE_WEIGHT, _LINES = range(3)
# Keeps an interpolation's second patch inside the table.
_LAST_PLACE_MARGIN = 1.001
# Polynomials in the square of t for cos(pi t) and sin(pi t) / t, where |t| <= 0.5.
_HALF_COSINE = (0.9994, -4.8911, 3.5830)
_HALF_SINE = (3.1406, -5.1369, 2.2992)
_OUT_OF_RANGE = int(Flag.OUT_OF_RANGE)


@inline
def _median(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _row_median(depth: NDArray, at: int) -> float:
    step = model.SEED_SPACING_PIXELS
    return _median(depth[at - step], depth[at], depth[at + step])


@stage
def _fit_plane(images: Any, at: int, spare: NDArray) -> tuple[float, float, float, float]:
    """Inverse depth around the pixel `at` as a x + b y + c, and the amplitude; 0 without a fit."""
    depth, confidence, ir, ray_x, ray_y = images
    x0, y0 = ray_x[at], ray_y[at]
    step, half = model.SEED_SPACING_PIXELS * WIDTH, PATCH_PIXELS // 2
    z = _median(
        _row_median(depth, at - step), _row_median(depth, at), _row_median(depth, at + step)
    )
    a, b, c, amplitude = 0.0, 0.0, 1 / z, 0.0
    for tolerance in model.FIT_TOLERANCES:
        n = sx = sy = sw = sxx = sxy = syy = sxw = syw = light = splat(0.0)
        for row in range(1 - half, half, model.FIT_ROW_STRIDE):
            for i in range(at + row * WIDTH - half, at + row * WIDTH + half, LANES):
                x, y = load(ray_x, i) - x0, load(ray_y, i) - y0
                w = 1.0 / load(depth, i) - c
                is_on = absolute(w - a * x - b * y) < tolerance * c
                is_on = is_on & (load(confidence, i) > model.MIN_FIT_CONFIDENCE)
                x, y, w = where(is_on, x, 0.0), where(is_on, y, 0.0), where(is_on, w, 0.0)
                n, light = n + where(is_on, 1.0, 0.0), light + where(is_on, load(ir, i), 0.0)
                sx, sy, sw, sxx, sxy = sx + x, sy + y, sw + w, sxx + x * x, sxy + x * y
                syy, sxw, syw = syy + y * y, sxw + x * w, syw + y * w
        count = sum_of_lanes(n, spare)
        if count < model.MIN_FIT_PIXELS:
            break
        mean_x = sum_of_lanes(sx, spare) / count
        mean_y = sum_of_lanes(sy, spare) / count
        mean_w = sum_of_lanes(sw, spare) / count
        xx = sum_of_lanes(sxx, spare) - count * mean_x * mean_x + model.FIT_REGULARISER
        yy = sum_of_lanes(syy, spare) - count * mean_y * mean_y + model.FIT_REGULARISER
        xy = sum_of_lanes(sxy, spare) - count * mean_x * mean_y
        xw = sum_of_lanes(sxw, spare) - count * mean_x * mean_w
        yw = sum_of_lanes(syw, spare) - count * mean_y * mean_w
        a = (xw * yy - yw * xy) / (xx * yy - xy * xy)
        b = (yw * xx - xw * xy) / (xx * yy - xy * xy)
        c = c + mean_w - a * mean_x - b * mean_y
        amplitude = sum_of_lanes(light, spare) / (count * IR_SCALE)
    return a, b, c, amplitude if model.MIN_INVERSE_DEPTH < c < model.MAX_INVERSE_DEPTH else 0.0


@stage
def _describe(
    table: NDArray, i: int, x: float, y: float, z: float, normal: Any, image_area: float
) -> None:
    """Enter the patch at depth `z` on the ray (x, y, 1)."""
    length = math.sqrt(x * x + y * y + 1)
    facing = -(normal[0] * x + normal[1] * y + normal[2]) / length
    cosine, range_m = max(facing, model.MIN_COSINE), z * length
    for axis, ray in enumerate((x, y, 1.0)):
        table[_POSITION + axis, i] = ray * z
        table[_NORMAL + axis, i] = normal[axis]
        table[_MIRROR + axis, i] = ray / length + 2 * facing * normal[axis]
    table[_RANGE, i] = range_m
    table[_AREA, i] = image_area * range_m**2 / (length**3 * cosine)
    table[_IRRADIANCE, i] = WHITE_AMPLITUDE * cosine / (length**4 * range_m**2)
    fresnel = model.COAT_REFLECTANCE + (1 - cosine) ** model.FRESNEL_POWER
    lobe_gain = model.COATED_SHARE * model.LOBE_EXPONENT / 2
    table[_GLOSS, i] = table[_AREA, i] * table[_IRRADIANCE, i] * fresnel * lobe_gain


@inline
def _set_albedo(table: NDArray, i: int, albedo: float) -> None:
    table[_ALBEDO, i] = albedo
    table[_MATTE, i] = albedo * table[_AREA, i] * table[_IRRADIANCE, i]


@inline
def _vector(table: NDArray, row: int, i: int) -> tuple[float, float, float]:
    return table[row, i], table[row + 1, i], table[row + 2, i]


@stage
def _extend(table: NDArray, i: int, new: int, across: float, down: float, area: float) -> None:
    """Enter patch `new` on the plane of patch `i`, with its ray moved `across` and `down`."""
    if table[_ALBEDO, i] > 0:
        position, normal = _vector(table, _POSITION, i), _vector(table, _NORMAL, i)
        z = position[2]
        x, y = np.float64(position[0] / z), np.float64(position[1] / z)
        facing = normal[0] * x + normal[1] * y + normal[2]
        ratio = facing / min(facing + normal[0] * across + normal[1] * down, -model.EPSILON)
        ratio = min(max(ratio, model.MIN_EXTENSION_RATIO), model.MAX_EXTENSION_RATIO)
        _describe(table, new, x + across, y + down, z * ratio, normal, area)
        _set_albedo(table, new, table[_ALBEDO, i])


@stage
def _find_patches(images: Any, pitch: float, table: NDArray, spare: NDArray) -> None:
    _, _, _, ray_x, ray_y = images
    for i in range(_SEEN_PATCHES):
        row = model.TOP_MARGIN_PIXELS + i // PATCH_COLUMNS * PATCH_PIXELS + PATCH_PIXELS // 2
        at = row * WIDTH + i % PATCH_COLUMNS * PATCH_PIXELS + PATCH_PIXELS // 2
        a, b, c, amplitude = _fit_plane(images, at, spare)
        if amplitude > 0:
            x, y = np.float64(ray_x[at]), np.float64(ray_y[at])
            ahead = c - a * x - b * y
            scale = -1 / math.sqrt(a * a + b * b + ahead * ahead)
            normal = np.float32(a * scale), np.float32(b * scale), np.float32(ahead * scale)
            _describe(table, i, x, y, 1 / c, normal, pitch**2)
            _set_albedo(table, i, min(amplitude / table[_IRRADIANCE, i], 1.0))
    reach = (model.EXTENSION_PATCHES + 1) / 2 * pitch
    area, last = model.EXTENSION_PATCHES * pitch**2, _SEEN_PATCHES - 1
    for n in range(PATCH_COLUMNS):
        new = _SEEN_PATCHES + n
        _extend(table, n, new, 0.0, -reach, area)
        _extend(table, last - n, new + PATCH_COLUMNS, 0.0, reach, area)
    for n in range(PATCH_ROWS):
        new = _SEEN_PATCHES + 2 * PATCH_COLUMNS + n
        _extend(table, n * PATCH_COLUMNS, new, -reach, 0.0, area)
        _extend(table, last - n * PATCH_COLUMNS, new + PATCH_ROWS, reach, 0.0, area)


@inline
def _others(table: NDArray, row: int, j: int) -> Vec:
    return load(table, row * _PATCHES + j)


@inline
def _dot(table: NDArray, row: int, j: int, x: Vec, y: Vec, z: Vec) -> Vec:
    return (
        _others(table, row, j) * x + _others(table, row + 1, j) * y + _others(table, row + 2, j) * z
    )


@inline
def _cosine_and_sine(turns: Vec) -> tuple[Vec, Vec]:
    """Within 0.003, from those of half the angle."""
    t = turns - rint(turns)
    square = t * t
    cosine = _HALF_COSINE[0] + square * (_HALF_COSINE[1] + square * _HALF_COSINE[2])
    sine = t * (_HALF_SINE[0] + square * (_HALF_SINE[1] + square * _HALF_SINE[2]))
    return cosine * cosine - sine * sine, 2.0 * sine * cosine


@stage
def _range_error(table: NDArray, i: int, share_80: float, spare: NDArray) -> float:
    own, normal = _vector(table, _POSITION, i), _vector(table, _NORMAL, i)
    own_range = splat(table[_RANGE, i])
    roughness = splat(model.ROUGHNESS_M_PER_M * table[_RANGE, i])
    real_80 = imaginary_80 = real_120 = imaginary_120 = splat(0.0)
    for j in range(0, _PATCHES, LANES):
        x = _others(table, _POSITION, j) - own[0]
        y = _others(table, _POSITION + 1, j) - own[1]
        z = _others(table, _POSITION + 2, j) - own[2]
        above_own = normal[0] * x + normal[1] * y + normal[2] * z - roughness
        below_other = _dot(table, _NORMAL, j, x, y, z) + roughness
        is_lit = (above_own > 0.0) & (below_other < 0.0)
        if not anywhere(is_lit):
            continue
        square = x * x + y * y + z * z + model.EPSILON
        per_distance = 1.0 / sqrt(square)
        off_mirror = _dot(table, _MIRROR, j, x, y, z) * per_distance + 1.0
        lobe = maximum(1.0 - off_mirror * (model.LOBE_EXPONENT / 4), 0.0)
        lobe *= lobe
        sent = _others(table, _GLOSS, j) * (lobe * lobe)
        sent -= _others(table, _MATTE, j) * (below_other * per_distance)
        spread = math.pi * square + model.SOFTENING_AREA_SHARE * _others(table, _AREA, j)
        light = where(is_lit, sent * (above_own * per_distance) / spread, 0.0)
        detour = _others(table, _RANGE, j) + square * per_distance - own_range
        cosine, sine = _cosine_and_sine(detour * (model.BASE_FREQUENCY_HZ / LIGHT_SPEED))
        # The square of the base frequency's phasor is that of 80 MHz, and its cube that of 120.
        real, imaginary = light * (cosine * cosine - sine * sine), light * (2.0 * sine * cosine)
        real_80, imaginary_80 = real_80 + real, imaginary_80 + imaginary
        real_120 += real * cosine - imaginary * sine
        imaginary_120 += real * sine + imaginary * cosine
    direct = table[_IRRADIANCE, i]
    shift_80 = math.atan2(sum_of_lanes(imaginary_80, spare), direct + sum_of_lanes(real_80, spare))
    shift_120 = math.atan2(
        sum_of_lanes(imaginary_120, spare), direct + sum_of_lanes(real_120, spare)
    )
    base_shift = share_80 * shift_80 / 2 + (1 - share_80) * shift_120 / 3
    error = base_shift * LIGHT_SPEED / (4 * math.pi * model.BASE_FREQUENCY_HZ)
    return min(max(error, -model.MAX_CORRECTION_M), model.MAX_CORRECTION_M)


@inline
def _interpolation(pixel: float, patches: int) -> tuple[int, float]:
    """The patch before a pixel, and the weight of the next one."""
    place = min(max(pixel / PATCH_PIXELS - 0.5, 0.0), patches - _LAST_PLACE_MARGIN)
    return int(place), place - int(place)


@kernel
def _find_errors(
    images: Any, pitch: float, share_80: float, table: NDArray, spare: NDArray, lines: NDArray
) -> None:
    """Fill `lines` with each row of patches, interpolated to the image's columns."""
    _find_patches(images, pitch, table, spare)
    errors, albedo = table[_ERROR], table[_ALBEDO]
    for i in range(_SEEN_PATCHES):
        if albedo[i] > 0:
            errors[i] = _range_error(table, i, share_80, spare)
    for x in range(WIDTH):
        column, share = _interpolation(x, PATCH_COLUMNS)
        for row in range(PATCH_ROWS):
            i = row * PATCH_COLUMNS + column
            lines[row, _LINE_ERROR, x] = (1 - share) * errors[i] + share * errors[i + 1]
            lines[row, _LINE_WEIGHT, x] = (1 - share) * (albedo[i] > 0) + share * (
                albedo[i + 1] > 0
            )


@inline
def _between_rows(lines: NDArray, row: int, share: float, line: int, x: int) -> Vec:
    at = (row * _LINES + line) * WIDTH + x
    return splat(1 - share) * load(lines, at) + splat(share) * load(lines, at + _LINES * WIDTH)


@kernel
def _subtract(lines: NDArray, ray_length: NDArray, limits: Any, images: Any) -> None:
    depth, best_depth, flags = images
    min_depth, max_depth = limits
    for y in range(HEIGHT):
        row, share = _interpolation(y - model.TOP_MARGIN_PIXELS, PATCH_ROWS)
        for x in range(0, WIDTH, LANES):
            at = y * WIDTH + x
            error = _between_rows(lines, row, share, _LINE_ERROR, x)
            weight = _between_rows(lines, row, share, _LINE_WEIGHT, x)
            error /= (weight + model.MIN_WEIGHT) * load(ray_length, at)
            z = load(depth, at) - error
            store(best_depth, at, load(best_depth, at) - error)
            store(depth, at, z)
            if anywhere((z < min_depth) | (z > max_depth)):
                for i in range(at, at + LANES):
                    if depth[i] < min_depth or depth[i] > max_depth:
                        depth[i], flags[i] = np.nan, _OUT_OF_RANGE


def subtract_multipath(frame: DepthFrame) -> None:
    settings = frame.settings
    ray_x, ray_y, ray_length = rays_of(frame.camera).reshape(3, -1)
    best_depth = frame.best_depth.ravel()
    images = best_depth, frame.vote_confidence.ravel(), frame.ir.ravel(), ray_x, ray_y
    table = np.zeros((_TABLE_ROWS, _PATCHES), np.float32)
    lines = np.empty((PATCH_ROWS, _LINES, WIDTH), np.float32)
    pitch, spare = PATCH_PIXELS / frame.camera.lens.fx, np.zeros(MAX_LANES, np.float32)
    _find_errors(images, pitch, model.share_of_80_mhz(settings), table, spare, lines)
    limits = np.float32(settings.min_depth), np.float32(settings.max_depth)
    _subtract(lines, ray_length, limits, (frame.depth.ravel(), best_depth, frame.flags.ravel()))
