"""What earlier frames say about another sensor's light.

One frame is not enough. That light has a random phase in each frame, so its trace in the sums is
sometimes weak, and can look like a flaw of the sensor itself. The sum model of the last clean frame
is therefore kept, and the light's level is averaged. A run of clean frames is not affected.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from .adaptive import quantile
from .sums import sum_contrasts

# The model's terms, apart from the black level, change by less than this between clean frames.
MAX_MODEL_CHANGE = 0.1
# Foreign light on one sample of each frequency looks like a third harmonic of about 50%. A real
# sensor's is at most 20%, which gives a term of 0.28. A fit beyond this is not used.
MAX_MODEL_TERM = 0.5
# A changed model that stays the same for this many frames belongs to the sensor.
ADOPTION_FRAMES = 3
# It does so at once if it leaves only this share of the held model's error in the segments above
# this percentile of the power. Those must have this multiple of the dim segments' power.
MAX_ERROR_SHARE = 0.1
BRIGHT_PERCENTILE = 90
DIM_PERCENTILE = 25
MIN_POWER_SPAN = 9
# The light's level is averaged over this many frames, and is assumed until that many are clean.
LEVEL_FRAMES = 8
# A level from one frame may be far too low, and gets the full `foreign_weight`. One from many
# frames gets this share of it.
STEADY_WEIGHT_SHARE = 0.3


def _differ(model: NDArray, other: NDArray) -> bool:
    return bool(np.abs(model - other)[:, 1:].max() > MAX_MODEL_CHANGE)


def _is_plausible(model: NDArray) -> bool:
    return bool(np.linalg.norm(model[:, 1:], axis=1).max() < MAX_MODEL_TERM)


def is_another_sensor(fit: NDArray, own: NDArray, held: NDArray, power: NDArray) -> bool:
    """Tell whether `fit` describes the sensor, from its and the held model's residuals.

    These are (frequency, segment). Foreign light draws a fit towards the dim segments, so that it
    explains the bright ones no better than the held model does.
    """
    bright_power = quantile(power, BRIGHT_PERCENTILE)
    if not _is_plausible(fit) or bright_power < MIN_POWER_SPAN * quantile(power, DIM_PERCENTILE):
        return False
    own_error, held_error = (
        np.median(np.square(sum_contrasts(each[:, power >= bright_power])).sum(axis=0))
        for each in (own, held)
    )
    return bool(own_error < MAX_ERROR_SHARE * held_error)


class Interference:
    def __init__(self) -> None:
        self._clean_model: NDArray | None = None
        self._last_fit: NDArray | None = None
        self._stable_frames = 0
        # The variances in counts squared, from the first frame that had any.
        self._levels: deque[float] = deque(maxlen=LEVEL_FRAMES)

    def held_model(self, fit: NDArray) -> NDArray | None:
        """Return the model to use in place of this frame's own `fit`, if that is suspect."""
        if not _is_plausible(fit):
            black_level_only = fit * (np.arange(fit.shape[1]) == 0)
            return black_level_only if self._clean_model is None else self._clean_model
        if self._clean_model is None:
            return None
        is_new = _differ(fit, self._clean_model)
        if is_new and self._stable_frames >= ADOPTION_FRAMES - 1:
            if self._last_fit is not None and not _differ(fit, self._last_fit):
                return None
        return self._clean_model if is_new or self._levels else None

    @property
    def knows_sensor(self) -> bool:
        """Whether the sum model has explained a frame of this sensor."""
        return self._clean_model is not None

    def update(self, fit: NDArray, variance: float, is_clean: bool) -> float:
        """Take in a frame, and return the variance to assume for each unit of `foreign_weight`."""
        is_stable = self._last_fit is not None and not _differ(fit, self._last_fit)
        self._stable_frames = self._stable_frames + 1 if is_stable else 1
        self._last_fit = fit
        if is_clean and _is_plausible(fit):
            self._clean_model = fit
        self._levels.append(variance)
        if not any(self._levels):
            self._levels.clear()
            return 0.0
        share = STEADY_WEIGHT_SHARE + (1 - STEADY_WEIGHT_SHARE) / len(self._levels) ** 2
        return share * float(np.mean(self._levels))
