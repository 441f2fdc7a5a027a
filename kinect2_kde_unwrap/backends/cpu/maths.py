"""Elementary functions on vectors, from minimax polynomials."""

from .compiler import inline
from .simd import Vec, absolute, add_to_exponent, maximum, minimum, where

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
    t = minimum(x, y) / maximum(maximum(x, y), 1e-30)
    s = t * t
    s2 = s * s
    tail = (0.0153460159 - s * 0.0088986991) + s2 * (0.0034795812 - s * 0.0006452998)
    turns = t * (
        0.1591548373 + s * (-0.0530461208 + s * (0.0317459438 - s * 0.0221362644) + s * s2 * tail)
    )
    return where(y > x, 0.25 - turns, turns)


@inline
def phase_turns(real: Vec, imaginary: Vec) -> Vec:
    turns = quadrant_turns(absolute(imaginary), absolute(real))
    turns = where(real < 0.0, 0.5 - turns, turns)
    return where(imaginary < 0.0, 1.0 - turns, turns)
