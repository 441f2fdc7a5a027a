"""Finds a chessboard's inner corners in an image, with OpenCV."""

import math
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..extras import require

# The numbers of inner corners per side that are tried when a board's size seems to be wrong.
_CORNER_COUNTS = range(3, 13)
# They are tried on about this many images, spread over all in which the board was not found.
_SIZE_SAMPLES = 8
# A corner is refined in a window that reaches just under halfway to the next, within these limits.
_WINDOW_SHARE = 0.45
_WINDOW_RADII_PX = (2, 15)
# The refinement stops after this many steps, or at this accuracy.
_MAX_REFINEMENT_STEPS = 40
_REFINEMENT_ACCURACY_PX = 1e-3
# The board is among the brightest things in an IR image, so this percentile is shown as white.
_WHITE_PERCENTILE = 99.5
# For speed, that percentile is taken from one row and column in this many.
_PERCENTILE_STRIDE = 4


@dataclass(frozen=True)
class Board:
    """A chessboard, by its numbers of inner corners and the size of a square.

    `samples` collects the IR images in which it was not found, for `true_size`.
    """

    columns: int
    rows: int
    square_m: float
    samples: list[NDArray] = field(default_factory=list, compare=False)

    @property
    def points(self) -> NDArray:
        """The corners in metres, as (corner, xyz), relative to the board's centre."""
        rows, columns = np.mgrid[: self.rows, : self.columns].reshape(2, -1) * self.square_m
        return np.stack([columns - columns.mean(), rows - rows.mean(), 0 * rows], axis=1)

    def ordered_like(self, corners: NDArray, others: NDArray) -> NDArray:
        """Reorder corners to match `others`. This is needed as a rotated board looks the same."""
        grid = corners.reshape(self.rows, self.columns, 2)
        grids = [grid, grid.swapaxes(0, 1)] if self.rows == self.columns else [grid]
        orders = [each[::a, ::b].reshape(-1, 2) for each in grids for a in (1, -1) for b in (1, -1)]
        return min(orders, key=lambda order: np.abs(order - others).sum())

    def find(self, image: NDArray, zoom: int = 1) -> NDArray | None:
        """Find the corners in an 8-bit image, row by row, as (corner, xy); None if not found.

        `zoom` enlarges the image first, which helps with squares of only a few pixels.
        """
        cv2 = require("cv2")
        large = cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        corners = self._find_coarse(large)
        if corners is None:
            return None
        steps = (np.linalg.norm(np.diff(corners, axis=axis), axis=2).min() for axis in (0, 1))
        radius = int(np.clip(_WINDOW_SHARE * min(steps), *_WINDOW_RADII_PX))
        criteria = (
            cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT,
            _MAX_REFINEMENT_STEPS,
            _REFINEMENT_ACCURACY_PX,
        )
        rough = np.ascontiguousarray(corners.reshape(-1, 1, 2))
        fine = cv2.cornerSubPix(large, rough, (radius, radius), (-1, -1), criteria)
        return (fine.reshape(-1, 2).astype(float) + 0.5) / zoom - 0.5

    def true_size(self) -> tuple[int, int] | None:
        """Return the largest board size that two of the samples show, if any.

        The largest is taken because OpenCV may also find a part of a board.
        """
        sizes = sorted(combinations_with_replacement(_CORNER_COUNTS, 2), key=math.prod)
        samples = self.samples[:: max(1, len(self.samples) // _SIZE_SAMPLES)]
        for size in reversed(sizes):
            if sum(_find_quickly(image, size) is not None for image in samples) > 1:
                return size[0], size[1]
        return None

    def _find_coarse(self, image: NDArray) -> NDArray | None:
        """Try OpenCV's fast detector, then its robust one. The result is (row, column, xy)."""
        cv2, size = require("cv2"), (self.columns, self.rows)
        if (corners := _find_quickly(image, size)) is not None:
            return corners.reshape(self.rows, self.columns, 2)
        flags = cv2.CALIB_CB_LARGER | cv2.CALIB_CB_NORMALIZE_IMAGE
        found, corners, grid = cv2.findChessboardCornersSBWithMeta(image, size, flags)
        if not found or sorted(grid.shape) != sorted(size):
            return None
        corners = corners.reshape(*grid.shape, 2)
        return corners if grid.shape == size[::-1] else corners.swapaxes(0, 1)


def _find_quickly(image: NDArray, size: tuple[int, ...]) -> NDArray | None:
    cv2 = require("cv2")
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
    found, corners = cv2.findChessboardCorners(image, size, flags=flags)
    return corners if found else None


def to_8_bits(ir: NDArray) -> NDArray[np.uint8]:
    """Convert an IR image to 8 bits on a square-root curve, for the corner detector."""
    subsample = ir[::_PERCENTILE_STRIDE, ::_PERCENTILE_STRIDE]
    white = max(float(np.percentile(subsample, _WHITE_PERCENTILE)), 1)
    return (np.sqrt(np.minimum(ir / white, 1)) * 255).astype(np.uint8)
