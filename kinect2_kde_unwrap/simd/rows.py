"""A row as kernels hand it on: an array of planes, each padded on both sides."""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import WIDTH
from .compiler import inline
from .vector import Vec, load, store, sum_of_16

PAD = 16
STRIDE = WIDTH + 2 * PAD


def aligned(*planes: int) -> NDArray:
    size = int(np.prod(planes)) * STRIDE
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(*planes, STRIDE)


@inline
def get(row: NDArray, plane: int, x: int) -> Vec:
    return load(row, plane * STRIDE + PAD + x)


@inline
def put(row: NDArray, plane: int, x: int, value: Vec) -> None:
    store(row, plane * STRIDE + PAD + x, value)


@inline
def add(row: NDArray, plane: int, x: int, value: Vec) -> None:
    put(row, plane, x, get(row, plane, x) + value)


@inline
def sum_of_lanes(values: Vec, spare: NDArray) -> float:
    """`spare` is 16 floats, of which those beyond the lanes are zero."""
    store(spare, 0, values)
    return sum_of_16(spare, 0)
