"""The fit of the sum model: `fit_sums` of `method/survey.py`."""

import numpy as np
from numpy.typing import NDArray

from ...method import segments as planes
from ...method.segments import STORED_TERMS
from ...method.sums import MODEL_TERMS
from ...method.survey import CAUCHY_SCALE, FIT_TOLERANCES, PRIOR_PRECISION
from ...sensor.packet import (
    FREQUENCIES,
    MHZ_16,
    MHZ_80,
    MHZ_120,
)
from ...simd.compiler import LANES, MAX_LANES, inline, kernel
from ...simd.rows import sum_of_lanes
from ...simd.vector import load, splat

_UNKNOWNS = FREQUENCIES * MODEL_TERMS
# The planes of `work`, which has one column per segment. The model's terms come first.
_CENTRED_SUMS = _UNKNOWNS  # each frequency's sum minus the mean of the three
_WEIGHT = _CENTRED_SUMS + FREQUENCIES
_OUTLIER_VARIANCE = _WEIGHT + 1
_WEIGHTED = _WEIGHT + 2  # one term times the weight
_WORK_PLANES = _WEIGHT + 3
# `_sum_of_products` reads two vectors at a time, so the columns are padded to a multiple of this.
_COLUMN_MULTIPLE = 2 * MAX_LANES


@inline
def _sum_of_products(work: NDArray, first: int, second: int, spare: NDArray) -> float:
    """Return the dot product of two planes of `work`."""
    even = odd = splat(0.0)
    a, b = first * work.shape[1], second * work.shape[1]
    for i in range(0, work.shape[1], 2 * LANES):
        even += load(work, a + i) * load(work, b + i)
        odd += load(work, a + i + LANES) * load(work, b + i + LANES)
    return sum_of_lanes(even + odd, spare)


@inline
def _solve(system: NDArray) -> None:
    """Solve by Gauss-Jordan elimination, in place. The last column is the right-hand side.

    The matrix is positive definite, so no pivoting is needed.
    """
    for pivot in range(_UNKNOWNS):
        for row in range(_UNKNOWNS):
            factor = system[row, pivot] / system[pivot, pivot] * (row != pivot)
            for column in range(pivot, _UNKNOWNS + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(_UNKNOWNS):
        system[row, _UNKNOWNS] /= system[row, row]


@kernel
def _fit(
    segments: NDArray,
    variance: float,
    work: NDArray,
    spare: NDArray,
    system: NDArray,
    residuals: NDArray,
) -> None:
    count = segments.shape[1]
    for m in range(FREQUENCIES):
        for i in range(count):
            work[MODEL_TERMS * m, i] = 1
            total = segments[MHZ_80, i] + segments[MHZ_16, i] + segments[MHZ_120, i]
            work[_CENTRED_SUMS + m, i] = segments[m, i] - total / FREQUENCIES
        for term in range(1, MODEL_TERMS):
            stored = planes.SUM_TERMS + STORED_TERMS * m + term - 1
            for i in range(count):
                work[MODEL_TERMS * m + term, i] = segments[stored, i]
    for tolerance in FIT_TOLERANCES:
        for i in range(count):
            work[_WEIGHT, i] = 1 / (
                variance + tolerance**2 * segments[planes.POWER, i] + work[_OUTLIER_VARIANCE, i]
            )
        for a in range(_UNKNOWNS):
            for i in range(count):
                work[_WEIGHTED, i] = work[_WEIGHT, i] * work[a, i]
            system[a, _UNKNOWNS] = _sum_of_products(
                work, _WEIGHTED, _CENTRED_SUMS + a // MODEL_TERMS, spare
            )
            for b in range(a + 1):
                centring = (a // MODEL_TERMS == b // MODEL_TERMS) - 1 / FREQUENCIES
                product = centring * _sum_of_products(work, _WEIGHTED, b, spare)
                system[a, b] = system[b, a] = product + PRIOR_PRECISION[a, b]
        _solve(system)
        for m in range(FREQUENCIES):
            for i in range(count):
                residuals[m, i] = segments[m, i]
            for a in range(MODEL_TERMS * m, MODEL_TERMS * (m + 1)):
                factor = system[a, _UNKNOWNS]
                for i in range(count):
                    residuals[m, i] -= factor * work[a, i]
        for i in range(count):
            first, second, third = residuals[MHZ_80, i], residuals[MHZ_16, i], residuals[MHZ_120, i]
            squares = first * first + second * second + third * third
            work[_OUTLIER_VARIANCE, i] = (
                squares - (first + second + third) ** 2 / FREQUENCIES
            ) / CAUCHY_SCALE


def fit_sums(segments: NDArray, variance: float) -> tuple[NDArray, NDArray]:
    """Return the model as (frequency, term), and the residuals as (frequency, segment)."""
    count = segments.shape[1]
    padded_count = count + -count % _COLUMN_MULTIPLE
    work = np.zeros((_WORK_PLANES, padded_count), np.float32)
    system, residuals = np.empty((_UNKNOWNS, _UNKNOWNS + 1)), np.empty((FREQUENCIES, count))
    spare = np.zeros(MAX_LANES, np.float32)
    _fit(np.ascontiguousarray(segments), float(variance), work, spare, system, residuals)
    return system[:, _UNKNOWNS].reshape(FREQUENCIES, MODEL_TERMS), residuals
