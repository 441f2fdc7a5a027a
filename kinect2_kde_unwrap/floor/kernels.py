"""The functions of `reference.py`, compiled. That file explains them."""

import math

from numpy.typing import NDArray

from ..simd.compiler import allow_in_kernels, inline, kernel
from .reference import (
    BELOW_PLANE_M,
    BELOW_PLANE_PENALTY,
    FIT_PRIOR_SHARE,
    FIT_WIDTHS,
    MIN_FIT_POINTS,
    PLANE_HEIGHT,
    SCORE_PER_POINT,
    TRIANGLES,
    UPRIGHT_BONUS,
    UPRIGHT_SINE,
    tolerance_m,
    weight_decay,
)

allow_in_kernels(tolerance_m, weight_decay)


@inline
def _dot(plane: NDArray, points: NDArray, i: int) -> float:
    return plane[0] * points[0, i] + plane[1] * points[1, i] + plane[2] * points[2, i]


@kernel
def propose_planes(grid: NDArray, out: NDArray) -> int:
    count = 0
    for rows, columns in TRIANGLES:
        for y in range(rows, grid.shape[1]):
            for x in range(grid.shape[2] - columns):
                corner, right, up = grid[:, y, x], grid[:, y, x + columns], grid[:, y - rows, x]
                ax, ay, az = right[0] - corner[0], right[1] - corner[1], right[2] - corner[2]
                bx, by, bz = up[0] - corner[0], up[1] - corner[1], up[2] - corner[2]
                nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
                height = nx * corner[0] + ny * corner[1] + nz * corner[2]
                if abs(height) > 0:
                    scale = math.copysign(1 / math.sqrt(nx * nx + ny * ny + nz * nz), height)
                    for axis, value in enumerate((nx, ny, nz, height)):
                        out[axis, count] = value * scale
                    count += 1
    return count


@kernel
def score_planes(points: NDArray, normals: NDArray, planes: NDArray, out: NDArray) -> None:
    decay = weight_decay(points.shape[1])
    for n in range(len(planes)):
        plane = planes[n]
        support, count, weight = 0.0, 0, 1.0
        for i in range(points.shape[1]):
            is_on = abs(_dot(plane, points, i) - plane[PLANE_HEIGHT]) < tolerance_m(points[2, i])
            support += is_on * weight
            count += is_on
            weight *= decay
        against, weight = 0.0, 1.0
        for i in range(points.shape[1]):
            if weight <= support / (count + 1):
                break
            against += weight * (_dot(plane, points, i) - plane[PLANE_HEIGHT] > BELOW_PLANE_M)
            weight *= decay
        upright = 0.0
        for i in range(normals.shape[1]):
            upright += max(1 - (_dot(plane, normals, i) * (1 / UPRIGHT_SINE)) ** 2, 0.0)
        score = support - BELOW_PLANE_PENALTY * against + SCORE_PER_POINT * count
        out[n] = score * (1 + UPRIGHT_BONUS * upright / normals.shape[1])


@kernel
def fit_plane(points: NDArray, plane: NDArray) -> int:
    decay, count = weight_decay(points.shape[1]), 0
    for width in FIT_WIDTHS:
        scale = 1 / (math.sqrt(plane[0] ** 2 + plane[1] ** 2 + plane[2] ** 2) * width)
        steepness, count = 1.0, 0
        total = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
        for i in range(points.shape[1]):
            x, y, z = points[0, i], points[1, i], points[2, i]
            per_tolerance = 1 / tolerance_m(z)
            closeness = max(1 - ((_dot(plane, points, i) - 1) * scale * per_tolerance) ** 2, 0.0)
            w = (closeness * per_tolerance) ** 2 * steepness
            steepness *= decay
            count += closeness > 0
            total, sx, sy, sz = total + w, sx + w * x, sy + w * y, sz + w * z
            xx, xy, xz = xx + w * x * x, xy + w * x * y, xz + w * x * z
            yy, yz, zz = yy + w * y * y, yz + w * y * z, zz + w * z * z
        if count < MIN_FIT_POINTS:
            return 0
        prior = FIT_PRIOR_SHARE * total
        xx, yy, zz = xx + prior, yy + prior, zz + prior
        sx, sy, sz = sx + prior * plane[0], sy + prior * plane[1], sz + prior * plane[2]
        # The cofactors of the symmetric matrix of moments solve it without an allocation.
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * a + xy * b + xz * c
        plane[0] = (a * sx + b * sy + c * sz) / determinant
        plane[1] = (b * sx + d * sy + e * sz) / determinant
        plane[2] = (c * sx + e * sy + f * sz) / determinant
    return count
