"""Undoes a turn of the camera during the frame: `align` of `method/turn.py`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.segments import SEGMENT_PX
from ...method.turn import MAX_SHIFT_COLUMNS, MIDDLE_SAMPLE, SIDE_GAIN
from ...sensor.packet import (
    HEIGHT,
    SAMPLES,
    WIDTH,
)
from ...simd.compiler import LANES, inline, stage
from ...simd.rows import PAD, get, put
from ...simd.vector import maximum, minimum, splat, where


@inline
def shift_of(sample: int, rate: float) -> int:
    """Return the shift of one of the nine samples, in whole columns."""
    return min(
        max(int(np.rint((sample - MIDDLE_SAMPLE) * rate)), -MAX_SHIFT_COLUMNS), MAX_SHIFT_COLUMNS
    )


@stage
def remove_offsets(samples: NDArray, c: Any, out: NDArray) -> None:
    """Subtract each pixel's fixed offset, and fill the padding of `out` with the edge columns."""
    for x in range(0, WIDTH, LANES):
        total = splat(-0.0)
        for n in range(SAMPLES):
            total += get(samples, n, x)
        offset = total * (1 / SAMPLES) - c.turn_level
        # The comparison is false for NaN, so a pixel with a saturated sample gets no offset.
        offset = where(
            offset < np.inf, minimum(maximum(offset, -c.offset_limit), c.offset_limit), 0.0
        )
        for n in range(SAMPLES):
            put(out, n, x, get(samples, n, x) - offset)
    for n in range(SAMPLES):
        for x in range(MAX_SHIFT_COLUMNS + 1):
            out[n, PAD - x], out[n, PAD + WIDTH - 1 + x] = out[n, PAD + 1], out[n, PAD + WIDTH - 2]


@stage
def align_row(samples: NDArray, y: int, c: Any, work: NDArray) -> None:
    """Shift the samples of row `y` to the time of the middle sample, in place."""
    remove_offsets(samples, c, work)
    for start in range(0, WIDTH, SEGMENT_PX):
        from_centre = start + (SEGMENT_PX - WIDTH) / 2
        rate = c.turn_rate * (1 + SIDE_GAIN * from_centre * from_centre) + c.turn_shear * (
            y - HEIGHT / 2
        )
        for n in range(SAMPLES):
            shift = shift_of(n, rate)
            for x in range(start, start + SEGMENT_PX, LANES):
                put(samples, n, x, get(work, n, x + shift))
    for n in range(SAMPLES):
        samples[n, PAD] = samples[n, PAD + WIDTH - 1] = 0
