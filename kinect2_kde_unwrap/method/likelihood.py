"""How far each hypothesis is to be believed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..settings import Settings

# Stands for infinity where a phase noise has no upper limit.
_NO_LIMIT = 1e3
# The prior of a surface far brighter than white, and the least chance that a table is wrong.
SHINY_SHARE, LEAST_DOUBT = 0.025, 0.002


@dataclass(frozen=True)
class NoiseCurve:
    """The paper's three phase-noise models in one form, each field one value a frequency.

    With q = g0 + g1 a + g2 a^2, sigma is asin(1 / |q|) where |q| > 1, else gamma / a up to
    `limit`. That is equation 19 (inverse), 21 (tangent) or 22 (quadratic).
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
        """Phase noise in radians, for amplitudes whose first axis is the frequency."""
        a = amplitude.T
        q = np.abs(self.g0 + a * (self.g1 + a * self.g2))
        dim = np.minimum(self.gamma / np.maximum(a, 1e-30), self.limit)
        return np.where(q > 1, np.arcsin(1 / np.maximum(q, 1)), dim).T


def unwrapping_likelihood(costs: NDArray, settings: Settings) -> NDArray:
    """Equation 15."""
    return np.exp(-costs / (2 * settings.unwrapping_variance))


def phase_likelihood(amplitude: NDArray, settings: Settings) -> NDArray:
    """Equation 23."""
    sigma = np.maximum(NoiseCurve.of(settings).sigma(amplitude), settings.min_phase_noise)
    return np.exp(-(sigma**2).sum(axis=0) / (2 * settings.phase_variance))


def signal_likelihood(snr: NDArray, settings: Settings) -> NDArray:
    """How sure it is that a filtered pixel holds a signal, and not noise that lines up."""
    return snr**2 / (snr**2 + settings.signal_snr**2)


def alias_factor(least_amplitude: NDArray, alias_amplitude: NDArray, settings: Settings) -> NDArray:
    """Near 1 where the signal is too strong to have come from one whole wrap farther away."""
    ratio = np.clip(least_amplitude / (settings.alias_albedo * alias_amplitude), 0, 100)
    return 1 - (1 - settings.alias_confidence) / (1 + ratio**8)


def weigh_by_brightness(chances: NDArray, albedos: NDArray, settings: Settings) -> NDArray:
    """Bayes' rule on the albedo that each range would imply: few things outshine white paint.

    Mirrors and retroreflectors do, but their signal is so clean that their chance survives.
    """
    excess = np.minimum(albedos / settings.max_albedo, 100) ** 4
    believed = chances * (1 + SHINY_SHARE * excess) / (1 + excess)
    return believed / (believed.sum(axis=0) + np.maximum(1 - chances.sum(axis=0), LEAST_DOUBT))
