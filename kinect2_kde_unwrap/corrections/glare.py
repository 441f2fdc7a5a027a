"""Removes glare: light from a saturated object that the lens scatters onto nearby pixels.

Those pixels report the object's range in place of their own. The width of this halo is not known
for a real lens, so it is measured around each object, in rings. There is no kernel, since most
frames have no saturated pixel.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..depth_frame import DepthFrame
from ..method.adaptive import quantile
from ..method.flags import Flag, any_saturated
from ..sensor.packet import HEIGHT, IR_MAX, WIDTH

# Saturated pixels are grouped by square cells of this side, which divides the image evenly.
CELL_PIXELS = 8
# Only the largest groups are examined, which bounds the time.
MAX_OBJECTS = 6
# A group with fewer saturated pixels than this is a sensor defect.
MIN_OBJECT_PIXELS = 6
# The rings around an object. Together they are wider than any halo in simulation.
RING_WIDTH_PIXELS = 4
RINGS = 16
# The rings are measured on every n-th row and column, to save time.
_SAMPLED = np.s_[::3, ::3]
# A ring's level is the brightness that all but one in this many of its pixels exceed. A halo
# raises even the dimmest part of a ring, which a bright neighbouring object does not.
LEVEL_ONE_IN = 8
# The halo ends at the first ring whose level is below this multiple of the outermost ring's.
HALO_END_RATIO = 1.15
# There is no halo unless the first ring's level is this multiple of the outermost ring's median.
MIN_HALO_RATIO = 2
# A halo is removed only if the far part of its inner rings is this much nearer than the near part
# of the rings outside it. Tape on a wall has the wall's own range, and its halo does no harm.
MIN_DEPTH_SHIFT_M = 0.1
INNER_PERCENTILE = 75
OUTER_PERCENTILE = 40
# A pixel keeps its depth if it is this many times as bright as the halo, or nearly saturated.
OWN_LIGHT_RATIO = 4
OWN_LIGHT_IR = IR_MAX / 3


class Region(NamedTuple):
    """The bounding box of touching cells, in pixels; `bottom` and `right` are exclusive."""

    top: int
    bottom: int
    left: int
    right: int


def _largest_regions(saturated: NDArray) -> list[Region]:
    rows, columns = np.divmod(np.flatnonzero(saturated), WIDTH)
    cells = np.zeros((HEIGHT // CELL_PIXELS, WIDTH // CELL_PIXELS), bool)
    cells[rows // CELL_PIXELS, columns // CELL_PIXELS] = True
    unvisited = {(y, x) for y, x in np.argwhere(cells).tolist()}
    regions = []
    while unvisited:
        group = [unvisited.pop()]
        for y, x in group:  # grows while it is read: a flood fill
            neighbours = unvisited.intersection(((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)))
            unvisited -= neighbours
            group += neighbours
        top, left = np.min(group, axis=0) * CELL_PIXELS
        bottom, right = (np.max(group, axis=0) + 1) * CELL_PIXELS
        regions.append((len(group), Region(top, bottom, left, right)))
    return [region for _, region in sorted(regions, reverse=True)[:MAX_OBJECTS]]


def _rings_around(region: Region) -> tuple[tuple[slice, slice], NDArray]:
    """A window of the image, and each of its pixels' ring. Ring 0 is the region itself."""
    reach = RING_WIDTH_PIXELS * RINGS
    rows = np.arange(max(region.top - reach, 0), min(region.bottom + reach, HEIGHT))
    columns = np.arange(max(region.left - reach, 0), min(region.right + reach, WIDTH))
    down = np.maximum(region.top - rows, rows + 1 - region.bottom).clip(0)
    across = np.maximum(region.left - columns, columns + 1 - region.right).clip(0)
    distance = np.sqrt(down.astype(np.float32)[:, None] ** 2 + across.astype(np.float32) ** 2)
    rings = np.ceil(distance / RING_WIDTH_PIXELS).clip(0, RINGS).astype(np.uint8)
    return np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], rings


def _find_halo(depth: NDArray, ir: NDArray, rings: NDArray) -> NDArray | None:
    """The pixels of a window in which glare dominates; None if it changes no depth."""
    ring, brightness, depths = (image[_SAMPLED].ravel() for image in (rings, ir, depth))
    counts = np.bincount(ring, minlength=RINGS + 1)[:RINGS]
    order = np.lexsort((brightness, ring))
    ranks = np.cumsum(counts) - counts + counts // LEVEL_ONE_IN
    levels = brightness[order[ranks.clip(max=len(order) - 1)]][: np.count_nonzero(counts)]

    beyond_halo = np.flatnonzero(levels[1:] < HALO_END_RATIO * levels[-1])
    if not beyond_halo.size or beyond_halo[0] == 0:
        return None
    width = beyond_halo[0] + 1
    if levels[1] < MIN_HALO_RATIO * np.median(brightness[ring == len(levels) - 1]):
        return None
    inner = depths[(ring > 0) & (ring <= width // 2) & (depths > 0)]
    outer = depths[(ring >= width) & (ring < RINGS) & (depths > 0)]
    if outer.size and inner.size:
        if (
            quantile(inner, INNER_PERCENTILE)
            > quantile(outer, OUTER_PERCENTILE) - MIN_DEPTH_SHIFT_M
        ):
            return None
    own_light = np.minimum(OWN_LIGHT_RATIO * levels[rings.clip(1, width)], OWN_LIGHT_IR)
    return (rings <= width) & (ir < own_light)


def remove_glare(frame: DepthFrame) -> None:
    """Reject the pixels in which glare dominates, with the flag `MULTIPATH`."""
    if not any_saturated(frame.flags):
        return
    saturated = frame.flags == np.uint8(Flag.SATURATED)
    for region in _largest_regions(saturated):
        box = np.s_[region.top : region.bottom, region.left : region.right]
        if np.count_nonzero(saturated[box]) < MIN_OBJECT_PIXELS:
            continue
        window, rings = _rings_around(region)
        halo = _find_halo(frame.best_depth[window], frame.ir[window], rings)
        if halo is not None:
            halo &= frame.flags[window] != np.uint8(Flag.NO_MEASUREMENT)
            frame.depth[window][halo], frame.confidence[window][halo] = np.nan, 0
            frame.flags[window][halo] = Flag.MULTIPATH
