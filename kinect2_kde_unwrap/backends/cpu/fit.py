"""The fit of the sensor's own sums, as `method/survey.py` defines it."""

import numpy as np
from numpy.typing import NDArray

from ...method import runs as planes
from ...method.sums import TERMS
from ...method.survey import PRIOR, SLACK
from ...simd.compiler import LANES, inline, kernel
from ...simd.rows import sum_of_lanes
from ...simd.vector import load, splat

_SIZE = 3 * TERMS
# The planes: the terms, the sums less their mean, and what weighs them.
_MIXED, _WEIGHT, _MISSES, _WEIGHTED = _SIZE, *range(_SIZE + 3, _SIZE + 6)


@inline
def _sum_of_products(work: NDArray, first: int, second: int, spare: NDArray) -> float:
    even = odd = splat(0.0)
    a, b = first * work.shape[1], second * work.shape[1]
    for i in range(0, work.shape[1], 2 * LANES):
        even += load(work, a + i) * load(work, b + i)
        odd += load(work, a + i + LANES) * load(work, b + i + LANES)
    return sum_of_lanes(even + odd, spare)


@inline
def _solve(system: NDArray) -> None:
    """In place; it is positive definite, with the right side as its last column."""
    for pivot in range(_SIZE):
        for row in range(_SIZE):
            factor = system[row, pivot] / system[pivot, pivot] * (row != pivot)
            for column in range(pivot, _SIZE + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(_SIZE):
        system[row, _SIZE] /= system[row, row]


@kernel
def _fit(
    runs: NDArray, variance: float, work: NDArray, spare: NDArray, system: NDArray, left: NDArray
) -> None:
    count = runs.shape[1]
    for m in range(3):
        for i in range(count):
            work[TERMS * m, i] = 1
            work[_MIXED + m, i] = runs[m, i] - (runs[0, i] + runs[1, i] + runs[2, i]) / 3
        for term in range(1, TERMS):
            for i in range(count):
                work[TERMS * m + term, i] = runs[planes.SUM_TERMS + (TERMS - 1) * m + term - 1, i]
    for slack in SLACK:
        for i in range(count):
            work[_WEIGHT, i] = 1 / (variance + slack**2 * runs[planes.POWER, i] + work[_MISSES, i])
        for a in range(_SIZE):
            for i in range(count):
                work[_WEIGHTED, i] = work[_WEIGHT, i] * work[a, i]
            system[a, _SIZE] = _sum_of_products(work, _WEIGHTED, _MIXED + a // TERMS, spare)
            for b in range(a + 1):
                mixing = (a // TERMS == b // TERMS) - 1 / 3
                product = mixing * _sum_of_products(work, _WEIGHTED, b, spare)
                system[a, b] = system[b, a] = product + PRIOR[a, b]
        _solve(system)
        for m in range(3):
            for i in range(count):
                left[m, i] = runs[m, i]
            for a in range(TERMS * m, TERMS * (m + 1)):
                factor = system[a, _SIZE]
                for i in range(count):
                    left[m, i] -= factor * work[a, i]
        for i in range(count):
            first, second, third = left[0, i], left[1, i], left[2, i]
            squares = first * first + second * second + third * third
            work[_MISSES, i] = (squares - (first + second + third) ** 2 / 3) / 4


def fit_sums(runs: NDArray, variance: float) -> tuple[NDArray, NDArray]:
    count = runs.shape[1]
    work = np.zeros((_WEIGHTED + 1, -(-count // 32) * 32), np.float32)
    system, left = np.empty((_SIZE, _SIZE + 1)), np.empty((3, count))
    _fit(np.ascontiguousarray(runs), float(variance), work, np.zeros(16, np.float32), system, left)
    return system[:, _SIZE].reshape(3, TERMS), left
