"""Evidence across frames: a running mean of each pixel's filtered phasors, while they agree."""

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .adaptive import power
from .sums import Disturbance

# The squared difference, over that which the variances explain, where the past fades out.
TOLERANCE = 40.0
# Where a bright pixel's noise is more than measured, a change of this share is no change.
CONTRAST = 0.01


def past_share(settings: Settings) -> float:
    """The most that the past weighs: so much that the variance falls by `history_frames` + 1."""
    frames = settings.history_frames if settings.noise_model == "measured" else 0
    return frames / (frames + 2)


class History:
    """The means and their variances, in counts, since the frames' noise varies. 0 is no past."""

    def __init__(self) -> None:
        self._mean: NDArray | complex = 0j
        self._variance: NDArray = np.zeros(())

    def take_in(
        self,
        white: NDArray,
        variance: NDArray,
        usable: NDArray,
        noise: float,
        disturbance: Disturbance,
        settings: Settings,
    ) -> tuple[NDArray, NDArray]:
        """A frame's whitened phasors and variance, with the past that agrees with them."""
        past, past_variance = self._mean / noise, self._variance / noise**2
        both = variance + past_variance
        misfit = power(white - past) / (TOLERANCE * (both + CONTRAST**2 * power(white)))
        trust = np.maximum(0, 1 - misfit**2) ** 2 * (past_variance > 0)
        share = trust * np.minimum(variance / both, past_share(settings))
        white = white + share * (past - white)
        variance = (1 - share) ** 2 * variance + share**2 * past_variance
        keeping = usable & (disturbance.local + disturbance.foreign <= 0)
        self._mean = np.where(keeping, white * noise, 0)
        self._variance = np.where(keeping, variance * noise**2, 0)
        return white, variance
