"""The loops that look for a floor's plane. Points are (axis, point), steepest ray first."""

import math

import numpy as np
from numpy.typing import NDArray

from ..simd.compiler import inline, kernel

_LEAST_POINTS, _STEEP_SHARE = 14, 0.25
# What any point on a plane counts, beside up to 1 for being near; and the sine within
# which a surface is upright.
_ANY_POINT, _UPRIGHT = 0.2, 0.15
# A point this far beneath a plane speaks against it.
_BENEATH_M = 0.12


@inline
def _tolerance_m(z: float) -> float:
    return 0.012 + 0.006 * z


@inline
def _fading(count: int) -> float:
    """Each point counts this share of the one before: the floor is what the steepest rays meet."""
    return math.exp(-1 / (_STEEP_SHARE * count + 1))


@inline
def _dot(plane: NDArray, points: NDArray, i: int) -> float:
    return plane[0] * points[0, i] + plane[1] * points[1, i] + plane[2] * points[2, i]


@kernel
def planes_through(grid: NDArray, out: NDArray) -> int:
    """Downward normals and heights of planes through nearby triples of points; and their count."""
    count = 0
    for rows, columns in ((2, 1), (5, 3)):
        for y in range(rows, grid.shape[1]):
            for x in range(grid.shape[2] - columns):
                p, right, up = grid[:, y, x], grid[:, y, x + columns], grid[:, y - rows, x]
                ax, ay, az = right[0] - p[0], right[1] - p[1], right[2] - p[2]
                bx, by, bz = up[0] - p[0], up[1] - p[1], up[2] - p[2]
                nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
                height = nx * p[0] + ny * p[1] + nz * p[2]
                if abs(height) > 0:
                    scale = math.copysign(1 / math.sqrt(nx * nx + ny * ny + nz * nz), height)
                    for axis, value in enumerate((nx, ny, nz, height)):
                        out[axis, count] = value * scale
                    count += 1
    return count


@kernel
def score(points: NDArray, normals: NDArray, planes: NDArray, out: NDArray) -> None:
    """Under a seat, steeper rays than its own go deeper; beyond a drop, and in a mirror, only
    flatter ones do. Most other surfaces stand upright on a floor."""
    count = points.shape[1]
    fading = _fading(count)
    for n in range(len(planes)):
        plane, support, on, weight = planes[n], 0.0, 0, 1.0
        for i in range(count):
            is_on = abs(_dot(plane, points, i) - plane[3]) < _tolerance_m(points[2, i])
            support, on, weight = support + is_on * weight, on + is_on, weight * fading
        against, weight, upright = 0.0, 1.0, 0.0
        for i in range(count):
            if weight <= support / (on + 1):
                break
            against += weight * (_dot(plane, points, i) - plane[3] > _BENEATH_M)
            weight *= fading
        for i in range(normals.shape[1]):
            upright += max(1 - (_dot(plane, normals, i) * (1 / _UPRIGHT)) ** 2, 0.0)
        out[n] = (support - 2 * against + _ANY_POINT * on) * (1 + 2 * upright / normals.shape[1])


@kernel
def fit_plane(points: NDArray, plane: NDArray) -> int:
    """Moves `plane`, a normal over its height, to the points near it. 0 if they are too few."""
    fading, count = _fading(points.shape[1]), 0
    for width in (2.5, 1.5, 1.2):
        scale, nearness, count = (
            1 / (math.sqrt(plane[0] ** 2 + plane[1] ** 2 + plane[2] ** 2) * width),
            1.0,
            0,
        )
        total = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
        for i in range(points.shape[1]):
            x, y, z = points[0, i], points[1, i], points[2, i]
            sharpness = 1 / _tolerance_m(z)
            fit = max(1 - ((_dot(plane, points, i) - 1) * scale * sharpness) ** 2, 0.0)
            w, nearness, count = (
                (fit * sharpness) ** 2 * nearness,
                nearness * fading,
                count + (fit > 0),
            )
            total, sx, sy, sz = total + w, sx + w * x, sy + w * y, sz + w * z
            xx, xy, xz = xx + w * x * x, xy + w * x * y, xz + w * x * z
            yy, yz, zz = yy + w * y * y, yz + w * y * z, zz + w * z * z
        if count < _LEAST_POINTS:
            return 0
        # The old plane counts a little, so that a strip of floor cannot tilt it.
        prior = 0.003 * total
        xx, yy, zz = xx + prior, yy + prior, zz + prior
        sx, sy, sz = sx + prior * plane[0], sy + prior * plane[1], sz + prior * plane[2]
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * a + xy * b + xz * c
        plane[0] = (a * sx + b * sy + c * sz) / determinant
        plane[1] = (b * sx + d * sy + e * sz) / determinant
        plane[2] = (c * sx + e * sy + f * sz) / determinant
    return count


def load_kernels() -> None:
    points = np.ones((3, 1))
    score(points, points, np.ones((1, 4)), np.ones(1))
    fit_plane(points, np.ones(3))
