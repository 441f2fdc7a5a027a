"""Which depths a robot can go by. That is more than the depth image has, and also fewer."""

import numpy as np
from numpy.typing import NDArray

from ..method.flags import Flag
from ..sensor.packet import HEIGHT, IR_SCALE, WIDTH
from ..simd.compiler import inline, kernel
from .layout import Images

_SURE = np.float32(0.75)
_OUT_OF_RANGE, _ALIAS, _SATURATED = map(int, (Flag.OUT_OF_RANGE, Flag.ALIAS, Flag.SATURATED))
_NEAREST_M = np.float32(0.1)
# A rim this bright belongs to the saturated thing, or is lit by its scatter.
_RIM_IR, _RIM_PIXELS = 100 * IR_SCALE, 3
# White saturates from here on. A thing that shows no rim is taken to be at the second.
_SATURATING_M, _RIMLESS_M = 0.62, 0.35


@kernel
def believe(images: Images, alias_confidence: float, out: NDArray) -> None:
    """A surface that is out of range, or perhaps an alias, still ends its ray. Flat arrays."""
    least_alias = np.float32(_SURE * alias_confidence)
    for i in range(out.size):
        flag, z = images.flags[i], images.guess[i]
        least = least_alias if flag == _ALIAS else _SURE
        sure = (flag & ~(_OUT_OF_RANGE | _ALIAS) == 0) & (images.confidence[i] > least)
        out[i] = z if sure & (z > _NEAREST_M) else np.float32(np.nan)


@inline
def _rim(images: Images, at: int, step: int, room: int) -> float:
    depth, brightest = np.inf, _RIM_IR
    for away in range(min(_RIM_PIXELS, room)):
        i = at + away * step
        if images.ir[i] > brightest and images.flags[i] != _SATURATED and images.sure[i] > 0:
            depth, brightest = images.sure[i], images.ir[i]
    return depth


@inline
def _rim_in_column(images: Images, y: int, x: int) -> float:
    above, below = y, y
    while above >= 0 and images.flags[above * WIDTH + x] == _SATURATED:
        above -= 1
    while below < HEIGHT and images.flags[below * WIDTH + x] == _SATURATED:
        below += 1
    upper = _rim(images, above * WIDTH + x, -WIDTH, above + 1)
    return min(upper, _rim(images, below * WIDTH + x, WIDTH, HEIGHT - below))


@kernel
def fill_saturated(images: Images, view: NDArray) -> None:
    """A saturated pixel is near or a reflector, and takes the depth of its rim."""
    v, plane = view[0], HEIGHT * WIDTH
    for y in range(HEIGHT):
        row, end = y * WIDTH, 1
        while end < WIDTH - 1:
            start = end
            while end < WIDTH - 1 and images.flags[row + end] == _SATURATED:
                end += 1
            if end == start:
                end += 1
                continue
            left = _rim(images, row + start - 1, -1, start)
            depth = min(left, _rim(images, row + end, 1, WIDTH - end))
            if depth == np.inf:
                depth = _rim_in_column(images, y, (start + end) // 2)
            for i in range(row + start, row + end):
                rise = v.up[0] * images.rays[i] + v.up[1] * images.rays[plane + i] + v.up[2]
                floor = v.height / -rise if v.has_floor and rise < 0 else np.inf
                # A floor that is this near saturates by itself.
                own = floor if floor < _SATURATING_M else depth if depth < np.inf else _RIMLESS_M
                images.sure[i] = own if depth > 0.7 * floor else min(depth, own)
