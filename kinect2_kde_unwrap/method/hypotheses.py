"""The unwrapping hypotheses of a set of frequencies, and their ranking."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sensor.packet import FREQUENCIES_HZ, GAINS, LIGHT_SPEED
from ..settings import Settings

_MAX_WRAPS = 500


@dataclass(frozen=True)
class Modulation:
    """Frequency m wraps every `wraps[m]` units: the k of equation 6. `gains` scale its noise."""

    wraps: tuple[int, ...]
    unit_m: float
    gains: tuple[float, ...]

    @classmethod
    def of(
        cls, frequencies_hz: Sequence[float], gains: Sequence[float], speed: float
    ) -> "Modulation":
        if not all(1 <= frequency < math.inf for frequency in frequencies_hz):
            raise InputError(f"frequencies must be positive, in hertz; got {frequencies_hz}")
        whole = [round(frequency) for frequency in frequencies_hz]
        if len(set(whole)) < 2:
            raise InputError("unwrapping needs at least two different frequencies")
        if sum(whole) // math.gcd(*whole) > _MAX_WRAPS:
            raise InputError(
                f"the frequencies wrap more than {_MAX_WRAPS} times before they wrap together; "
                "round them to multiples of a common frequency"
            )
        common = math.lcm(*whole)
        return cls(tuple(common // each for each in whole), speed / (2 * common), tuple(gains))

    @property
    def max_range_m(self) -> float:
        return math.lcm(*self.wraps) * self.unit_m

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.wraps)), 2))

    @property
    def white_power(self) -> float:
        """The summed power of whitened phasors whose amplitude equals the noise."""
        return sum(gain**-2 for gain in self.gains)

    def hypotheses(self, wrap_around: bool = False) -> NDArray[np.int64]:
        """Section 3.2: the unwrapping vectors n, as rows.

        There is one for each interval between wrap points. Where several frequencies wrap
        together, noise may hold back any of them, which gives one more for each such subset.
        """
        span = math.lcm(*self.wraps)
        rows = []
        for point in sorted({point for k in self.wraps for point in range(0, span, k)}):
            wrapping = [m for m, k in enumerate(self.wraps) if point % k == 0]
            for count in range(len(wrapping) if point or wrap_around else 1):
                for late in combinations(wrapping, count):
                    rows.append([point // k - (m in late) for m, k in enumerate(self.wraps)])
        return np.array(rows)


KINECT = Modulation.of(FREQUENCIES_HZ, GAINS, LIGHT_SPEED)


def rank(turns: NDArray, modulation: Modulation, settings: Settings) -> tuple[NDArray, NDArray]:
    """The best hypotheses by the cost of equation 14: their fused ranges (10) and costs."""
    wraps = np.array(modulation.wraps)
    offsets = modulation.hypotheses(settings.wrap_around) * wraps
    wrapped = turns * wraps[:, None, None]
    costs = np.zeros((len(offsets), *turns.shape[1:]))
    for weight, (i, j) in zip(settings.residual_weights, modulation.pairs, strict=True):
        difference = wrapped[i] - wrapped[j]
        for cost, offset in zip(costs, offsets, strict=True):
            cost += weight * (difference + (offset[i] - offset[j])) ** 2
    best = np.argsort(costs, axis=0, kind="stable")[: settings.hypotheses]
    fusion = np.divide(settings.fusion_weights, sum(settings.fusion_weights))
    fused = (fusion[:, None, None] * wrapped).sum(axis=0) + (offsets @ fusion)[best]
    return fused * modulation.unit_m % modulation.max_range_m, np.take_along_axis(costs, best, 0)
