"""What one frame says about a plane: whether it is a surface, and whether it can be the floor."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .plane import Floor
from .reference import tolerance_m

# Real floors are bent by multipath, so here a point may be this many tolerances off the plane.
ON_PLANE_TOLERANCES = 2
# A patch is a point on the plane with its neighbours this many rows up and one column right, in the
# thinned image. They must rise by less than this slope, which a slice through a wall does not.
PATCH_ROWS = 2
MAX_PATCH_SLOPE = 0.3
# A plane with this many patches is a surface. Slices through real furniture had up to 24.
MIN_PATCHES = 25
# A surface ends at this percentile of its patches' distances, which ignores stray ones.
REACH_PERCENTILE = 95
# A point is off a plane if it is this far above or below it. Multipath moves a floor by less.
OFF_PLANE_M = 0.12
OFF_PLANE_M_PER_M = 0.02
# A plane with more than this share of the points below it is contradicted.
MAX_BELOW_SHARE = 0.05
# A plane carries the scene if this share of the points is above it, and half of those are beyond
# this distance.
MIN_STANDING_SHARE = 0.1
MIN_SCENE_DISTANCE_M = 2.5
# A small surface is above the floor if this share of the points is below it, on rays that are
# steeper than its own. A drop only shows on flatter rays.
MAX_UNDERNEATH_SHARE = 0.01


class Evidence:
    """`grid` has the shape (3, rows, columns), in metres, with NaN where there is no point."""

    def __init__(self, plane: Floor, grid: NDArray) -> None:
        self.plane, self.grid = plane, grid
        self.heights = plane.heights_of(grid.reshape(3, -1)).reshape(grid.shape[1:])
        self.is_on = np.abs(self.heights) < ON_PLANE_TOLERANCES * tolerance_m(grid[2])

    def _share(self, is_chosen: NDArray) -> float:
        return int(np.count_nonzero(is_chosen)) / (int(np.count_nonzero(self.grid[2] > 0)) or 1)

    @cached_property
    def _off_plane_m(self) -> NDArray:
        return OFF_PLANE_M + OFF_PLANE_M_PER_M * self.grid[2]

    @cached_property
    def is_below(self) -> NDArray:
        return self.heights < -self._off_plane_m

    @cached_property
    def _distances(self) -> NDArray:
        """From the sensor, along the plane."""
        squares = np.square(self.grid).sum(axis=0) - (self.heights - self.plane.height_m) ** 2
        return np.sqrt(np.maximum(squares, 0))

    @cached_property
    def is_patch(self) -> NDArray:
        own, is_patch = np.s_[..., PATCH_ROWS:, :-1], np.zeros_like(self.is_on)
        is_patch[own] = self.is_on[own]
        for other in (np.s_[..., :-PATCH_ROWS, :-1], np.s_[..., PATCH_ROWS:, 1:]):
            squared_step = np.square(self.grid[other] - self.grid[own]).sum(axis=0)
            squared_rise = np.square(self.heights[other] - self.heights[own])
            is_patch[own] &= squared_rise < MAX_PATCH_SLOPE**2 * squared_step
        return is_patch

    @property
    def is_surface(self) -> bool:
        return bool(np.count_nonzero(self.is_patch) >= MIN_PATCHES)

    @property
    def is_contradicted(self) -> bool:
        return self._share(self.is_below) > MAX_BELOW_SHARE

    @cached_property
    def reach_m(self) -> float:
        """The distance at which the surface ends. Only for a surface."""
        distances = np.sort(self._distances[self.is_patch])
        return float(distances[len(distances) * REACH_PERCENTILE // 100])

    @property
    def has_space_underneath(self) -> bool:
        """Only for a surface."""
        steepness = (self.plane.height_m - self.heights) / self._distances
        is_steeper = steepness > np.median(steepness[self.is_patch])
        return self._share(self.is_below & is_steeper) > MAX_UNDERNEATH_SHARE

    @property
    def carries_scene(self) -> bool:
        """Whether nothing is below it, and things stand on it farther away than a table reaches."""
        is_above = self.heights > self._off_plane_m
        if self.is_contradicted or self._share(is_above) < MIN_STANDING_SHARE:
            return False
        return bool(np.median(self._distances[is_above]) > MIN_SCENE_DISTANCE_M)
