"""The halo of a saturated thing: light that the lens scatters, and that carries the thing's range.

How wide it is on a real lens is not known, so it is measured around each thing.
"""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import HEIGHT, IR_MAX, WIDTH
from .adaptive import quantile
from .flags import Flag, any_saturated

_CELL, _RING, _RINGS, _MOST_THINGS = 8, 4, 16, 6
# The halo ends where it adds less than this to the brightness beyond it.
_FAINT = 1.15
_PULL_M = 0.1
# Fewer saturated pixels than this are faulty ones.
_LEAST_PIXELS = 6


def _boxes(saturated: NDArray) -> list[tuple[int, int, int, int]]:
    """Top, bottom, left and right of the largest groups of touching cells."""
    rows, columns = np.divmod(np.flatnonzero(saturated), WIDTH)
    cells = np.zeros((HEIGHT // _CELL, WIDTH // _CELL), bool)
    cells[rows // _CELL, columns // _CELL] = True
    todo, boxes = set(zip(*(each.tolist() for each in np.nonzero(cells)), strict=True)), []
    while todo:
        group = [todo.pop()]
        for y, x in group:
            near = todo.intersection(((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)))
            todo -= near
            group += near
        (top, left), (bottom, right) = np.min(group, 0) * _CELL, np.max(group, 0) * _CELL + _CELL
        boxes.append((len(group), (top, bottom, left, right)))
    return [box for _, box in sorted(boxes, reverse=True)[:_MOST_THINGS]]


def _halo(depth: NDArray, ir: NDArray, rings: NDArray) -> NDArray | None:
    """The pixels of a window that the halo outshines; None if it pulls nothing forward."""
    some = np.s_[::3, ::3]
    ring, light, near = rings[some].ravel(), ir[some].ravel(), depth[some].ravel()
    counts = np.bincount(ring, minlength=_RINGS + 1)[:_RINGS]
    # A halo lifts even the dimmest parts of a ring, which a bright neighbour does not.
    order, dimmest = np.lexsort((light, ring)), np.cumsum(counts) - counts + counts // 8
    levels = light[order[dimmest.clip(max=len(order) - 1)]][: np.count_nonzero(counts)]
    faint = np.flatnonzero(levels[1:] < _FAINT * levels[-1])
    if not faint.size or not (width := faint[0] + 1) > 1:
        return None
    if levels[1] < 2 * np.median(light[ring == len(levels) - 1]):
        return None
    inner = near[(ring > 0) & (ring <= width // 2) & (near > 0)]
    outer = near[(ring >= width) & (ring < _RINGS) & (near > 0)]
    if outer.size and inner.size and quantile(inner, 75) > quantile(outer, 40) - _PULL_M:
        return None
    return (rings <= width) & (ir < np.minimum(4 * levels[rings.clip(1, width)], IR_MAX / 3))


def remove_glare(depth: NDArray, flags: NDArray, ir: NDArray, guess: NDArray) -> None:
    """Takes their depth from the pixels that a halo pulls forward, and flags them as multipath."""
    if not any_saturated(flags):
        return
    saturated = flags == np.uint8(Flag.SATURATED)
    for top, bottom, left, right in _boxes(saturated):
        if np.count_nonzero(saturated[top:bottom, left:right]) < _LEAST_PIXELS:
            continue
        reach = _RING * _RINGS
        rows = np.arange(max(top - reach, 0), min(bottom + reach, HEIGHT))[:, None]
        columns = np.arange(max(left - reach, 0), min(right + reach, WIDTH))
        down = np.maximum(top - rows, rows + 1 - bottom).clip(0).astype(np.float32)
        across = np.maximum(left - columns, columns + 1 - right).clip(0).astype(np.float32)
        rings = np.ceil(np.sqrt(down**2 + across**2) / _RING).clip(0, _RINGS).astype(np.uint8)
        window = np.s_[rows[0, 0] : rows[-1, 0] + 1, columns[0] : columns[-1] + 1]
        halo = _halo(guess[window], ir[window], rings)
        if halo is not None:
            halo &= flags[window] != np.uint8(Flag.NO_MEASUREMENT)
            depth[window][halo], flags[window][halo] = np.nan, Flag.MULTIPATH
