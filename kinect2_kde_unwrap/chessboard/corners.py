"""A chessboard's inner corners in an image, by OpenCV."""

import math
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..extras import require

_MOST_CORNERS = 13


@dataclass(frozen=True)
class Board:
    """`samples` are a few of the IR images that it was not found in."""

    columns: int
    rows: int
    square_m: float
    samples: list[NDArray] = field(default_factory=list, compare=False)

    @property
    def points(self) -> NDArray:
        rows, columns = np.mgrid[: self.rows, : self.columns].reshape(2, -1) * self.square_m
        return np.stack([columns - columns.mean(), rows - rows.mean(), 0 * rows], axis=1)

    def like(self, corners: NDArray, others: NDArray) -> NDArray:
        """In the order that is nearest to that of `others`: a board looks the same turned."""
        grid = corners.reshape(self.rows, self.columns, 2)
        grids = [grid, *[grid.swapaxes(0, 1)] * (self.rows == self.columns)]
        orders = [each[::a, ::b].reshape(-1, 2) for each in grids for a in (1, -1) for b in (1, -1)]
        return min(orders, key=lambda order: np.abs(order - others).sum())

    def find(self, image: NDArray, zoom: int = 1) -> NDArray | None:
        """In 8 bits, row by row. `zoom` helps with squares of a few pixels."""
        cv2 = require("cv2")
        large = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        corners = self._rough(large)
        if corners is None:
            return None
        steps = (np.linalg.norm(np.diff(corners, axis=axis), axis=2).min() for axis in (0, 1))
        reach = int(np.clip(0.45 * min(steps), 2, 15))
        ending = cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 40, 1e-3
        rough = np.ascontiguousarray(corners.reshape(-1, 1, 2))
        fine = cv2.cornerSubPix(large, rough, (reach, reach), (-1, -1), ending)
        return (fine.reshape(-1, 2).astype(float) + 0.5) / zoom - 0.5

    def true_size(self) -> tuple[int, int] | None:
        """The largest that two of the samples show: OpenCV may also find a part of a board."""
        sizes = sorted(combinations_with_replacement(range(3, _MOST_CORNERS), 2), key=math.prod)
        for size in reversed(sizes):
            if sum(_quick(image, size) is not None for image in self.samples) > 1:
                return size[0], size[1]
        return None

    def _rough(self, image: NDArray) -> NDArray | None:
        cv2, size = require("cv2"), (self.columns, self.rows)
        if (corners := _quick(image, size)) is not None:
            return corners.reshape(self.rows, self.columns, 2)
        flags = cv2.CALIB_CB_LARGER | cv2.CALIB_CB_NORMALIZE_IMAGE
        found, corners, grid = cv2.findChessboardCornersSBWithMeta(image, size, flags)
        if not found or sorted(grid.shape) != sorted(size):
            return None
        corners = corners.reshape(*grid.shape, 2)
        return corners if grid.shape == size[::-1] else corners.swapaxes(0, 1)


def _quick(image: NDArray, size: tuple[int, ...]) -> NDArray | None:
    cv2 = require("cv2")
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
    found, corners = cv2.findChessboardCorners(image, size, flags=flags)
    return corners if found else None


def toned(ir: NDArray) -> NDArray[np.uint8]:
    """A board is among the brighter things in view, however far away it is."""
    white = max(float(np.percentile(ir[::4, ::4], 99.5)), 1)
    return (np.sqrt(np.minimum(ir / white, 1)) * 255).astype(np.uint8)
