"""Evidence across frames, one row at a time."""

from typing import Any

from numpy.typing import NDArray

from ...method.history import CONTRAST, TOLERANCE
from ...sensor.packet import WIDTH
from ..constants import ABSENT
from .compiler import LANES, stage
from .rows import HISTORY_PLANES, POWER, STRIDE, VARIANCE, Levels, get, put
from .simd import maximum, minimum, prefetch, splat, where


@stage
def take_in_history(row: NDArray, past: NDArray, motion: NDArray, c: Any, levels: Levels) -> None:
    """Changes both `row` and `past`, which is in counts."""
    noise, whitening = splat(levels.noise), splat(1 / levels.noise)
    calm = splat(-1.0 if levels.foreign > 0 else 0.0)
    for x in range(0, WIDTH, LANES):
        for ahead in range(0, HISTORY_PLANES * LANES, 16):
            prefetch(past, HISTORY_PLANES * (STRIDE + x) + ahead)
        distance = splat(-0.0)
        for p in range(6):
            step = get(past, p, x) * whitening - get(row, p, x)
            distance += step * step
        own_power, variance = get(row, POWER, x), get(row, VARIANCE, x)
        past_variance = get(past, VARIANCE, x) * (whitening * whitening)
        both = variance + past_variance
        misfit = minimum(distance / (TOLERANCE * (both + CONTRAST**2 * own_power)), 1.0)
        trust = where(past_variance > 0.0, maximum(1.0 - misfit * misfit, 0.0), 0.0)
        share = trust * trust * minimum(variance / both, c.past_share)
        keeping = (own_power < ABSENT**2 / 4) & (get(motion, 0, x) <= calm)
        to_counts, power = where(keeping, noise, 0.0), splat(-0.0)
        for p in range(6):
            mean = get(row, p, x) + share * (get(past, p, x) * whitening - get(row, p, x))
            power += mean * mean
            put(row, p, x, mean)
            put(past, p, x, mean * to_counts)
        variance = (1.0 - share) * (1.0 - share) * variance + share * share * past_variance
        put(row, POWER, x, power)
        put(row, VARIANCE, x, variance)
        put(past, VARIANCE, x, variance * (to_counts * to_counts))
