"""Undoes a turn within the frame, one row at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.runs import RUN
from ...method.turn import MAX_SHIFT, SIDE_GAIN
from ...sensor.packet import HEIGHT, WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import PAD, get, put
from ...simd.vector import maximum, minimum, splat, where


@inline
def shift_of(sample: int, rate: float) -> int:
    return min(max(int(np.rint((sample - 4) * rate)), -MAX_SHIFT), MAX_SHIFT)


@stage
def remove_offsets(samples: NDArray, c: Any, out: NDArray) -> None:
    """`out` repeats its outermost measured columns, as far as a shift reaches."""
    for x in range(0, WIDTH, LANES):
        total = splat(-0.0)
        for n in range(9):
            total += get(samples, n, x)
        own = total * (1 / 9) - c.turn_level
        own = where(own < np.inf, minimum(maximum(own, -c.offset_limit), c.offset_limit), 0.0)
        for n in range(9):
            put(out, n, x, get(samples, n, x) - own)
    for n in range(9):
        for x in range(MAX_SHIFT + 1):
            out[n, PAD - x], out[n, PAD + WIDTH - 1 + x] = out[n, PAD + 1], out[n, PAD + WIDTH - 2]


@stage
def align_row(samples: NDArray, y: int, c: Any, work: NDArray) -> None:
    remove_offsets(samples, c, work)
    for start in range(0, WIDTH, RUN):
        across = start + (RUN - WIDTH) / 2
        rate = c.turn_rate * (1 + SIDE_GAIN * across * across) + c.turn_shear * (y - HEIGHT / 2)
        for n in range(9):
            shift = shift_of(n, rate)
            for x in range(start, start + RUN, LANES):
                put(samples, n, x, get(work, n, x + shift))
    for n in range(9):
        samples[n, PAD] = samples[n, PAD + WIDTH - 1] = 0
