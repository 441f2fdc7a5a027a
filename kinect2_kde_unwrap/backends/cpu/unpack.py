"""From a row's 11-bit codes to its samples, 64 pixels at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...sensor.packet import HEIGHT, ROW_BYTES, SATURATED_CODE, STORED_ROW, SUB_IMAGE_BYTES, WIDTH
from .compiler import stage
from .rows import PAD, STRIDE
from .simd import element, prefetch

_CODES = 16
_BYTES = _CODES * 11 // 8
_INT = ir.IntType(32)
_INTS, _FLOATS = ir.VectorType(_INT, _CODES), ir.VectorType(ir.FloatType(), _CODES)
_LOAD = ir.VectorType(ir.IntType(8), 16)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def _codes(builder: Any, address: Any) -> Any:
    """Sixteen codes, last first, from two overlapping loads that stay within their 22 bytes."""
    low, high = (
        builder.load(builder.bitcast(builder.gep(address, [_INT(at)]), _LOAD.as_pointer()), align=1)
        for at in (0, _BYTES - 16)
    )
    codes = range(_CODES - 1, -1, -1)
    order = [
        min(11 * code // 8 + byte, _BYTES - 1) + (32 - _BYTES) * (code >= 8)
        for code in codes
        for byte in (0, 1, 2, 2)
    ]
    words = builder.bitcast(_shuffle(builder, low, high, order), _INTS)
    words = builder.lshr(words, _INTS([11 * code % 8 for code in codes]))
    return builder.and_(words, _INTS([2047] * _CODES))


def _values(builder: Any, codes: Any) -> Any:
    """A code is a small float: a sign, three bits of exponent and seven of mantissa."""

    def each(value: float, kind: Any = _INTS) -> Any:
        return kind([value] * _CODES)

    bits = builder.add(builder.shl(builder.and_(codes, each(1023)), each(16)), each(133 << 23))
    normal = builder.bitcast(bits, _FLOATS)
    subnormal = builder.fsub(builder.fadd(normal, normal), each(128.0, _FLOATS))
    size = builder.select(builder.fcmp_ordered("<", subnormal, normal), subnormal, normal)
    sign = builder.shl(builder.and_(codes, each(1024)), each(21))
    bits = builder.or_(builder.bitcast(size, _INTS), sign)
    saturated = builder.sext(builder.icmp_signed("==", codes, each(SATURATED_CODE)), _INTS)
    return builder.bitcast(builder.or_(bits, saturated), _FLOATS)


@intrinsic
def _unpack_block(typing: Any, packet: Any, byte: Any, samples: Any, at: Any) -> Any:
    """Neighbouring pixels come from the row's four quarters in turn, mirrored."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = element(context, builder, packet, *values[:2])
        target = element(context, builder, samples, *values[2:])
        first, second, third, fourth = (
            _values(builder, _codes(builder, builder.gep(source, [_INT(ROW_BYTES // 4 * quarter)])))
            for quarter in (3, 2, 1, 0)
        )
        zipped = [lane // 2 + _CODES * (lane % 2) for lane in range(2 * _CODES)]
        even, odd = (
            _shuffle(builder, *pair, zipped) for pair in ((first, third), (second, fourth))
        )
        zipped = [lane // 2 + 2 * _CODES * (lane % 2) for lane in range(4 * _CODES)]
        pixels = _shuffle(builder, even, odd, zipped)
        builder.store(pixels, builder.bitcast(target, pixels.type.as_pointer()), align=4)

    return types.void(packet, types.intp, samples, types.intp), build


@stage
def unpack_row(packet: NDArray, y: int, samples: NDArray) -> None:
    """Nine unmirrored rows of samples; NaN where saturated."""
    ahead = ROW_BYTES if y < HEIGHT // 2 else -ROW_BYTES
    for plane in range(9):
        start = plane * SUB_IMAGE_BYTES + STORED_ROW[y] * ROW_BYTES
        for byte in range(0, ROW_BYTES, 64):
            prefetch(packet, start + byte + ahead)
        for block in range(WIDTH // (4 * _CODES)):
            x = WIDTH - 4 * _CODES * (block + 1)
            _unpack_block(packet, start + _BYTES * block, samples, plane * STRIDE + PAD + x)
        samples[plane, PAD] = samples[plane, PAD + WIDTH - 1] = 0
