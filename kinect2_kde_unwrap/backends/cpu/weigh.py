"""Computes each filtered pixel's likelihood, which is common to all its hypotheses."""

import math
from typing import Any

from numpy.typing import NDArray

from ...method.flags import CLEAR_LIKELIHOOD, CLEAR_SNR, Flag
from ...method.hypotheses import KINECT
from ...sensor.packet import (
    FREQUENCIES,
    GAINS,
    MHZ_16,
    MHZ_80,
    MHZ_120,
    WIDTH,
)
from ...simd.compiler import LANES, inline, stage
from ...simd.maths import exp2, quadrant_turns
from ...simd.rows import get, put
from ...simd.vector import Vec, absolute, maximum, minimum, splat, sqrt, where
from ..constants import ADAPTIVE, TINY_SNR
from .rows import AMPLITUDE, AMPLITUDE_SIGMA, CAUSE, OWN_SIGNAL, POWER, VARIANCE

# The planes of the work row that are filled here.
SIGNAL = 0  # the pixel's likelihood
SNR = 1
AMPLITUDES = 2  # one per frequency, in counts
FREE = AMPLITUDES + FREQUENCIES  # the rankings use the planes from here on

_UNIT_WHITENED_POWER = KINECT.unit_whitened_power
_WEAK, _SATURATED, _MULTIPATH = map(float, (Flag.WEAK, Flag.SATURATED, Flag.MULTIPATH))
_MOTION, _FOREIGN = float(Flag.MOTION), float(Flag.FOREIGN_LIGHT)


@inline
def _phase_variance(amplitude: Vec, m: int, c: Any) -> Vec:
    """Return the square of `NoiseCurve.sigma` (equations 19 to 22)."""
    q = c.noise_g0[m] + amplitude * (c.noise_g1[m] + amplitude * c.noise_g2[m])
    # asin(1 / |q|) equals atan(1 / sqrt(q ** 2 - 1)).
    tangent = quadrant_turns(splat(1.0), sqrt(maximum(q * q - 1.0, 0.0))) * (2 * math.pi)
    dim = minimum(c.noise_gamma[m] / amplitude, c.noise_limit)
    sigma = maximum(where(absolute(q) > 1.0, tangent, dim), c.min_phase_noise)
    return sigma * sigma


@inline
def _weigh_by_measured_noise(
    row: NDArray, motion: NDArray, c: Any, work: NDArray, out: NDArray
) -> None:
    """The counterpart of `weigh_by_noise` in `method/pipeline.py`."""
    foreign, disturbance_flag = splat(c.foreign), splat(_FOREIGN if c.foreign > 0 else _MOTION)
    saturation, half_snr_squared = splat(c.saturation_amplitude), splat(c.signal_snr_squared)
    to_counts = splat(c.noise * _UNIT_WHITENED_POWER**-0.5)
    for x in range(0, WIDTH, LANES):
        power, variance = get(row, POWER, x), get(row, VARIANCE, x)
        disturbed = get(motion, 0, x) + foreign
        snr, voting = (
            power / (variance + disturbed) + TINY_SNR,
            total_amplitude(work, x) < saturation,
        )
        signal = where(voting, snr * snr / (snr * snr + half_snr_squared), 0.0)
        put(work, SNR, x, snr)
        put(work, SIGNAL, x, signal)
        put(out, OWN_SIGNAL, x, signal)
        put(out, AMPLITUDE, x, where(voting, sqrt(power) * to_counts, 0.0))
        put(out, AMPLITUDE_SIGMA, x, where(voting, sqrt(variance + disturbed) * to_counts, 0.0))
        cause = where(
            power > CLEAR_SNR * variance,
            where(disturbed > variance, disturbance_flag, _MULTIPATH),
            _WEAK,
        )
        put(out, CAUSE, x, where(voting, cause, _SATURATED))


@inline
def _weigh_by_noise_curve(c: Any, work: NDArray, out: NDArray) -> None:
    """The counterpart of `weigh_by_amplitude` in `method/pipeline.py` (equation 23)."""
    for x in range(0, WIDTH, LANES):
        variances = splat(-0.0)
        for m in range(FREQUENCIES):
            variances += _phase_variance(get(work, AMPLITUDES + m, x), m, c)
        voting = total_amplitude(work, x) < c.saturation_amplitude
        signal = where(voting, exp2(variances * c.phase_log2), 0.0)
        put(work, SIGNAL, x, signal)
        put(out, OWN_SIGNAL, x, where(voting, 1.0, 0.0 if c.filter == ADAPTIVE else 1.0))
        put(out, AMPLITUDE, x, splat(0.0))
        put(out, AMPLITUDE_SIGMA, x, splat(0.0))
        cause = where(signal > CLEAR_LIKELIHOOD, _MULTIPATH, _WEAK)
        put(out, CAUSE, x, where(voting, cause, _SATURATED))


@inline
def total_amplitude(work: NDArray, x: int) -> Vec:
    a80, a16 = get(work, AMPLITUDES + MHZ_80, x), get(work, AMPLITUDES + MHZ_16, x)
    return a80 + a16 + get(work, AMPLITUDES + MHZ_120, x)


@stage
def weigh_row(row: NDArray, motion: NDArray, c: Any, work: NDArray, out: NDArray) -> None:
    """Fill the planes of `work` above, and the per-pixel planes of the hypothesis row `out`."""
    for m in range(FREQUENCIES):
        gain = splat(c.noise * GAINS[m] if c.filter == ADAPTIVE else 1.0)
        for x in range(0, WIDTH, LANES):
            real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
            put(work, AMPLITUDES + m, x, sqrt(real * real + imaginary * imaginary) * gain)
    if c.measured:
        _weigh_by_measured_noise(row, motion, c, work, out)
    else:
        _weigh_by_noise_curve(c, work, out)
