"""Evidence across frames: a running mean of each pixel's phasors, for as long as they agree."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .adaptive import ROW_STEP, power, segment_means
from .neighbours import shifted
from .sums import ROW_REACH

# The power of a change, over its components' variance, that noise reaches once in 25,000 times.
CHANGE_LIMIT = 30.0
# The variance that the signal's own shot noise may add, for each unit of its whitened length.
SHOT_SHARE = 0.06
# A dim pixel's change drowns in its noise, so it is also summed over a square, and over three.
CHANGE_SIDE = 2 * ROW_REACH + 1
# With changes in this share of the row segments the camera is moving, and all the past is dropped:
# dim edges that creep across the image would leave trails that no local test can see.
MOVING_SHARE, MOVING_SEGMENT = 0.12, 63


def past_share(settings: Settings) -> float:
    """The most that the past weighs, which leaves the variance of a mean of that many frames."""
    frames = settings.history_frames if settings.noise_model == "measured" else 0
    return frames / (frames + 2)


def camera_moved(changed: NDArray) -> bool:
    segments = segment_means(changed[::ROW_STEP, 1:-2], MOVING_SEGMENT)
    return bool(np.mean(segments > 0) > MOVING_SHARE)


def _summed(planes: NDArray, offsets: list[tuple[int, int]]) -> NDArray:
    return np.sum([shifted(planes, dy, dx) for dy, dx in offsets], axis=0)


class History:
    """The means and their variances, in counts, since the frames' noise varies. 0 is no past."""

    def __init__(self) -> None:
        self._mean: NDArray | complex = 0j
        self._variance: NDArray = np.zeros(())

    def take_in(
        self,
        white: NDArray,
        variance: NDArray | float,
        usable: NDArray,
        noise: float,
        settings: Settings,
    ) -> tuple[NDArray, NDArray]:
        """A frame's whitened phasors and their variance, with the past that agrees with them."""
        past, past_variance = self._mean / noise, self._variance / noise**2
        known = usable & (past_variance > 0)
        spread = (1 + past_variance) * (1 + SHOT_SHARE * np.sqrt(power(white)))
        change = known * (past - white) / np.sqrt(spread)
        steps = range(-ROW_REACH, ROW_REACH + 1)
        square = _summed(_summed(change, [(dy, 0) for dy in steps]), [(0, dx) for dx in steps])
        band = _summed(square, [(0, -CHANGE_SIDE), (0, 0), (0, CHANGE_SIDE)])
        pooled = np.maximum(power(square), power(band) / 3) / CHANGE_SIDE**2
        agrees = known & (np.maximum(power(change), pooled) < CHANGE_LIMIT * variance)

        share = agrees * np.minimum(variance / (variance + past_variance), past_share(settings))
        white = white + share * (past - white)
        left = (1 - share) ** 2 * variance + share**2 * past_variance
        self._mean, self._variance = usable * white * noise, usable * left * noise**2
        if camera_moved(known & ~agrees):
            self._variance = np.zeros(())
        return white, left
