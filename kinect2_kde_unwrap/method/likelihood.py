"""The likelihoods that weight each hypothesis in the vote."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings
from .bilateral import TINY_AMPLITUDE

# Stands for infinity, in radians, in the noise models that have no upper limit.
_NO_LIMIT = 1e3
# The prior probability of a surface that is far brighter than white paint. Tuned.
SHINY_PRIOR = 0.025
# Both of the table's ranges are always taken to be wrong with at least this probability. Tuned.
MIN_ERROR_PROBABILITY = 0.002
# Ratios are limited to this before they are raised to a power, so that float32 cannot overflow.
MAX_RATIO = 100.0
# The steepness of two soft thresholds. The kernels compute these powers by repeated squaring.
_ALIAS_EXPONENT = 8
_ALBEDO_EXPONENT = 4


@dataclass(frozen=True)
class NoiseCurve:
    """The paper's three phase-noise models in one form. Each array has one value per frequency.

    For amplitude a, let q = g0 + g1 a + g2 a^2. The phase noise is asin(1 / |q|) where |q| > 1.
    Elsewhere it is gamma / a, up to `limit`. This covers equations 19 (inverse), 21 (tangent) and
    22 (quadratic).
    """

    g0: NDArray
    g1: NDArray
    g2: NDArray
    gamma: NDArray
    limit: float

    @classmethod
    def of(cls, settings: Settings) -> "NoiseCurve":
        sigma_z = np.array(settings.noise_sigma_z)
        zero = np.zeros_like(sigma_z)
        if settings.noise_model == "inverse":
            return cls(zero, zero, zero, np.array(settings.noise_gamma), _NO_LIMIT)
        if settings.noise_model == "tangent":
            return cls(zero, 1 / sigma_z, zero, sigma_z * np.pi / 2, _NO_LIMIT)
        g0, g1, g2 = np.array([settings.noise_g0, settings.noise_g1, settings.noise_g2])
        return cls(g0, g1, g2, np.array(settings.noise_a0) * np.pi / 2, np.pi / 2)

    def sigma(self, amplitude: NDArray) -> NDArray:
        """Return the phase noise in radians, for (frequency, ...) amplitudes in counts."""
        a = amplitude.T
        q = np.abs(self.g0 + a * (self.g1 + a * self.g2))
        dim = np.minimum(self.gamma / np.maximum(a, TINY_AMPLITUDE), self.limit)
        return np.where(q > 1, np.arcsin(1 / np.maximum(q, 1)), dim).T


def unwrapping_likelihood(costs: NDArray, settings: Settings) -> NDArray:
    """Equation 15: the likelihood of each hypothesis, from its cost."""
    return np.exp(-costs / (2 * settings.unwrapping_variance))


def phase_likelihood(amplitude: NDArray, settings: Settings) -> NDArray:
    """Equation 23: the likelihood of each pixel, from (frequency, row, column) amplitudes."""
    sigma = np.maximum(NoiseCurve.of(settings).sigma(amplitude), settings.min_phase_noise)
    return np.exp(-(sigma**2).sum(axis=0) / (2 * settings.phase_variance))


def signal_likelihood(snr: NDArray, settings: Settings) -> NDArray:
    """Return the likelihood that a filtered pixel holds a signal and not only noise."""
    return snr**2 / (snr**2 + settings.signal_snr**2)


def alias_factor(min_amplitude: NDArray, alias_amplitude: NDArray, settings: Settings) -> NDArray:
    """Return a factor on the confidence, from `alias_confidence` to 1.

    `min_amplitude` is a lower bound on the pixel's amplitude. `alias_amplitude` is that of a white
    surface 18.75 m farther away. The factor is near 1 if the first is clearly larger.
    """
    ratio = np.clip(min_amplitude / (settings.alias_albedo * alias_amplitude), 0, MAX_RATIO)
    return 1 - (1 - settings.alias_confidence) / (1 + ratio**_ALIAS_EXPONENT)


def weigh_by_brightness(probabilities: NDArray, albedos: NDArray, settings: Settings) -> NDArray:
    """Update (hypothesis, row, column) probabilities by the albedo that each range implies.

    This is Bayes' rule with the prior that few surfaces are brighter than white paint. Mirrors and
    retroreflectors are, but their signal is so clean that their probability stays high.
    """
    excess = np.minimum(albedos / settings.max_albedo, MAX_RATIO) ** _ALBEDO_EXPONENT
    weighted = probabilities * (1 + SHINY_PRIOR * excess) / (1 + excess)
    other_ranges = np.maximum(1 - probabilities.sum(axis=0), MIN_ERROR_PROBABILITY)
    return weighted / (weighted.sum(axis=0) + other_ranges)
