"""Converts correlation samples to phasors, phases and the IR image."""

import numpy as np
from numpy.typing import NDArray

from ..sensor.packet import GAINS, IR_MAX, IR_SCALE
from .sums import raw_phasors


def demodulate(samples: NDArray, phase_offsets: NDArray) -> tuple[NDArray, NDArray]:
    """Equation 1: return (frequency, row, column) phasors, and a mask of saturated pixels.

    `samples` is (frequency, phase step, row, column) in counts, and `phase_offsets` is in radians.
    A frequency with a saturated sample gets a zero phasor.
    """
    phasors = np.reshape(GAINS, (-1, 1, 1)) * raw_phasors(samples) * np.exp(-1j * phase_offsets)
    saturated = np.isnan(phasors)
    return np.where(saturated, 0, phasors), saturated.any(axis=0)


def ir_image(phasors: NDArray, saturated: NDArray) -> NDArray:
    """Return the scaled mean amplitude as (row, column). Saturated pixels get `IR_MAX`."""
    return np.where(saturated, IR_MAX, np.minimum(IR_SCALE * np.abs(phasors).mean(axis=0), IR_MAX))


def phase_turns(phasors: NDArray) -> NDArray:
    """Equation 2: return the phase in turns, from 0 to 1. A zero phasor has phase 0."""
    return np.where(phasors == 0, 0, np.angle(phasors) / (2 * np.pi) % 1)
