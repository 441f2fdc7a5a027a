"""Elementary functions on vectors, from minimax polynomials."""

from .compiler import inline
from .vector import Vec, absolute, add_to_exponent, maximum, times_sign, where

# Adding this rounds a float32 to an integer, which lands in its low mantissa bits.
_ROUNDER = 1.5 * 2**23


@inline
def exp2(x: Vec) -> Vec:
    """2 ** x within 0.01%. The floor at 2 ** -40 keeps products clear of slow subnormals."""
    x = maximum(x, -40.0)
    biased = x + _ROUNDER
    f = x - (biased - _ROUNDER)
    return add_to_exponent(1.0 + f * 0.69328297 + f * f * (0.24221137 + f * 0.05500896), biased)


@inline
def quadrant_turns(y: Vec, x: Vec) -> Vec:
    """The angle of (x, y), both not negative, in turns; within 1e-8."""
    return 0.25 - _turns_from_axis(y, x)


@inline
def _turns_from_axis(y: Vec, x: Vec) -> Vec:
    x += 1e-30
    t = (x - y) / (x + y)  # the tangent of the angle from the diagonal
    s = t * t
    s2 = s * s
    tail = (0.0153460159 - s * 0.0088986991) + s2 * (0.0034795812 - s * 0.0006452998)
    head = (0.1591548373 - s * 0.0530461208) + s2 * (0.0317459438 - s * 0.0221362644)
    return 0.125 + t * (head + (s2 * s2) * tail)


@inline
def signed_turns(real: Vec, imaginary: Vec) -> Vec:
    """From -0.5 to 0.5, in fewer steps than `phase_turns`."""
    from_axis = _turns_from_axis(absolute(imaginary), absolute(real))
    return times_sign(0.25 - times_sign(from_axis, real), imaginary)


@inline
def phase_turns(real: Vec, imaginary: Vec) -> Vec:
    """From 0 to 1; and 0 for a blank pixel, whatever the signs of its zeros."""
    from_axis = _turns_from_axis(absolute(imaginary), absolute(real))
    turns = where(real < 0.0, 0.25 + from_axis, 0.25 - from_axis)
    return where(imaginary < 0.0, 1.0 - turns, turns)
