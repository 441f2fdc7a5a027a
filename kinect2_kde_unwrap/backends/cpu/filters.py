"""The bilateral and the adaptive filter, one output row at a time."""

from typing import Any

from numpy.typing import NDArray

from ...sensor.packet import WIDTH
from .compiler import LANES, inline, stage
from .maths import exp2
from .rows import INVERSE_AMPLITUDE, POWER, VARIANCE, get, put
from .simd import Vec, maximum, minimum, splat, where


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


@inline
def _likeness(row: NDArray, x: int, other: NDArray, other_x: int, limits: Any) -> Vec:
    contrast2, inverse_tolerance = limits
    # Expanded, this would cancel badly; ABSENT neighbours would then pass for near ones.
    distance = splat(0.0)
    for plane in range(6):
        difference = get(row, plane, x) - get(other, plane, other_x)
        distance = difference * difference + distance if plane else difference * difference
    contrast = contrast2 * minimum(get(row, POWER, x), get(other, POWER, other_x))
    explained = get(row, VARIANCE, x) + get(other, VARIANCE, other_x) + contrast
    misfit = distance * inverse_tolerance / explained
    closeness = maximum(1.0 - misfit * misfit, 0.0)
    return closeness * closeness


@stage
def adaptive_first_row(above: NDArray, row: NDArray, below: NDArray, c: Any, out: NDArray) -> None:
    limits = splat(c.contrast2), splat(c.inverse_tolerance)
    for x in range(0, WIDTH, LANES):
        nw = _likeness(row, x, above, x - 1, limits)
        n = _likeness(row, x, above, x, limits)
        ne = _likeness(row, x, above, x + 1, limits)
        w = _likeness(row, x, row, x - 1, limits)
        e = _likeness(row, x, row, x + 1, limits)
        sw = _likeness(row, x, below, x - 1, limits)
        s = _likeness(row, x, below, x, limits)
        se = _likeness(row, x, below, x + 1, limits)
        normaliser = 1.0 / ((1.0 + nw + n + ne + w) + (e + sw + s + se))
        power = splat(0.0)
        for p in range(6):
            upper = nw * get(above, p, x - 1) + n * get(above, p, x) + ne * get(above, p, x + 1)
            lower = sw * get(below, p, x - 1) + s * get(below, p, x) + se * get(below, p, x + 1)
            middle = get(row, p, x) + w * get(row, p, x - 1) + e * get(row, p, x + 1)
            mean = (upper + lower + middle) * normaliser
            power += mean * mean
            put(out, p, x, mean)
        squares = (1.0 + nw * nw + n * n + ne * ne + w * w) + (e * e + sw * sw + s * s + se * se)
        put(out, VARIANCE, x, squares * normaliser * normaliser)
        put(out, POWER, x, power)


@stage
def adaptive_cross_row(
    above: NDArray, row: NDArray, below: NDArray, step: int, c: Any, out: NDArray
) -> None:
    limits = splat(c.contrast2), splat(c.inverse_tolerance)
    inverse_target = splat(c.inverse_target_snr)
    for x in range(0, WIDTH, LANES):
        variance = get(row, VARIANCE, x)
        # The cap keeps the weights of very bright pixels clear of subnormals.
        ample = minimum(get(row, POWER, x) * inverse_target, 1e4 * variance)
        need = variance * variance / (variance * variance + ample * ample)
        n = need * _likeness(row, x, above, x, limits)
        s = need * _likeness(row, x, below, x, limits)
        w = need * _likeness(row, x, row, x - step, limits)
        e = need * _likeness(row, x, row, x + step, limits)
        normaliser = 1.0 / (1.0 + (n + s) + (w + e))
        power = splat(0.0)
        for p in range(6):
            mean = get(row, p, x) + n * get(above, p, x) + s * get(below, p, x)
            mean = (mean + w * get(row, p, x - step) + e * get(row, p, x + step)) * normaliser
            power += mean * mean
            put(out, p, x, mean)
        variance += n * n * get(above, VARIANCE, x)
        variance += s * s * get(below, VARIANCE, x)
        variance += w * w * get(row, VARIANCE, x - step)
        variance += e * e * get(row, VARIANCE, x + step)
        put(out, VARIANCE, x, variance * normaliser * normaliser)
        put(out, POWER, x, power)
