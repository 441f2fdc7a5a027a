"""Temporal filtering: a running mean of each pixel's phasors, restarted when the pixel changes."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .adaptive import STRIP_ROW_STEP, power, strip_means
from .neighbours import shifted
from .sums import WINDOW_RADIUS_ROWS

# A pixel has changed if the power of its change, over the variance of one component, reaches this.
# Noise alone does so once in 25,000 times (chi-square with six degrees of freedom).
MAX_CHANGE_POWER = 30.0
# The variance that shot noise may add, per unit of whitened amplitude. Tuned.
SHOT_NOISE_SHARE = 0.06
# A dim pixel's change is smaller than its noise, so changes are also summed over a square window.
CHANGE_WINDOW_PX = 2 * WINDOW_RADIUS_ROWS + 1
# They are also summed over a band of this many windows side by side.
WINDOWS_PER_BAND = 3
# Camera motion is detected on horizontal strips of this length. Eight of them fit in a row.
CHANGE_STRIP_PX = 63
# If a larger share of the strips has a changed pixel, the camera is moving and all history is
# dropped. Otherwise dim, slowly moving edges would leave trails that no local test finds. Tuned.
MAX_CHANGED_STRIP_SHARE = 0.12


def max_history_weight(settings: Settings) -> float:
    """Return the largest weight of the history in the running mean; 0 if history is off.

    With this weight, the variance settles at that of a plain mean of `history_frames` + 1 frames.
    """
    frames = settings.history_frames if settings.noise_model == "measured" else 0
    return frames / (frames + 2)


def camera_moved(changed: NDArray) -> bool:
    """Tell from a (row, column) mask of changed pixels whether the whole view is moving."""
    strips = strip_means(changed[::STRIP_ROW_STEP, 1:-2], CHANGE_STRIP_PX)
    return bool(np.mean(strips > 0) > MAX_CHANGED_STRIP_SHARE)


def _sum_over(planes: NDArray, offsets: list[tuple[int, int]]) -> NDArray:
    return np.sum([shifted(planes, dy, dx) for dy, dx in offsets], axis=0)


def _change_power(change: NDArray) -> NDArray:
    """Return the largest normalised power of the change of a pixel, its window and its band."""
    steps = range(-WINDOW_RADIUS_ROWS, WINDOW_RADIUS_ROWS + 1)
    columns = _sum_over(change, [(dy, 0) for dy in steps])
    window = _sum_over(columns, [(0, dx) for dx in steps])
    band = _sum_over(window, [(0, -CHANGE_WINDOW_PX), (0, 0), (0, CHANGE_WINDOW_PX)])
    pooled = np.maximum(power(window), power(band) / WINDOWS_PER_BAND) / CHANGE_WINDOW_PX**2
    return np.maximum(power(change), pooled)


class History:
    """Each pixel's mean phasors and their variance. A variance of 0 means no history.

    They are stored in counts and not whitened, because the noise differs from frame to frame.
    """

    def __init__(self) -> None:
        self._mean: NDArray | complex = 0j
        self._variance: NDArray = np.zeros(())

    def blend(
        self,
        whitened_phasors: NDArray,
        variance: NDArray | float,
        usable: NDArray,
        noise: float,
        settings: Settings,
    ) -> tuple[NDArray, NDArray]:
        """Add a frame to the history, and return the new whitened means and their variance.

        Phasors are (frequency, row, column), and the other arrays (row, column). `noise` is the
        frame's, in counts.
        """
        past, past_variance = self._mean / noise, self._variance / noise**2
        has_history = usable & (past_variance > 0)
        shot_factor = 1 + SHOT_NOISE_SHARE * np.sqrt(power(whitened_phasors))
        change_sigma = np.sqrt((1 + past_variance) * shot_factor)
        change = has_history * (past - whitened_phasors) / change_sigma
        unchanged = has_history & (_change_power(change) < MAX_CHANGE_POWER * variance)

        kalman_weight = variance / (variance + past_variance)
        weight = unchanged * np.minimum(kalman_weight, max_history_weight(settings))
        mean = whitened_phasors + weight * (past - whitened_phasors)
        mean_variance = (1 - weight) ** 2 * variance + weight**2 * past_variance
        self._mean, self._variance = usable * mean * noise, usable * mean_variance * noise**2
        if camera_moved(has_history & ~unchanged):
            self._variance = np.zeros(())
        return mean, mean_variance
