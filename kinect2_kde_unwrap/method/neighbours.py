"""Access to each pixel's neighbours."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray


def square(radius: int) -> Iterator[tuple[int, int]]:
    return product(range(-radius, radius + 1), range(-radius, radius + 1))


def shifted(planes: NDArray, dy: int, dx: int) -> NDArray:
    """Each pixel's neighbour at (dy, dx); zero outside the image."""
    height, width = planes.shape[-2:]
    reach = max(abs(dy), abs(dx))
    padded = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(reach, reach)] * 2)
    return padded[..., reach + dy : reach + dy + height, reach + dx : reach + dx + width]
