"""Gives saturated pixels a depth. They show an object that is very near, or a reflector.

Each run of them in a row takes the depth of its rim: the bright pixels just beside it. These are
plain loops. The reference runs them in Python, and `kernels.py` compiles the same functions.
"""

from typing import Any

import numpy as np

from ..method.flags import Flag
from ..sensor.packet import HEIGHT, WIDTH
from . import rules
from .layout import Images

_SATURATED = int(Flag.SATURATED)
_GLARE = int(Flag.MULTIPATH)


def find_rim(images: Images, first: int, step: int, available: int, any_surface: bool) -> tuple:
    """The IR value and depth of the brightest rim pixel from `first` on; or 0 and infinity."""
    depth, brightest = np.inf, 0.0
    for offset in range(min(rules.RIM_PIXELS, available)):
        i = first + offset * step
        is_glare = images.flags[i] == _GLARE or images.best_depth[i] < rules.SATURATING_DEPTH_M
        is_rim = any_surface or is_glare or images.ir[i] > rules.MIN_RIM_IR
        has_depth = images.confidence[i] > rules.RIM_CONFIDENCE and images.flags[i] != _SATURATED
        if is_rim and has_depth and images.best_depth[i] > 0 and images.ir[i] > brightest:
            depth, brightest = images.best_depth[i], images.ir[i]
    return brightest, depth


def rims_around(images: Images, y: int, start: int, end: int, any_surface: bool) -> tuple:
    """The rims left and right of a run, and above and below its middle."""
    x = (start + end) // 2
    above = below = y
    while above >= 0 and images.flags[above * WIDTH + x] == _SATURATED:
        above -= 1
    while below < HEIGHT and images.flags[below * WIDTH + x] == _SATURATED:
        below += 1
    return (
        find_rim(images, y * WIDTH + start - 1, -1, start, any_surface),
        find_rim(images, y * WIDTH + end, 1, WIDTH - end, any_surface),
        find_rim(images, above * WIDTH + x, -WIDTH, above + 1, any_surface),
        find_rim(images, below * WIDTH + x, WIDTH, HEIGHT - below, any_surface),
    )


def run_depth(images: Images, y: int, start: int, end: int) -> float:
    """The depth of the saturated pixels from `start` to `end` in a row; infinite if unknown."""
    around = rims_around(images, y, start, end, False)
    brightness, depth = max(around)
    _, in_row = max(around[:2])
    if depth > rules.SATURATING_DEPTH_M and abs(in_row - depth) < rules.SAME_OBJECT_SHARE * depth:
        return in_row
    if not brightness:
        # A near object is held by something. One that is enclosed is tape on the surface around it.
        around = rims_around(images, y, start, end, True)
        if min(around)[0]:
            brightness, depth = max(around)
    return depth


def fill_run(images: Images, view: Any, y: int, start: int, end: int) -> None:
    row, rim = y * WIDTH, run_depth(images, y, start, end)
    for i in range(row + start, row + end):
        depth = rim if rim < np.inf else rules.RIMLESS_DEPTH_M
        rise = view.up[0] * images.ray_x[i] + view.up[1] * images.ray_y[i] + view.up[2]
        floor = view.height / -rise if view.has_floor and rise < 0 else np.inf
        # A floor that is this near saturates by itself.
        if floor < rules.SATURATING_DEPTH_M and rim > rules.RIM_ON_FLOOR_SHARE * floor:
            depth = floor
        images.trusted_depth[i] = depth


def fill_runs(images: Images, view: Any) -> None:
    """Write a depth for every saturated pixel to `images.trusted_depth`."""
    # The first and the last column carry no measurement.
    for y in range(HEIGHT):
        end = 1
        while end < WIDTH - 1:
            start = end
            while end < WIDTH - 1 and images.flags[y * WIDTH + end] == _SATURATED:
                end += 1
            if end > start:
                fill_run(images, view, y, start, end)
            end += 1
