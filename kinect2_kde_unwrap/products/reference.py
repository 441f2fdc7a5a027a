"""Rectified images and points, in NumPy. `kernels.py` has the same functions compiled."""

import numpy as np
from numpy.typing import NDArray


def rectify(image: NDArray, source: NDArray, fill: float, out: NDArray) -> None:
    """Take each pixel from its index in `source`, or `fill` where that is -1. Flat arrays."""
    out[:] = np.where(source >= 0, image[source], fill)


def to_counts(image: NDArray, scale: float) -> NDArray:
    """Values that become the nearest whole counts when they are truncated; 0 for NaN."""
    return np.fmax(image * np.float32(scale), 0) + np.float32(0.5)


def rectify_to_counts(image: NDArray, source: NDArray, scale: float, out: NDArray) -> None:
    rectify(to_counts(image, scale), source, 0, out)


def project_points(
    depth: NDArray,
    ir: NDArray,
    confidence: NDArray,
    rays: NDArray,
    strides: tuple[int, int],
    out: NDArray,
) -> None:
    """Fill `out`, of shape (rows, columns, fields), with x, y and z, and then IR and confidence."""
    fields = np.stack([rays[0] * depth, rays[1] * depth, depth, ir, confidence], axis=-1)
    out[..., : fields.shape[2]] = fields[:: strides[0], :: strides[1], : out.shape[2]]


def compact_points(points: NDArray) -> int:
    """Move the valid rows of `points`, of shape (n, fields), to the front; return their count."""
    valid = points[~np.isnan(points[:, 2])]
    points[: len(valid)] = valid
    return len(valid)
