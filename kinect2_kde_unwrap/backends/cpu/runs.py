"""A packet's runs, as `method/runs.py` defines them. The CUDA back end takes them from here too."""

import numpy as np
from numpy.typing import NDArray

from ...method import runs as planes
from ...method.adaptive import BLANK_VARIANCE
from ...method.runs import NOISE_STEP, ROWS, RUN, RUN_PLANES, RUNS_A_ROW
from ...sensor.packet import WIDTH
from ...simd.compiler import LANES, inline, kernel
from ...simd.rows import PAD, STRIDE, aligned, get, put
from ...simd.vector import splat, sqrt, sum_of_16
from .demodulate import differences, raw_phasor, third_harmonic, turned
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
    packet: NDArray, rotations: NDArray, samples: NDArray, work: NDArray, out: NDArray
) -> None:
    for index in range(len(ROWS)):
        row = samples[index]
        unpack_row(packet, ROWS[index], row)
        for plane in range(9):
            _repeat_edge(row, plane, 1, -1)
            _repeat_edge(row, plane, WIDTH - 2, 1)
        _measure_pixels(row, rotations[ROWS[index]], work)
        for plane in range(RUN_PLANES):
            for run in range(RUNS_A_ROW):
                total = sum_of_16(work, plane * STRIDE + PAD + run * RUN)
                out[plane, np.uint64(index * RUNS_A_ROW + run)] = total * np.float32(1 / RUN)


class RunSampler:
    def __init__(self) -> None:
        self._samples, self._work = aligned(len(ROWS), 9), aligned(RUN_PLANES)

    def runs(self, packet: NDArray, rotations: NDArray) -> NDArray:
        out = np.empty((RUN_PLANES, len(ROWS) * RUNS_A_ROW))
        _measure_runs(read_only(packet), rotations, self._samples, self._work, out)
        return out


def read_only(packet: NDArray) -> NDArray:
    """Numba would compile a second kernel for writable packets."""
    packet = packet.view()
    packet.flags.writeable = False
    return packet
