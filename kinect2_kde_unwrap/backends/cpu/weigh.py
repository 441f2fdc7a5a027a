"""What a row's filtered pixels are worth, whatever their range."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.flags import CLEAR_LIKELIHOOD, CLEAR_SNR, Flag
from ...method.hypotheses import KINECT
from ...sensor.packet import GAINS, WIDTH
from ...simd.compiler import LANES, inline, stage
from ...simd.maths import exp2, quadrant_turns
from ...simd.rows import get, put
from ...simd.vector import Vec, absolute, maximum, minimum, splat, sqrt, where
from ..constants import ADAPTIVE
from .rows import CAUSE, LEAST_AMPLITUDE, OWN_SIGNAL, POWER, VARIANCE

# Planes of the working row that are made here. The rankings use those from FREE on.
SIGNAL, SNR, AMPLITUDES, FREE = 0, 1, 2, 5

_WHITE_POWER = KINECT.white_power
_WEAK, _SATURATED, _MULTIPATH = map(float, (Flag.WEAK, Flag.SATURATED, Flag.MULTIPATH))
_MOTION, _FOREIGN = float(Flag.MOTION), float(Flag.FOREIGN_LIGHT)


@inline
def _phase_variance(amplitude: Vec, m: int, c: Any) -> Vec:
    q = c.noise_g0[m] + amplitude * (c.noise_g1[m] + amplitude * c.noise_g2[m])
    tangent = quadrant_turns(splat(1.0), sqrt(maximum(q * q - 1.0, 0.0))) * (2 * math.pi)
    dim = minimum(c.noise_gamma[m] / amplitude, c.noise_limit)
    sigma = maximum(where(absolute(q) > 1.0, tangent, dim), c.min_phase_noise)
    return sigma * sigma


@inline
def _weigh_by_measured_noise(
    row: NDArray, motion: NDArray, c: Any, work: NDArray, out: NDArray
) -> None:
    foreign, culprit = splat(c.foreign), splat(_FOREIGN if c.foreign > 0 else _MOTION)
    saturation, half_snr2 = splat(c.saturation_amplitude), splat(c.signal_snr2)
    margin, to_counts = splat(c.alias_margin), splat(c.noise * _WHITE_POWER**-0.5)
    for x in range(0, WIDTH, LANES):
        power, left = get(row, POWER, x), get(row, VARIANCE, x)
        disturbed = get(motion, 0, x) + foreign
        snr, voting = power / (left + disturbed) + 1e-6, total_amplitude(work, x) < saturation
        signal = where(voting, snr * snr / (snr * snr + half_snr2), 0.0)
        put(work, SNR, x, snr)
        put(work, SIGNAL, x, signal)
        put(out, OWN_SIGNAL, x, signal)
        put(out, LEAST_AMPLITUDE, x, (sqrt(power) - margin * sqrt(left + disturbed)) * to_counts)
        cause = where(power > CLEAR_SNR * left, where(disturbed > left, culprit, _MULTIPATH), _WEAK)
        put(out, CAUSE, x, where(voting, cause, _SATURATED))


@inline
def _weigh_by_noise_curve(c: Any, work: NDArray, out: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        variances = splat(-0.0)
        for m in range(3):
            variances += _phase_variance(get(work, AMPLITUDES + m, x), m, c)
        voting = total_amplitude(work, x) < c.saturation_amplitude
        signal = where(voting, exp2(variances * c.phase_log2), 0.0)
        put(work, SIGNAL, x, signal)
        put(out, OWN_SIGNAL, x, where(voting, 1.0, 0.0 if c.filter == ADAPTIVE else 1.0))
        put(out, LEAST_AMPLITUDE, x, splat(np.inf))
        cause = where(signal > CLEAR_LIKELIHOOD, _MULTIPATH, _WEAK)
        put(out, CAUSE, x, where(voting, cause, _SATURATED))


@inline
def total_amplitude(work: NDArray, x: int) -> Vec:
    return get(work, AMPLITUDES, x) + get(work, AMPLITUDES + 1, x) + get(work, AMPLITUDES + 2, x)


@stage
def weigh_row(row: NDArray, motion: NDArray, c: Any, work: NDArray, out: NDArray) -> None:
    for m in range(3):
        gain = splat(c.noise * GAINS[m] if c.filter == ADAPTIVE else 1.0)
        for x in range(0, WIDTH, LANES):
            real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
            put(work, AMPLITUDES + m, x, sqrt(real * real + imaginary * imaginary) * gain)
    if c.measured:
        _weigh_by_measured_noise(row, motion, c, work, out)
    else:
        _weigh_by_noise_curve(c, work, out)
