"""What a row's filtered pixels are worth, whatever their range."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.flags import CLEAR_LIKELIHOOD, CLEAR_SNR, Flag
from ...method.hypotheses import KINECT
from ...sensor.packet import GAINS, WIDTH
from ..constants import ADAPTIVE
from .compiler import LANES, inline, stage
from .maths import exp2, quadrant_turns
from .rows import CAUSE, LEAST_AMPLITUDE, OWN_SIGNAL, POWER, VARIANCE, Levels, get, put
from .simd import Vec, absolute, maximum, minimum, splat, sqrt, where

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


@stage
def weigh_row(
    row: NDArray, motion: NDArray, c: Any, levels: Levels, work: NDArray, out: NDArray
) -> None:
    whitened = c.filter == ADAPTIVE
    noise, foreign = splat(levels.noise), splat(levels.foreign)
    culprit = splat(_FOREIGN if levels.foreign > 0 else _MOTION)
    for x in range(0, WIDTH, LANES):
        amplitudes = variances = splat(-0.0)
        for m in range(3):
            real, imaginary = get(row, 2 * m, x), get(row, 2 * m + 1, x)
            gain = noise * GAINS[m] if whitened else splat(1.0)
            amplitude = sqrt(real * real + imaginary * imaginary) * gain
            put(work, AMPLITUDES + m, x, amplitude)
            amplitudes += amplitude
            if not c.measured:
                variances += _phase_variance(amplitude, m, c)
        voting = amplitudes < c.saturation_amplitude
        if c.measured:
            power, left, disturbed = get(row, POWER, x), get(row, VARIANCE, x), get(motion, 0, x)
            disturbed += foreign
            cause = where(
                power > CLEAR_SNR * left, where(disturbed > left, culprit, _MULTIPATH), _WEAK
            )
            snr = power / (left + disturbed) + 1e-6
            signal = own = where(voting, snr * snr / (snr * snr + c.signal_snr2), 0.0)
            least = (sqrt(power) - c.alias_margin * sqrt(left + disturbed)) * (
                noise * _WHITE_POWER**-0.5
            )
            put(work, SNR, x, snr)
        else:
            signal = where(voting, exp2(variances * c.phase_log2), 0.0)
            own, least = where(voting, 1.0, 0.0) if whitened else splat(1.0), splat(np.inf)
            cause = where(signal > CLEAR_LIKELIHOOD, _MULTIPATH, _WEAK)
        put(work, SIGNAL, x, signal)
        put(out, OWN_SIGNAL, x, own)
        put(out, LEAST_AMPLITUDE, x, least)
        put(out, CAUSE, x, where(voting, cause, _SATURATED))
