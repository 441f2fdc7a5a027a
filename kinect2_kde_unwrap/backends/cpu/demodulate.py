"""From a packet's rows to phasors and IR, and the frame's noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...method.adaptive import (
    BLANK_VARIANCE,
    NOISE_PERCENTILE,
    NOISE_QUANTILE_OF_UNIT,
    NOISE_ROW_STEP,
    NOISE_SEGMENT,
)
from ...sensor.packet import (
    CODE_VALUES,
    GAINS,
    HEIGHT,
    IR_MAX,
    IR_SCALE,
    ROW_BYTES,
    STORED_ROW,
    SUB_IMAGE_BYTES,
    WIDTH,
)
from ..base import MIN_NOISE
from ..constants import ABSENT, ADAPTIVE
from .compiler import LANES, inline, stage
from .rows import INVERSE_AMPLITUDE, PAD, POWER, VARIANCE, Scratch, get, put
from .simd import Vec, load, load_word, maximum, minimum, prefetch, splat, sqrt, store, where

_CODE_VALUES = CODE_VALUES.astype(np.float32)
_SINE_OF_STEP = math.sqrt(0.75)
_16_MHZ = 1


@stage
def _unpack(packet: NDArray, y: int, frequency: int, samples: NDArray) -> None:
    """Three unmirrored rows of samples; NaN where saturated."""
    for plane in range(3 * frequency, 3 * frequency + 3):
        start = plane * SUB_IMAGE_BYTES + STORED_ROW[y] * ROW_BYTES
        row = samples[plane]
        for byte in range(0, ROW_BYTES, 64):
            prefetch(packet, start + byte + (ROW_BYTES if y < HEIGHT // 2 else -ROW_BYTES))
        for quarter in range(4):
            for octet in range(16):
                # Eight codes fill eleven bytes; two overlapping words hold four of them each.
                byte = start + 176 * quarter + 11 * octet
                low, high = load_word(packet, byte), load_word(packet, byte + 3) >> 20
                x = PAD + WIDTH - 1 - quarter - 32 * octet
                for code in range(4):
                    row[np.uint64(x - 4 * code)] = _CODE_VALUES[(low >> 11 * code) & 2047]
                    row[np.uint64(x - 4 * code - 16)] = _CODE_VALUES[(high >> 11 * code) & 2047]
        row[PAD] = row[PAD + WIDTH - 1] = 0


@inline
def _phasor(samples: NDArray, rotations: NDArray, frequency: int, x: int) -> tuple[Vec, Vec, Vec]:
    """The phasor before its gain, zero if saturated; and its power, NaN if saturated."""
    first = get(samples, 3 * frequency, x)
    second = get(samples, 3 * frequency + 1, x)
    third = get(samples, 3 * frequency + 2, x)
    i = (first - (second + third) * 0.5) * (2 / 3)
    q = (third - second) * (2 / 3 * _SINE_OF_STEP)
    cosine = load(rotations, 2 * frequency * WIDTH + x)
    sine = load(rotations, (2 * frequency + 1) * WIDTH + x)
    power = i * i + q * q
    sound = power >= 0.0
    return where(sound, i * cosine - q * sine, 0.0), where(sound, i * sine + q * cosine, 0.0), power


@stage
def demodulate_row(
    packet: NDArray,
    rotations: NDArray,
    y: int,
    c: Any,
    noise: float,
    samples: NDArray,
    out: NDArray,
    ir: NDArray,
) -> None:
    for frequency in range(3):
        _unpack(packet, y, frequency, samples)
    whitened = c.filter == ADAPTIVE
    whitening = splat(1 / noise)
    min_amplitude = splat(c.bilateral_min_amplitude)
    for x in range(0, WIDTH, LANES):
        amplitudes = powers = splat(0.0)
        for ahead in range(0, 6 * LANES, 16):
            prefetch(rotations, 6 * (WIDTH + x) + ahead)
        for m in range(3):
            real, imaginary, power = _phasor(samples, rotations, m, x)
            amplitude = sqrt(power) * GAINS[m]
            amplitudes += amplitude
            powers += power
            scale = whitening if whitened else splat(GAINS[m])
            put(out, 2 * m, x, real * scale)
            put(out, 2 * m + 1, x, imaginary * scale)
            if not whitened:
                inverse = where(amplitude >= min_amplitude, 1.0 / amplitude, 0.0)
                put(out, INVERSE_AMPLITUDE + m, x, inverse)
        store(ir, x, minimum(amplitudes * (IR_SCALE / 3), IR_MAX))
        if whitened:
            sound = powers >= 0.0
            put(out, 0, x, where(sound, get(out, 0, x), ABSENT))
            put(out, VARIANCE, x, splat(1.0))
            put(out, POWER, x, where(sound, powers * whitening * whitening, ABSENT**2))
    if whitened:
        for x in (PAD, PAD + WIDTH - 1):
            out[0, x], out[POWER, x] = ABSENT, ABSENT**2


@stage
def measure_noise(packet: NDArray, rotations: NDArray, scratch: Scratch) -> float:
    samples, variances = scratch.samples, scratch.noise_variances
    count = 0
    for y in range(0, HEIGHT, NOISE_ROW_STEP):
        _unpack(packet, y, _16_MHZ, samples)
        for x in range(0, WIDTH, LANES):
            real, imaginary, _ = _phasor(samples, rotations[y], _16_MHZ, x)
            put(samples, 0, x, real)
            put(samples, 1, x, imaginary)
        for x in range(0, WIDTH, LANES):
            a, b = get(samples, 0, x), get(samples, 1, x)
            c, d = get(samples, 0, x + 1), get(samples, 1, x + 1)
            across = b * c - a * d
            along = maximum((a + c) * (a + c) + (b + d) * (b + d), BLANK_VARIANCE)
            put(samples, 2, x, 2.0 * across * across / along)
        for segment in range((WIDTH - 3) // NOISE_SEGMENT):
            total = np.float32(0)
            for x in range(NOISE_SEGMENT):
                total += samples[2, np.uint64(PAD + 1 + segment * NOISE_SEGMENT + x)]
            if total > BLANK_VARIANCE * NOISE_SEGMENT:
                variances[count] = total / NOISE_SEGMENT
                count += 1
    if count == 0:
        return MIN_NOISE
    return math.sqrt(
        _nth_least(variances, count, NOISE_PERCENTILE * count // 100) / NOISE_QUANTILE_OF_UNIT
    )


@inline
def _nth_least(values: NDArray, count: int, n: int) -> float:
    """By partial selection sort: the values are few, and kernels cannot allocate."""
    for i in range(n + 1):
        least = values[i]
        for j in range(i + 1, count):
            other = values[np.uint64(j)]
            if other < least:
                values[np.uint64(j)], least = least, other
        values[i] = least
    return values[n]
