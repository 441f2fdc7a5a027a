"""The functions of `reference.py`, compiled. Unsigned indices spare a test for negative ones."""

import numpy as np
from numpy.typing import NDArray

from ..simd.compiler import kernel


@kernel
def rectify(image: NDArray, source: NDArray, fill: float, out: NDArray) -> None:
    for i in range(source.size):
        out[i] = image[np.uint32(source[i])] if source[i] >= 0 else fill


@kernel
def rectify_to_counts(image: NDArray, source: NDArray, scale: float, out: NDArray) -> None:
    for i in range(source.size):
        value = image[np.uint32(max(source[i], 0))] * np.float32(scale) + np.float32(0.5)
        out[i] = np.int32(value if (source[i] >= 0) & (value > 0) else np.float32(0))


@kernel
def project_points(
    depth: NDArray,
    ir: NDArray,
    confidence: NDArray,
    rays: NDArray,
    strides: tuple[int, int],
    out: NDArray,
) -> None:
    for row in range(out.shape[0]):
        y = np.uint64(row * strides[0])
        for column in range(out.shape[1]):
            x = np.uint64(column * strides[1])
            z = depth[y, x]
            out[row, column, 0] = rays[0, y, x] * z
            out[row, column, 1] = rays[1, y, x] * z
            out[row, column, 2] = z
            if out.shape[2] > 3:
                out[row, column, 3] = ir[y, x]
                out[row, column, 4] = confidence[y, x]


@kernel
def compact_points(points: NDArray) -> int:
    count = np.uint64(0)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        points[count, 0], points[count, 1], points[count, 2] = x, y, z
        for field in range(3, points.shape[1]):
            points[count, field] = points[i, field]
        count += np.uint64(not np.isnan(z))
    return int(count)
