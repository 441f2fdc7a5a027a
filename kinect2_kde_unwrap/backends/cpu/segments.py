"""The survey's kernels; see `method/segments.py` and `method/turn.py`. CUDA uses them too."""

import numpy as np
from numpy.typing import NDArray

from ...method import segments as planes
from ...method.adaptive import BLANK_VARIANCE
from ...method.segments import (
    NOISE_STEP_PX,
    SEGMENT_PLANES,
    SEGMENT_PX,
    SEGMENTS_PER_ROW,
    STORED_TERMS,
    SURVEY_ROWS,
)
from ...method.sums import MODEL_TERMS
from ...method.turn import (
    MISFIT_HALF_ERROR,
    MISFIT_MARGIN,
    MISFIT_POWER_SHARE,
    SCALE_80,
    SCALE_120,
    SCALE_SUMS,
    Turn,
)
from ...sensor.packet import (
    FREQUENCIES,
    HEIGHT,
    MHZ_16,
    MHZ_80,
    MHZ_120,
    PHASE_STEPS,
    SAMPLES,
    USED_BYTES,
    WIDTH,
)
from ...simd.compiler import LANES, inline, kernel
from ...simd.rows import PAD, STRIDE, aligned, get, put
from ...simd.vector import Vec, maximum, splat, sqrt, sum_of_16
from ..constants import CONSTANTS, store_turn
from .demodulate import phasor_of, raw_phasor, rotated, sum_contrasts, sum_residual, third_harmonic
from .fit import fit_sums
from .turn import align_row, remove_offsets, shift_of
from .unpack import unpack_row

# The planes of the 16 MHz phasor, from which the noise is measured.
_REAL_16 = planes.PHASORS + 2 * MHZ_16
_IMAGINARY_16 = _REAL_16 + 1
# When misfits are measured, the work row holds the samples and then this plane.
_MISFIT = SAMPLES


@inline
def _repeat_edge(row: NDArray, plane: int, x: int, step: int) -> None:
    row[plane, PAD + x + step] = row[plane, PAD + x]


@inline
def _measure_pixels(samples: NDArray, rotations: NDArray, work: NDArray) -> None:
    """Fill `work` with every plane of `measure_segments`, for each pixel of one row."""
    for x in range(0, WIDTH, LANES):
        powers = splat(-0.0)
        for m in range(FREQUENCIES):
            i, q, total = raw_phasor(samples, m, x)
            power = i * i + q * q
            powers += power
            put(work, planes.SUMS + m, x, total)
            put(work, planes.SUM_TERMS + STORED_TERMS * m, x, sqrt(power))
            for part, value in enumerate(third_harmonic(i, q, power)):
                put(work, planes.SUM_TERMS + STORED_TERMS * m + 1 + part, x, value)
            for part, value in enumerate(rotated(i, q, rotations, m, x)):
                put(work, planes.PHASORS + 2 * m + part, x, value)
        put(work, planes.POWER, x, powers)
    for plane in range(planes.POWER):
        for step in range(1, NOISE_STEP_PX + 1):
            _repeat_edge(work, plane, WIDTH - 1, step)
    for x in range(0, WIDTH, LANES):
        a, b = get(work, _REAL_16, x), get(work, _IMAGINARY_16, x)
        p, q = (get(work, _REAL_16, x + NOISE_STEP_PX), get(work, _IMAGINARY_16, x + NOISE_STEP_PX))
        across, along = b * p - a * q, (a + p) * (a + p) + (b + q) * (b + q)
        put(work, planes.PHASOR_NOISE, x, 2.0 * across * across / (along + BLANK_VARIANCE))
        first = get(work, planes.SUMS, x + NOISE_STEP_PX) - get(work, planes.SUMS, x)
        second = get(work, planes.SUMS + 1, x + NOISE_STEP_PX) - get(work, planes.SUMS + 1, x)
        third = get(work, planes.SUMS + 2, x + NOISE_STEP_PX) - get(work, planes.SUMS + 2, x)
        (u, v), common = sum_contrasts(first, second, third), first + second + third
        put(work, planes.SUM_NOISE, x, (u * u + v * v) * 0.25)
        put(work, planes.OFFSET_NOISE, x, common * common * (1 / (2 * FREQUENCIES)))


@kernel
def _measure_segments(
    packet: NDArray,
    rotations: NDArray,
    constants: NDArray,
    samples: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    for index in range(len(SURVEY_ROWS)):
        row = samples[index]
        unpack_row(packet, SURVEY_ROWS[index], row)
        if constants[0].turn_rate:
            align_row(row, SURVEY_ROWS[index], constants[0], work)
        for plane in range(SAMPLES):
            _repeat_edge(row, plane, 1, -1)
            _repeat_edge(row, plane, WIDTH - 2, 1)
        _measure_pixels(row, rotations[SURVEY_ROWS[index]], work)
        for plane in range(SEGMENT_PLANES):
            for segment in range(SEGMENTS_PER_ROW):
                total = sum_of_16(work, plane * STRIDE + PAD + segment * SEGMENT_PX)
                out[plane, np.uint64(index * SEGMENTS_PER_ROW + segment)] = total * np.float32(
                    1 / SEGMENT_PX
                )


@inline
def _shifted_pixels(work: NDArray, m: int, x: int, rate: float, model: NDArray) -> tuple[Vec, Vec]:
    """Return one frequency's sum residual and amplitude, with the samples shifted by `rate`."""
    first, second, third = PHASE_STEPS * m, PHASE_STEPS * m + 1, PHASE_STEPS * m + 2
    i, q, total = phasor_of(
        get(work, first, x + shift_of(first, rate)),
        get(work, second, x + shift_of(second, rate)),
        get(work, third, x + shift_of(third, rate)),
    )
    return sum_residual(i, q, total, model, m), sqrt(i * i + q * q)


@kernel
def _measure_misfits(
    samples: NDArray,
    constants: NDArray,
    chosen: NDArray,
    rates: NDArray,
    scales: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    c, prepared_row = constants[0], -1
    for index in range(len(chosen)):
        row, start = (
            chosen[index] // SEGMENTS_PER_ROW,
            chosen[index] % SEGMENTS_PER_ROW * SEGMENT_PX,
        )
        if row != prepared_row:
            remove_offsets(samples[row], c, work)
            prepared_row = row
        for tried in range(len(rates)):
            for x in range(start, start + SEGMENT_PX, LANES):
                sum80, a80 = _shifted_pixels(work, MHZ_80, x, rates[tried], c.sum_model)
                sum16, _ = _shifted_pixels(work, MHZ_16, x, rates[tried], c.sum_model)
                sum120, a120 = _shifted_pixels(work, MHZ_120, x, rates[tried], c.sum_model)
                u, v = sum_contrasts(sum80, sum16, sum120)
                a80, a120 = a80 * scales[SCALE_80], a120 * scales[SCALE_120]
                error = (u * u + v * v) * (scales[SCALE_SUMS] ** 2 / 2)
                error += (a80 - a120) * (a80 - a120) * 0.25
                normaliser = (
                    error + MISFIT_HALF_ERROR + MISFIT_POWER_SHARE * (a80 * a80 + a120 * a120)
                )
                put(work, _MISFIT, x, maximum((error - MISFIT_MARGIN) / normaliser, 0.0))
            out[index, tried] = sum_of_16(work, _MISFIT * STRIDE + PAD + start) / SEGMENT_PX


class SegmentSampler:
    """Gives the survey access to one packet, through the kernels.

    `misfits` uses the samples that `segments` unpacked last, which must have been without a turn.
    """

    fit_sums = staticmethod(fit_sums)

    def __init__(self) -> None:
        self._samples, self._work = aligned(len(SURVEY_ROWS), SAMPLES), aligned(SEGMENT_PLANES)
        self._constants = np.zeros(1, CONSTANTS)
        # Compile or load the kernels now, because a blank packet never reaches the last two.
        self.of(
            np.zeros(USED_BYTES, np.uint8), np.zeros((HEIGHT, FREQUENCIES, 2, WIDTH), np.float32)
        )
        self.fit_sums(self.segments(Turn()), 1.0)
        model, scales = np.zeros((FREQUENCIES, MODEL_TERMS)), np.zeros(SCALE_120 + 1)
        self.misfits(Turn(), np.zeros(0, np.intp), np.zeros(0), model, scales)

    def of(self, packet: NDArray, rotations: NDArray) -> "SegmentSampler":
        """Select the packet that later calls read, and return this sampler."""
        self._inputs = read_only(packet), rotations, self._constants
        return self

    def segments(self, turn: Turn) -> NDArray:
        out = np.empty((SEGMENT_PLANES, len(SURVEY_ROWS) * SEGMENTS_PER_ROW))
        store_turn(self._constants, turn)
        _measure_segments(*self._inputs, self._samples, self._work, out)
        return out

    def misfits(
        self, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
    ) -> NDArray:
        out = np.empty((len(chosen), len(rates)))
        store_turn(self._constants, turn)
        self._constants["sum_model"] = model.ravel()
        _measure_misfits(self._samples, self._constants, chosen, rates, scales, self._work, out)
        return out


def read_only(packet: NDArray) -> NDArray:
    """Return a read-only view. Numba would compile a second kernel for a writable packet."""
    packet = packet.view()
    packet.flags.writeable = False
    return packet
