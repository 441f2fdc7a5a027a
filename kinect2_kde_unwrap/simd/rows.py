"""The layout of one image row in the kernels: float32 (plane, column), padded on both sides."""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import HEIGHT, WIDTH
from .compiler import LANES, MAX_LANES, inline
from .vector import Vec, load, store, sum_of_16

_FLOAT_BYTES = 4
# Columns of padding on each side, so that kernels can read neighbours without a bounds check.
PAD = MAX_LANES
STRIDE = WIDTH + 2 * PAD


def aligned(*planes: int) -> NDArray:
    """Allocate zeros shaped (*planes, STRIDE), aligned to a cache line."""
    size = int(np.prod(planes)) * STRIDE
    memory = np.zeros(size + MAX_LANES, np.float32)
    # The widest vector is as large as a cache line.
    start = -memory.ctypes.data % (MAX_LANES * _FLOAT_BYTES) // _FLOAT_BYTES
    return memory[start : start + size].reshape(*planes, STRIDE)


@inline
def get(row: NDArray, plane: int, x: int) -> Vec:
    """Load the vector that starts at image column `x` of a plane."""
    return load(row, plane * STRIDE + PAD + x)


@inline
def put(row: NDArray, plane: int, x: int, value: Vec) -> None:
    """Store a vector at image column `x` of a plane."""
    store(row, plane * STRIDE + PAD + x, value)


@inline
def add(row: NDArray, plane: int, x: int, value: Vec) -> None:
    put(row, plane, x, get(row, plane, x) + value)


@inline
def flat_neighbour(y: int, x: int, dy: int, dx: int) -> int:
    """Return where a whole image's vector of `flat_neighbours` starts; nearer in two corners."""
    at = min(max(y + dy, 0), HEIGHT - 1) * WIDTH + x + dx
    return min(max(at, 0), HEIGHT * WIDTH - LANES)


@inline
def sum_of_lanes(values: Vec, spare: NDArray) -> float:
    """Sum a vector. `spare` is work space of `MAX_LANES` floats, initially zero."""
    store(spare, 0, values)
    return sum_of_16(spare, 0)
