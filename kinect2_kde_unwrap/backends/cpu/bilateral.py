"""The bilateral filter, one output row at a time."""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import WIDTH
from .compiler import LANES, inline, stage
from .maths import exp2
from .rows import INVERSE_AMPLITUDE, get, put
from .simd import Vec, splat, where


@stage
def copy_row(row: NDArray, out: NDArray) -> None:
    for plane in range(6):
        for x in range(0, WIDTH, LANES):
            put(out, plane, x, get(row, plane, x))


@inline
def _add_if_in_phase(sums: Any, own: Any, row: NDArray, m: int, x: int, spatial: Vec) -> Any:
    real_sum, imaginary_sum, weights = sums
    steep_real, steep_imaginary, steepness, bright = own
    real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
    inverse = get(row, INVERSE_AMPLITUDE + m, x)
    alike = exp2((steep_real * real + steep_imaginary * imaginary) * inverse - steepness)
    weight = spatial * where(bright, where(inverse > 0.0, alike, 0.0), 1.0)
    return real_sum + weight * real, imaginary_sum + weight * imaginary, weights + weight


@stage
def bilateral_row(above: NDArray, row: NDArray, below: NDArray, c: Any, out: NDArray) -> None:
    steepness, side = splat(c.bilateral_log2), splat(c.bilateral_side)
    corner = side * side
    for m in range(3):
        for x in range(0, WIDTH, LANES):
            real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
            scale = get(row, INVERSE_AMPLITUDE + m, x) * steepness
            own = (
                real * scale,
                imaginary * scale,
                steepness,
                get(row, INVERSE_AMPLITUDE + m, x) > 0.0,
            )
            sums = real, imaginary, splat(1.0)
            for dx in range(-1, 2):
                sums = _add_if_in_phase(sums, own, above, m, x + dx, corner if dx else side)
                sums = _add_if_in_phase(sums, own, below, m, x + dx, corner if dx else side)
                if dx:
                    sums = _add_if_in_phase(sums, own, row, m, x + dx, side)
            normaliser = 1.0 / sums[2]
            put(out, 2 * m, x, sums[0] * normaliser)
            put(out, 2 * m + 1, x, sums[1] * normaliser)
