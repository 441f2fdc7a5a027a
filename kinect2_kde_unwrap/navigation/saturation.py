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


def rim_depth(images: Images, first: int, step: int, available: int) -> float:
    """The depth of the brightest rim pixel from `first` on; infinite if there is none."""
    depth, brightest = np.inf, rules.MIN_RIM_IR
    for offset in range(min(rules.RIM_PIXELS, available)):
        i = first + offset * step
        if images.ir[i] > brightest and images.flags[i] != _SATURATED:
            if images.trusted_depth[i] > 0:
                depth, brightest = images.trusted_depth[i], images.ir[i]
    return depth


def rim_depth_in_column(images: Images, y: int, x: int) -> float:
    above = below = y
    while above >= 0 and images.flags[above * WIDTH + x] == _SATURATED:
        above -= 1
    while below < HEIGHT and images.flags[below * WIDTH + x] == _SATURATED:
        below += 1
    upper = rim_depth(images, above * WIDTH + x, -WIDTH, above + 1)
    return min(upper, rim_depth(images, below * WIDTH + x, WIDTH, HEIGHT - below))


def fill_run(images: Images, view: Any, y: int, start: int, end: int) -> None:
    row = y * WIDTH
    left = rim_depth(images, row + start - 1, -1, start)
    rim = min(left, rim_depth(images, row + end, 1, WIDTH - end))
    if rim == np.inf:
        rim = rim_depth_in_column(images, y, (start + end) // 2)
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
