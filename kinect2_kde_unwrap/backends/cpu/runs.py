"""A packet's runs, as `method/runs.py` defines them. The CUDA back end takes them from here too."""

import numpy as np
from numpy.typing import NDArray

from ...method import runs as planes
from ...method.adaptive import BLANK_VARIANCE
from ...method.runs import NOISE_STEP, ROWS, RUN, RUN_PLANES, RUNS_A_ROW
from ...method.turn import MISFIT_CHANCE, MISFIT_NOISE, MISFIT_SHARE, Turn
from ...sensor.packet import HEIGHT, USED_BYTES, WIDTH
from ...simd.compiler import LANES, inline, kernel
from ...simd.rows import PAD, STRIDE, aligned, get, put
from ...simd.vector import Vec, maximum, splat, sqrt, sum_of_16
from ..constants import CONSTANTS, note_turn
from .demodulate import differences, phasor_of, raw_phasor, third_harmonic, turned, unexplained_sum
from .fit import fit_sums
from .turn import align_row, remove_offsets, shift_of
from .unpack import unpack_row


@inline
def _repeat_edge(row: NDArray, plane: int, x: int, step: int) -> None:
    row[plane, PAD + x + step] = row[plane, PAD + x]


@inline
def _measure_pixels(samples: NDArray, rotations: NDArray, work: NDArray) -> None:
    for x in range(0, WIDTH, LANES):
        powers = splat(-0.0)
        for m in range(3):
            i, q, total = raw_phasor(samples, m, x)
            power = i * i + q * q
            powers += power
            put(work, planes.SUMS + m, x, total)
            put(work, planes.SUM_TERMS + 3 * m, x, sqrt(power))
            for part, value in enumerate(third_harmonic(i, q, power)):
                put(work, planes.SUM_TERMS + 3 * m + 1 + part, x, value)
            for part, value in enumerate(turned(i, q, rotations, m, x)):
                put(work, planes.PHASORS + 2 * m + part, x, value)
        put(work, planes.POWER, x, powers)
    for plane in range(planes.POWER):
        for step in range(1, NOISE_STEP + 1):
            _repeat_edge(work, plane, WIDTH - 1, step)
    for x in range(0, WIDTH, LANES):
        a, b = get(work, planes.PHASORS + 2, x), get(work, planes.PHASORS + 3, x)
        p, q = (
            get(work, planes.PHASORS + 2, x + NOISE_STEP),
            get(work, planes.PHASORS + 3, x + NOISE_STEP),
        )
        across, along = b * p - a * q, (a + p) * (a + p) + (b + q) * (b + q)
        put(work, planes.PHASOR_NOISE, x, 2.0 * across * across / (along + BLANK_VARIANCE))
        first = get(work, planes.SUMS, x + NOISE_STEP) - get(work, planes.SUMS, x)
        second = get(work, planes.SUMS + 1, x + NOISE_STEP) - get(work, planes.SUMS + 1, x)
        third = get(work, planes.SUMS + 2, x + NOISE_STEP) - get(work, planes.SUMS + 2, x)
        (u, v), common = differences(first, second, third), first + second + third
        put(work, planes.SUM_NOISE, x, (u * u + v * v) * 0.25)
        put(work, planes.OFFSET_NOISE, x, common * common * (1 / 6))


@kernel
def _measure_runs(
    packet: NDArray,
    rotations: NDArray,
    constants: NDArray,
    samples: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    for index in range(len(ROWS)):
        row = samples[index]
        unpack_row(packet, ROWS[index], row)
        if constants[0].turn_rate:
            align_row(row, ROWS[index], constants[0], work)
        for plane in range(9):
            _repeat_edge(row, plane, 1, -1)
            _repeat_edge(row, plane, WIDTH - 2, 1)
        _measure_pixels(row, rotations[ROWS[index]], work)
        for plane in range(RUN_PLANES):
            for run in range(RUNS_A_ROW):
                total = sum_of_16(work, plane * STRIDE + PAD + run * RUN)
                out[plane, np.uint64(index * RUNS_A_ROW + run)] = total * np.float32(1 / RUN)


@inline
def _shifted_pixels(work: NDArray, m: int, x: int, rate: float, model: NDArray) -> tuple[Vec, Vec]:
    first, second, third = 3 * m, 3 * m + 1, 3 * m + 2
    i, q, total = phasor_of(
        get(work, first, x + shift_of(first, rate)),
        get(work, second, x + shift_of(second, rate)),
        get(work, third, x + shift_of(third, rate)),
    )
    return unexplained_sum(i, q, total, model, m), sqrt(i * i + q * q)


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
    c, prepared = constants[0], -1
    for index in range(len(chosen)):
        row, start = chosen[index] // RUNS_A_ROW, chosen[index] % RUNS_A_ROW * RUN
        if row != prepared:
            remove_offsets(samples[row], c, work)
            prepared = row
        for tried in range(len(rates)):
            for x in range(start, start + RUN, LANES):
                early, first = _shifted_pixels(work, 0, x, rates[tried], c.sum_model)
                middle, _ = _shifted_pixels(work, 1, x, rates[tried], c.sum_model)
                late, last = _shifted_pixels(work, 2, x, rates[tried], c.sum_model)
                u, v = differences(early, middle, late)
                first, last = first * scales[1], last * scales[2]
                misfit = (u * u + v * v) * (scales[0] ** 2 / 2)
                misfit += (first - last) * (first - last) * 0.25
                most = misfit + MISFIT_NOISE + MISFIT_SHARE * (first * first + last * last)
                put(work, 9, x, maximum((misfit - MISFIT_CHANCE) / most, 0.0))
            out[index, tried] = sum_of_16(work, 9 * STRIDE + PAD + start) / RUN


class RunSampler:
    """`misfits` reads the samples that `runs` has last unpacked, without a turn."""

    fit_sums = staticmethod(fit_sums)

    def __init__(self) -> None:
        self._samples, self._work = aligned(len(ROWS), 9), aligned(RUN_PLANES)
        self._constants = np.zeros(1, CONSTANTS)
        # Compiles or loads the kernels.
        self.of(np.zeros(USED_BYTES, np.uint8), np.zeros((HEIGHT, 3, 2, WIDTH), np.float32))
        self.fit_sums(self.runs(Turn()), 1.0)
        self.misfits(Turn(), np.zeros(0, np.intp), np.zeros(0), np.zeros((3, 4)), np.zeros(3))

    def of(self, packet: NDArray, rotations: NDArray) -> "RunSampler":
        self._inputs = read_only(packet), rotations, self._constants
        return self

    def runs(self, turn: Turn) -> NDArray:
        out = np.empty((RUN_PLANES, len(ROWS) * RUNS_A_ROW))
        note_turn(self._constants, turn)
        _measure_runs(*self._inputs, self._samples, self._work, out)
        return out

    def misfits(
        self, turn: Turn, chosen: NDArray, rates: NDArray, model: NDArray, scales: NDArray
    ) -> NDArray:
        out = np.empty((len(chosen), len(rates)))
        note_turn(self._constants, turn)
        self._constants["sum_model"] = model.ravel()
        _measure_misfits(self._samples, self._constants, chosen, rates, scales, self._work, out)
        return out


def read_only(packet: NDArray) -> NDArray:
    """Numba would compile a second kernel for writable packets."""
    packet = packet.view()
    packet.flags.writeable = False
    return packet
