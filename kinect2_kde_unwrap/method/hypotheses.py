"""The unwrapping hypotheses of a set of frequencies, and their ranking."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sensor.packet import FREQUENCIES_HZ, GAINS, LIGHT_SPEED
from ..settings import Settings

# Time and memory grow with the number of wraps, since each one adds a hypothesis.
_MAX_WRAPS = 500
# The relative error allowed in a ratio of frequencies, so that 25 MHz and up may be in whole hertz.
_RATIO_TOLERANCE = 4e-8


@dataclass(frozen=True)
class Modulation:
    """A set of modulation frequencies.

    Frequency m wraps every `wraps[m]` times `unit_m` metres; `wraps` is the k of equation 6.
    `gains[m]` is the factor on its phasor, and so on its noise.
    """

    wraps: tuple[int, ...]
    unit_m: float
    gains: tuple[float, ...]

    @classmethod
    def of(
        cls, frequencies_hz: Sequence[float], gains: Sequence[float], speed: float
    ) -> "Modulation":
        """Derive the wraps from the frequencies, and the wave speed in metres per second."""
        if not all(1 <= frequency < math.inf for frequency in frequencies_hz):
            raise InputError(f"frequencies must be positive, in hertz; got {frequencies_hz}")
        if len(set(frequencies_hz)) < 2:
            raise InputError("unwrapping needs at least two different frequencies")
        highest_hz = float(max(frequencies_hz))
        exact = [float(frequency) / highest_hz for frequency in frequencies_hz]
        ratios = [Fraction(ratio).limit_denominator(_MAX_WRAPS) for ratio in exact]
        turns = math.lcm(*(ratio.denominator for ratio in ratios))
        counts = [int(ratio * turns) for ratio in ratios]  # of wraps, up to the common one
        is_exact = np.allclose(np.array(ratios, float), exact, rtol=_RATIO_TOLERANCE, atol=0)
        if not is_exact or len(set(counts)) < 2 or sum(counts) > _MAX_WRAPS:
            raise InputError(
                f"the frequencies wrap more than {_MAX_WRAPS} times before they wrap together; "
                "give them unrounded, as multiples of a common frequency"
            )
        wraps = tuple(math.lcm(*counts) // count for count in counts)
        return cls(wraps, speed / (2 * highest_hz * min(wraps)), tuple(gains))

    @property
    def max_range_m(self) -> float:
        """The range at which all frequencies wrap together."""
        return math.lcm(*self.wraps) * self.unit_m

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.wraps)), 2))

    @property
    def unit_whitened_power(self) -> float:
        """The whitened power of a pixel whose amplitudes all equal the noise."""
        return sum(gain**-2 for gain in self.gains)

    def hypotheses(self, wrap_around: bool = False) -> NDArray[np.int64]:
        """Return the unwrapping vectors n of section 3.2, as (hypothesis, frequency).

        There is one for each interval between wrap points. Where several frequencies wrap together,
        noise may make any of them wrap late, and each such subset adds a vector. `wrap_around` also
        adds those subsets at range 0.
        """
        span = math.lcm(*self.wraps)
        rows = []
        wrap_points = {point for k in self.wraps for point in range(0, span, k)}
        for point in sorted(wrap_points):
            wrapping = [m for m, k in enumerate(self.wraps) if point % k == 0]
            max_late = len(wrapping) - 1 if point or wrap_around else 0
            for late_count in range(max_late + 1):
                for late in combinations(wrapping, late_count):
                    rows.append([point // k - (m in late) for m, k in enumerate(self.wraps)])
        return np.array(rows)


KINECT = Modulation.of(FREQUENCIES_HZ, GAINS, LIGHT_SPEED)


def rank(turns: NDArray, modulation: Modulation, settings: Settings) -> tuple[NDArray, NDArray]:
    """Select the hypotheses of least cost (equation 14), and fuse their ranges (equation 10).

    `turns` holds the phases as (frequency, row, column). Returns ranges in metres and costs, each
    as (hypothesis, row, column), best first.
    """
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
    ranges_m = fused * modulation.unit_m % modulation.max_range_m
    return ranges_m, np.take_along_axis(costs, best, 0)
