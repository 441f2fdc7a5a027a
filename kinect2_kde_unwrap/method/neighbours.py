"""Access to each pixel's neighbours."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray


def square(radius: int) -> Iterator[tuple[int, int]]:
    """Yield every offset (dy, dx) of a square window, including (0, 0)."""
    return product(range(-radius, radius + 1), range(-radius, radius + 1))


def shifted(planes: NDArray, dy: int, dx: int) -> NDArray:
    """Return each pixel's neighbour at (dy, dx), for (..., row, column) planes; zero outside."""
    height, width = planes.shape[-2:]
    reach = max(abs(dy), abs(dx))
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(reach, reach)] * 2)
    return padded[..., reach + dy : reach + dy + height, reach + dx : reach + dx + width]


def flat_neighbours(image: NDArray, dy: int, dx: int) -> NDArray:
    """Like `shifted`, but the outer rows repeat, and a row continues into the next one.

    This needs no padding in a kernel. It suits rules that a few wrong neighbours do not harm.
    """
    height, width = image.shape
    rows = (np.arange(height) + dy).clip(0, height - 1)
    return image.take(rows[:, None] * width + np.arange(width) + dx, mode="clip")
