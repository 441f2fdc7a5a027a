"""Scores a depth image: the paper's inlier and outlier rates, and errors that matter to a robot.

True depth is NaN where it is unknown, and infinite where nothing reflects.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..sensor.geometry import Camera

# The paper's limit for an inlier. An error of one wrap is at least 1.25 m.
INLIER_M = 0.3
# A difference in true depth that counts as a step between two surfaces.
STEP_M = 1.0
# Steps are looked for within a square window of this size.
_STEP_WINDOW_PX = 5
# An object is thin if it is narrower than this.
THIN_PIXELS = 9
# A pixel at a step is flying if it is further than this from every true depth in its window.
FLYING_M = 0.15
# A phantom is a depth that matches no true depth within this many pixels.
PHANTOM_RADIUS_PX = 2
# The resolution of the curve of rates over the confidence threshold.
THRESHOLD_STEPS = 2000
# The histogram of errors has this resolution, and reaches 1 m to each side.
_ERROR_STEP_M = 1e-4
_ERROR_STEPS = 10_000
# The limit of the figure `within_2_cm`.
_ACCURATE_M = 0.02


def _slide(image: NDArray, width: int, axis: int, combine: np.ufunc) -> NDArray:
    """Apply `combine` over a centred window along one axis, ignoring NaN and the outside."""
    padding = [(0, 0), (0, 0)]
    padding[axis] = (width // 2, width // 2)
    windows = sliding_window_view(np.pad(image, padding, constant_values=np.nan), width, axis)
    return combine.reduce(np.moveaxis(windows, -1, 0))


@dataclass(frozen=True, eq=False)
class Truth:
    """True depth in metres. If anything moved, `exposure` has it as (moment, row, column)."""

    depth: NDArray
    exposure: NDArray | None = None

    def rectified(self, camera: Camera) -> "Truth":
        moments = (
            [] if self.exposure is None else [camera.rectify(m, np.nan) for m in self.exposure]
        )
        return Truth(camera.rectify(self.depth, np.nan), np.array(moments) if moments else None)

    def phantoms(self, depth: NDArray) -> int:
        """Count the pixels whose depth matches no true depth near them, at any moment."""
        moments = self.depth[None] if self.exposure is None else self.exposure
        suspect = np.isfinite(depth) & ~(np.abs(moments - depth) <= INLIER_M).any(axis=0)
        margin = (PHANTOM_RADIUS_PX, PHANTOM_RADIUS_PX)
        padded = np.pad(moments, [(0, 0), margin, margin], constant_values=np.nan)
        side = 2 * PHANTOM_RADIUS_PX + 1
        around = sliding_window_view(padded, (side, side), (1, 2))[:, suspect]
        distance = np.fmin.reduce(np.abs(around - depth[suspect, None, None]), axis=(0, 2, 3))
        return int(np.count_nonzero(distance > INLIER_M))

    @cached_property
    def known(self) -> NDArray:
        return np.isfinite(self.depth)

    @cached_property
    def thin(self) -> NDArray:
        """A mask of the pixels on thin objects that stand a step in front of their background."""
        # A morphological closing along each axis replaces thin objects by their background.
        across, down = (
            _slide(_slide(self.depth, THIN_PIXELS, axis, np.fmax), THIN_PIXELS, axis, np.fmin)
            for axis in (1, 0)
        )
        return np.fmax(across, down) > self.depth + STEP_M

    @cached_property
    def steps(self) -> tuple[NDArray, NDArray]:
        """A mask of the pixels near a step, and the true depths around as (pixel, neighbour)."""
        side = _STEP_WINDOW_PX
        farthest, nearest = (
            _slide(_slide(self.depth, side, 0, combine), side, 1, combine)
            for combine in (np.fmax, np.fmin)
        )
        mask = farthest > nearest + STEP_M
        padded = np.pad(self.depth, side // 2, constant_values=np.nan)
        windows = sliding_window_view(padded, (side, side))
        return mask, windows[mask].reshape(-1, side * side)


class Score:
    """Accumulates rates over any number of frames, in constant memory."""

    def __init__(self, threshold: float = 0.0) -> None:
        self.threshold = threshold
        self.frames = 0
        # These two have a row for the inliers and a row for the outliers.
        self._histograms = np.zeros((2, THRESHOLD_STEPS + 1))
        self._rates = np.zeros(2)
        self._errors = np.zeros(2 * _ERROR_STEPS + 1)  # from too near to too far
        self._phantoms = 0
        self._hits: Counter[str] = Counter()
        self._pixels: Counter[str] = Counter()

    def add(self, truth: Truth, depth: NDArray, confidence: NDArray | None = None) -> None:
        """Score a frame. `depth` is in metres, before the threshold; NaN where there is none."""
        if confidence is None:
            confidence = np.ones_like(depth)
        present = np.isfinite(depth)
        valid = present & (confidence >= self.threshold)
        right = np.abs(depth - truth.depth) < INLIER_M
        known = max(1, int(np.count_nonzero(truth.known)))
        bins = (np.clip(confidence, 0, 1) * THRESHOLD_STEPS).astype(int)
        for kind, pixels in enumerate((right, present & truth.known & ~right)):
            self._histograms[kind] += np.bincount(bins[pixels], None, THRESHOLD_STEPS + 1) / known
            self._rates[kind] += np.count_nonzero(pixels & valid) / known
        errors = (depth - truth.depth)[valid & truth.known] / _ERROR_STEP_M
        errors = np.rint(errors.clip(-_ERROR_STEPS, _ERROR_STEPS)).astype(int) + _ERROR_STEPS
        self._errors += np.bincount(errors, None, len(self._errors))
        self._phantoms += truth.phantoms(np.where(valid, depth, np.nan))
        at_step, around = truth.steps
        on_surface = (np.abs(around - depth[at_step, None]) <= FLYING_M).any(axis=1)
        for name, hits in {
            "thin_correct": (valid & right)[truth.thin],
            "flying": valid[at_step] & ~on_surface,
            "sky_valid": valid[np.isinf(truth.depth)],
        }.items():
            self._hits[name] += int(np.count_nonzero(hits))
            self._pixels[name] += hits.size
        self.frames += 1

    def merge(self, other: "Score") -> None:
        self.frames += other.frames
        self._histograms += other._histograms
        self._rates += other._rates
        self._errors += other._errors
        self._phantoms += other._phantoms
        self._hits.update(other._hits)
        self._pixels.update(other._pixels)

    def curve(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return rising confidence thresholds, and the inlier and the outlier rate at each."""
        inliers, outliers = np.cumsum(self._histograms[:, ::-1], axis=1)[:, ::-1] / self.frames
        return np.arange(THRESHOLD_STEPS + 1) / THRESHOLD_STEPS, inliers, outliers

    def inliers_within(self, outlier_rate: float) -> float:
        """Return the best inlier rate of any threshold that keeps the outliers within this rate."""
        _, inliers, outliers = self.curve()
        return float(inliers[outliers <= outlier_rate].max(initial=0))

    def summary(self) -> dict[str, float | None]:
        """Return the rates as shares from 0 to 1. A rate is None if it has no pixels."""
        inliers, outliers = (self._rates / self.frames).tolist()
        return {
            "inliers": inliers,
            "outliers": outliers,
            "inliers_within_1_percent": self.inliers_within(0.01),
            "inliers_within_0.1_percent": self.inliers_within(0.001),
        } | {name: self._hits[name] / n if n else None for name, n in self._pixels.items()}

    def errors(self) -> dict[str, float | None]:
        """Return the phantoms per frame, and statistics of the valid pixels' errors.

        These are the median absolute error, the median signed error (positive is too far), and the
        share within 2 cm. Errors are limited to 1 m.
        """
        sizes = np.abs(np.arange(-_ERROR_STEPS, _ERROR_STEPS + 1))
        smaller, nearer = np.cumsum(np.bincount(sizes, self._errors)), np.cumsum(self._errors)
        total, to_mm = nearer[-1], 1000 * _ERROR_STEP_M
        found = {
            "median_error_mm": to_mm * np.searchsorted(smaller, total / 2),
            "signed_error_mm": to_mm * (np.searchsorted(nearer, total / 2) - _ERROR_STEPS),
            "within_2_cm": smaller[round(_ACCURATE_M / _ERROR_STEP_M)] / max(total, 1),
        }
        errors = {name: float(value) if total else None for name, value in found.items()}
        return {"phantoms": self._phantoms / self.frames, **errors}
