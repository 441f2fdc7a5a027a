"""Takes out of the depth what light that bounces between surfaces adds to it.

The image is cut into patches, each with a place, a normal and an albedo. The light that each sends
to every other arrives late, and turns that one's phases by an angle that is then taken off. The
correction is as smooth as that light, so it changes no shape smaller than a patch. It works on
finished depth, and so stands once for all back ends.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.geometry import WHITE_AMPLITUDE, Camera, rays_of
from ..sensor.packet import HEIGHT, IR_SCALE, LIGHT_SPEED, WIDTH
from ..settings import Settings
from ..simd.compiler import LANES, inline, kernel, stage
from ..simd.rows import sum_of_lanes as total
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

_SIDE, _TOP = 16, 4
_ROWS, _COLUMNS = HEIGHT // _SIDE, WIDTH // _SIDE
_SEEN = _ROWS * _COLUMNS
# The light falls a little beyond the view, where the outer patches are taken to go on this far.
_BEYOND_PATCHES = 5
_PATCHES = -(-(_SEEN + 2 * (_ROWS + _COLUMNS)) // 16) * 16
_PLANE = HEIGHT * WIDTH
# The planes of the patches. `_MATTE` and `_GLOSS` are the light that they send on.
_PLACE, _NORMAL, _MIRROR = 0, 3, 6
_RANGE, _AREA, _LIT, _ALBEDO, _MATTE, _GLOSS, _FACTS = range(9, 16)
_LEAST_CONFIDENCE, _LEAST_PIXELS = 0.25, 20
# A normal is least sure at a grazing angle, where it would make the indirect light count most.
_LEAST_COSINE = 0.3
# Surfaces are taken to have a clear coat this often, with a lobe of this exponent.
_COATED_SHARE, _SHARPNESS = 0.45, 25.0
# Noise puts a plane's patches this far off it, for each metre of range.
_ROUGHNESS = 0.002
_MOST_M = 0.15
_BASE_HZ = 40e6  # 80 and 120 MHz are its square and its cube
_OUT_OF_RANGE = int(Flag.OUT_OF_RANGE)


@inline
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _row_middle(guess: NDArray, at: int) -> float:
    return _middle(guess[at - 5], guess[at], guess[at + 5])


@stage
def _fit_plane(images: Any, at: int, spare: NDArray) -> tuple[float, float, float, float]:
    """1 / z as a plane over the rays around the pixel `at`, and its amplitude; 0 if it has none."""
    guess, confidence, ir, rays = images
    x0, y0, step = rays[at], rays[_PLANE + at], 5 * WIDTH
    z = _middle(
        _row_middle(guess, at - step), _row_middle(guess, at), _row_middle(guess, at + step)
    )
    a, b, c, amplitude = 0.0, 0.0, 1 / z, 0.0
    for tolerance in (0.25, 0.04):
        n = sx = sy = sw = sxx = sxy = syy = sxw = syw = light = splat(0.0)
        for row in range(1 - _SIDE // 2, _SIDE // 2, 2):
            for i in range(at + row * WIDTH - _SIDE // 2, at + row * WIDTH + _SIDE // 2, LANES):
                x, y = load(rays, i) - x0, load(rays, _PLANE + i) - y0
                w = 1.0 / load(guess, i) - c
                is_on = absolute(w - a * x - b * y) < tolerance * c
                is_on = is_on & (load(confidence, i) > _LEAST_CONFIDENCE)
                x, y, w = where(is_on, x, 0.0), where(is_on, y, 0.0), where(is_on, w, 0.0)
                n, light = n + where(is_on, 1.0, 0.0), light + where(is_on, load(ir, i), 0.0)
                sx, sy, sw, sxx, sxy = sx + x, sy + y, sw + w, sxx + x * x, sxy + x * y
                syy, sxw, syw = syy + y * y, sxw + x * w, syw + y * w
        count = total(n, spare)
        if count < _LEAST_PIXELS:
            break
        mx, my, mw = total(sx, spare) / count, total(sy, spare) / count, total(sw, spare) / count
        xx, yy = total(sxx, spare) - count * mx * mx, total(syy, spare) - count * my * my
        xw, yw = total(sxw, spare) - count * mx * mw, total(syw, spare) - count * my * mw
        xy, xx, yy = total(sxy, spare) - count * mx * my, xx + 1e-5, yy + 1e-5
        a, b = (xw * yy - yw * xy) / (xx * yy - xy * xy), (yw * xx - xw * xy) / (xx * yy - xy * xy)
        c, amplitude = c + mw - a * mx - b * my, total(light, spare) / (count * IR_SCALE)
    return a, b, c, amplitude if 0.05 < c < 10 else 0.0


@stage
def _describe(p: NDArray, i: int, x: float, y: float, z: float, normal: Any, angle: float) -> None:
    """A patch on the ray (x, y, 1), which covers `angle` of the plane z = 1."""
    length = math.sqrt(x * x + y * y + 1)
    facing = -(normal[0] * x + normal[1] * y + normal[2]) / length
    cosine, range_m = max(facing, _LEAST_COSINE), z * length
    for axis, ray in enumerate((x, y, x * 0 + 1)):
        p[_PLACE + axis, i], p[_NORMAL + axis, i] = ray * z, normal[axis]
        p[_MIRROR + axis, i] = ray / length + 2 * facing * normal[axis]
    p[_RANGE, i], p[_AREA, i] = range_m, angle * range_m**2 / (length**3 * cosine)
    p[_LIT, i] = WHITE_AMPLITUDE * cosine / (length**4 * range_m**2)
    fresnel = 0.04 + (1 - cosine) ** 5
    p[_GLOSS, i] = p[_AREA, i] * p[_LIT, i] * fresnel * (_COATED_SHARE * _SHARPNESS / 2)


@inline
def _set_albedo(p: NDArray, i: int, albedo: float) -> None:
    p[_ALBEDO, i], p[_MATTE, i] = albedo, albedo * p[_AREA, i] * p[_LIT, i]


@stage
def _extend(p: NDArray, i: int, new: int, across: float, down: float, angle: float) -> None:
    if p[_ALBEDO, i] > 0:
        z, normal = p[_PLACE + 2, i], (p[_NORMAL, i], p[_NORMAL + 1, i], p[_NORMAL + 2, i])
        x, y = np.float64(p[_PLACE, i] / z), np.float64(p[_PLACE + 1, i] / z)
        before = normal[0] * x + normal[1] * y + normal[2]
        farther = before / min(before + normal[0] * across + normal[1] * down, -1e-6)
        _describe(p, new, x + across, y + down, z * min(max(farther, 0.5), 1.5), normal, angle)
        _set_albedo(p, new, p[_ALBEDO, i])


@stage
def _find_patches(images: Any, pitch: float, p: NDArray, spare: NDArray) -> None:
    rays = images[3]
    for i in range(_SEEN):
        at = (_TOP + i // _COLUMNS * _SIDE + _SIDE // 2) * WIDTH + i % _COLUMNS * _SIDE + _SIDE // 2
        a, b, c, amplitude = _fit_plane(images, at, spare)
        if amplitude > 0:
            x, y = np.float64(rays[at]), np.float64(rays[_PLANE + at])
            ahead = c - a * x - b * y
            scale = -1 / math.sqrt(a * a + b * b + ahead * ahead)
            normal = np.float32(a * scale), np.float32(b * scale), np.float32(ahead * scale)
            _describe(p, i, x, y, 1 / c, normal, pitch**2)
            _set_albedo(p, i, min(amplitude / p[_LIT, i], 1.0))
    reach, angle = (_BEYOND_PATCHES + 1) / 2 * pitch, _BEYOND_PATCHES * pitch**2
    for n in range(_COLUMNS):
        _extend(p, n, _SEEN + n, 0.0, -reach, angle)
        _extend(p, _SEEN - 1 - n, _SEEN + _COLUMNS + n, 0.0, reach, angle)
    for n in range(_ROWS):
        _extend(p, n * _COLUMNS, _SEEN + 2 * _COLUMNS + n, -reach, 0.0, angle)
        _extend(p, _SEEN - 1 - n * _COLUMNS, _SEEN + 2 * _COLUMNS + _ROWS + n, reach, 0.0, angle)


@inline
def _dot(p: NDArray, plane: int, j: int, x: Vec, y: Vec, z: Vec) -> Vec:
    at = plane * _PATCHES + j
    return load(p, at) * x + load(p, at + _PATCHES) * y + load(p, at + 2 * _PATCHES) * z


@inline
def _wave(turns: Vec) -> tuple[Vec, Vec]:
    """Cosine and sine within 0.003, by way of half the angle."""
    t = turns - rint(turns)
    square = t * t
    cosine = 0.9994 + square * (-4.8911 + square * 3.5830)
    sine = t * (3.1406 + square * (-5.1369 + square * 2.2992))
    return cosine * cosine - sine * sine, 2.0 * sine * cosine


@stage
def _range_error(p: NDArray, i: int, share_80: float, spare: NDArray) -> float:
    own = splat(p[_PLACE, i]), splat(p[_PLACE + 1, i]), splat(p[_PLACE + 2, i])
    normal = splat(p[_NORMAL, i]), splat(p[_NORMAL + 1, i]), splat(p[_NORMAL + 2, i])
    own_range, rough = splat(p[_RANGE, i]), splat(_ROUGHNESS * p[_RANGE, i])
    real_80 = imaginary_80 = real_120 = imaginary_120 = splat(0.0)
    for j in range(0, _PATCHES, LANES):
        x, y = load(p, j) - own[0], load(p, _PATCHES + j) - own[1]
        z = load(p, 2 * _PATCHES + j) - own[2]
        above = normal[0] * x + normal[1] * y + normal[2] * z - rough
        beneath = _dot(p, _NORMAL, j, x, y, z) + rough
        in_view = (above > 0.0) & (beneath < 0.0)
        if not anywhere(in_view):
            continue
        square = x * x + y * y + z * z + 1e-6
        inverse = 1.0 / sqrt(square)
        off_mirror = _dot(p, _MIRROR, j, x, y, z) * inverse + 1.0
        lobe = maximum(1.0 - off_mirror * (_SHARPNESS / 4), 0.0)
        lobe *= lobe
        sent = load(p, _GLOSS * _PATCHES + j) * (lobe * lobe)
        sent -= load(p, _MATTE * _PATCHES + j) * (beneath * inverse)
        # A patch is no point, so the inverse square is softened within its own size.
        spread = math.pi * square + 0.5 * load(p, _AREA * _PATCHES + j)
        light = where(in_view, sent * (above * inverse) / spread, 0.0)
        detour = load(p, _RANGE * _PATCHES + j) + square * inverse - own_range
        cosine, sine = _wave(detour * (_BASE_HZ / LIGHT_SPEED))
        real, imaginary = light * (cosine * cosine - sine * sine), light * (2.0 * sine * cosine)
        real_80, imaginary_80 = real_80 + real, imaginary_80 + imaginary
        real_120 += real * cosine - imaginary * sine
        imaginary_120 += real * sine + imaginary * cosine
    slow = math.atan2(total(imaginary_80, spare), p[_LIT, i] + total(real_80, spare))
    fast = math.atan2(total(imaginary_120, spare), p[_LIT, i] + total(real_120, spare))
    error = (
        (share_80 * slow / 2 + (1 - share_80) * fast / 3) * LIGHT_SPEED / (4 * math.pi * _BASE_HZ)
    )
    return min(max(error, -_MOST_M), _MOST_M)


@inline
def _between(pixel: float, count: int) -> tuple[int, float]:
    """The patch before a pixel, and the share of the next."""
    place = min(max(pixel / _SIDE - 0.5, 0.0), count - 1.001)
    return int(place), place - int(place)


@kernel
def _find_errors(
    images: Any, pitch: float, share_80: float, p: NDArray, spare: NDArray, lines: NDArray
) -> None:
    """`lines` gets each row of patches, spread over the columns: the weighted error, the weight."""
    _find_patches(images, pitch, p, spare)
    for i in range(_SEEN):
        p[_LIT, i] = _range_error(p, i, share_80, spare) if p[_ALBEDO, i] > 0 else 0.0
    for x in range(WIDTH):
        column, share = _between(x, _COLUMNS)
        for row in range(_ROWS):
            i = row * _COLUMNS + column
            lines[row, 0, x] = (1 - share) * p[_LIT, i] + share * p[_LIT, i + 1]
            lines[row, 1, x] = (1 - share) * (p[_ALBEDO, i] > 0) + share * (p[_ALBEDO, i + 1] > 0)


@kernel
def _subtract(lines: NDArray, rays: NDArray, limits: Any, planes: Any) -> None:
    depth, guess, flags = planes
    for y in range(HEIGHT):
        row, share = _between(y - _TOP, _ROWS)
        lower, upper = splat(share), splat(1 - share)
        for x in range(0, WIDTH, LANES):
            at, line = y * WIDTH + x, 2 * row * WIDTH + x
            error = upper * load(lines, line) + lower * load(lines, line + 2 * WIDTH)
            weight = upper * load(lines, line + WIDTH) + lower * load(lines, line + 3 * WIDTH)
            error /= (weight + 0.01) * load(rays, 2 * _PLANE + at)
            z = load(depth, at) - error
            store(guess, at, load(guess, at) - error)
            store(depth, at, z)
            if anywhere((z < limits[0]) | (z > limits[1])):
                for i in range(at, at + LANES):
                    if depth[i] < limits[0] or depth[i] > limits[1]:
                        depth[i], flags[i] = np.nan, _OUT_OF_RANGE


def correct_multipath(planes: dict[str, NDArray], camera: Camera, settings: Settings) -> None:
    """Changes `depth` and `guess` in place."""
    flat, rays = {name: plane.ravel() for name, plane in planes.items()}, rays_of(camera).ravel()
    slow, _, fast = settings.fusion_weights
    patches, spare = np.zeros((_FACTS, _PATCHES), np.float32), np.zeros(16, np.float32)
    lines = np.empty((_ROWS, 2, WIDTH), np.float32)
    images = flat["guess"], flat["confidence"], flat["ir"], rays
    _find_errors(images, _SIDE / camera.lens.fx, slow / (slow + fast + 1e-9), patches, spare, lines)
    limits = np.float32(settings.min_depth), np.float32(settings.max_depth)
    _subtract(lines, rays, limits, (flat["depth"], flat["guess"], flat["flags"]))
