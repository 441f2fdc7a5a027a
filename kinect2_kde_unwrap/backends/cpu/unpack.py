"""From a row's 11-bit codes to its samples, 64 pixels at a time.

All but the last step works on 16-bit words, and no shuffle before it crosses a 128-bit half.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...sensor.packet import HEIGHT, ROW_BYTES, SATURATED_CODE, STORED_ROW, SUB_IMAGE_BYTES, WIDTH
from ...simd.compiler import stage
from ...simd.rows import PAD, STRIDE
from ...simd.vector import element, prefetch

_CODES, _HALF = 16, 8
_BYTES = _CODES * 11 // 8
_INT = ir.IntType(32)
_WORDS, _FLOATS = ir.VectorType(ir.IntType(16), _CODES), ir.VectorType(ir.FloatType(), _HALF)
_LOAD = ir.VectorType(ir.IntType(8), 16)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def _each(value: int) -> Any:
    return _WORDS([value] * _CODES)


def _codes(builder: Any, address: Any) -> Any:
    """Sixteen codes, last first, in the top of their words. The loads stay within their bytes."""
    later, earlier = (
        builder.load(builder.bitcast(builder.gep(address, [_INT(at)]), _LOAD.as_pointer()), align=1)
        for at in (_BYTES - 16, 0)
    )
    bits = [11 * code for code in reversed(range(_CODES))]
    starts = [bit // 8 + (16 - _BYTES if i < _HALF else 16) for i, bit in enumerate(bits)]

    def words(*steps: int) -> Any:
        order = [min(start + step, start | 15) for start in starts for step in steps]
        return builder.bitcast(_shuffle(builder, later, earlier, order), _WORDS)

    low = builder.lshr(words(0, 0), _WORDS([8 + bit % 8 for bit in bits]))
    high = builder.shl(words(1, 2), _WORDS([8 - bit % 8 for bit in bits]))
    return builder.shl(builder.or_(low, high), _each(5))


def _zip(builder: Any, a: Any, b: Any, run: int) -> list[Any]:
    """Takes `run` words from each in turn, within each half. That fills two vectors."""
    order = [
        start + source + word
        for start in range(0, _HALF, run)
        for source in (0, _CODES)
        for word in range(run)
    ]
    parts = order[:_HALF], order[_HALF:]
    return [_shuffle(builder, a, b, part + [i + _HALF for i in part]) for part in parts]


def _values(builder: Any, codes: Any) -> list[Any]:
    """A code is a sign, three bits of exponent and seven of mantissa, much like a float's top."""

    def mask(words: Any, value: int) -> Any:
        return builder.sext(builder.icmp_signed("==", words, _each(value)), _WORDS)

    top = builder.add(builder.and_(builder.ashr(codes, _each(5)), _each(0x83FF)), _each(133 << 7))
    # A subnormal is the number with the next exponent, less its leading one.
    subnormal = mask(builder.and_(codes, _each(0x7000)), 0)
    top = builder.add(top, builder.and_(subnormal, _each(1 << 7)))
    leading_one = builder.and_(subnormal, builder.and_(top, _each(0xFF80)))
    top = builder.or_(top, mask(codes, SATURATED_CODE << 5))
    wholes, ones = (
        [builder.bitcast(each, _FLOATS) for each in _zip(builder, _each(0), words, 1)]
        for words in (top, leading_one)
    )
    return list(map(builder.fsub, wholes, ones))


@intrinsic
def _unpack_block(typing: Any, packet: Any, byte: Any, samples: Any, at: Any) -> Any:
    """Neighbouring pixels come from the row's four quarters in turn, mirrored."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = element(context, builder, packet, *values[:2])
        target = element(context, builder, samples, *values[2:])
        first, second, third, fourth = (
            _codes(builder, builder.gep(source, [_INT(ROW_BYTES // 4 * quarter)]))
            for quarter in (3, 2, 1, 0)
        )
        pairs = zip(_zip(builder, first, second, 1), _zip(builder, third, fourth, 1), strict=True)
        fours = (each for pair in pairs for each in _zip(builder, *pair, 2))
        for i, codes in enumerate(fours):
            left, right = _values(builder, codes)
            for half, order in enumerate(
                ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])
            ):
                address = builder.gep(target, [_INT(_HALF * (i + 4 * half))])
                address = builder.bitcast(address, _FLOATS.as_pointer())
                builder.store(_shuffle(builder, left, right, order), address, align=4)

    return types.void(packet, types.intp, samples, types.intp), build


@stage
def unpack_row(packet: NDArray, y: int, samples: NDArray) -> None:
    """Nine unmirrored rows of samples; NaN where saturated."""
    ahead = ROW_BYTES if y < HEIGHT // 2 else -ROW_BYTES
    for plane in range(9):
        start = plane * SUB_IMAGE_BYTES + STORED_ROW[y] * ROW_BYTES
        for byte in range(0, ROW_BYTES + 1, 64):
            prefetch(packet, start + byte + ahead)
        for block in range(WIDTH // (4 * _CODES)):
            x = WIDTH - 4 * _CODES * (block + 1)
            _unpack_block(packet, start + _BYTES * block, samples, plane * STRIDE + PAD + x)
        samples[plane, PAD] = samples[plane, PAD + WIDTH - 1] = 0
