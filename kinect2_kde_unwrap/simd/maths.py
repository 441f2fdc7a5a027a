"""Elementary functions on vectors, from minimax polynomials."""

from .compiler import inline
from .vector import Vec, absolute, add_to_exponent, maximum, times_sign, where

# Adding this rounds a float32 to an integer, which lands in its low mantissa bits.
_ROUNDER = 1.5 * 2**23
# `exp2` stops at this exponent, so that products of its results do not become slow subnormals.
_MIN_EXPONENT = -40.0
# Guards the division for a zero phasor.
_TINY = 1e-30
# The coefficients of f, f^2 and f^3 in 2^f, for f from -0.5 to 0.5.
_EXP2 = (0.69328297, 0.24221137, 0.05500896)
# The sizes of the coefficients of t, t^3, ... t^15 in atan(t) / (2 pi). Their signs alternate.
_ATAN_HEAD = (0.1591548373, 0.0530461208, 0.0317459438, 0.0221362644)
_ATAN_TAIL = (0.0153460159, 0.0088986991, 0.0034795812, 0.0006452998)
_QUARTER_TURN = 0.25
_EIGHTH_TURN = 0.125


@inline
def exp2(x: Vec) -> Vec:
    """Return 2 ** x, within 0.01%."""
    x = maximum(x, _MIN_EXPONENT)
    biased = x + _ROUNDER
    f = x - (biased - _ROUNDER)
    return add_to_exponent(1.0 + f * _EXP2[0] + f * f * (_EXP2[1] + f * _EXP2[2]), biased)


@inline
def quadrant_turns(y: Vec, x: Vec) -> Vec:
    """Return atan2(y, x) in turns, within 1e-8. Neither argument may be negative."""
    return _QUARTER_TURN - _turns_from_axis(y, x)


@inline
def _turns_from_axis(y: Vec, x: Vec) -> Vec:
    """Return the angle between (x, y) and the y axis, in turns, in the first quadrant."""
    x += _TINY
    t = (x - y) / (x + y)  # the tangent of the angle from the diagonal
    s = t * t
    s2 = s * s
    tail = (_ATAN_TAIL[0] - s * _ATAN_TAIL[1]) + s2 * (_ATAN_TAIL[2] - s * _ATAN_TAIL[3])
    head = (_ATAN_HEAD[0] - s * _ATAN_HEAD[1]) + s2 * (_ATAN_HEAD[2] - s * _ATAN_HEAD[3])
    return _EIGHTH_TURN + t * (head + (s2 * s2) * tail)


@inline
def signed_turns(real: Vec, imaginary: Vec) -> Vec:
    """Return the phase from -0.5 to 0.5 turns. This is faster than `phase_turns`."""
    from_axis = _turns_from_axis(absolute(imaginary), absolute(real))
    return times_sign(_QUARTER_TURN - times_sign(from_axis, real), imaginary)


@inline
def phase_turns(real: Vec, imaginary: Vec) -> Vec:
    """Return the phase from 0 to 1 turn. A zero phasor gives 0, whatever the signs of its zeros."""
    from_axis = _turns_from_axis(absolute(imaginary), absolute(real))
    turns = where(real < 0.0, _QUARTER_TURN + from_axis, _QUARTER_TURN - from_axis)
    return where(imaginary < 0.0, 1.0 - turns, turns)
