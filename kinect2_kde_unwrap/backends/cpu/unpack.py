"""Unpacks a row's 11-bit codes to float samples, 64 pixels at a time.

`sensor/packet.py` describes the format. The helpers here generate LLVM instructions. They work on
16-bit words, and only the last shuffle moves data between the 128-bit halves of a vector, because
such shuffles are slow.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...sensor.packet import (
    CODE_BITS,
    HEIGHT,
    ROW_BYTES,
    ROW_PARTS,
    SAMPLES,
    SATURATED_CODE,
    STORED_ROW,
    SUB_IMAGE_BYTES,
    WIDTH,
)
from ...simd.compiler import stage
from ...simd.rows import PAD, STRIDE
from ...simd.vector import element, prefetch

# A vector has this many 16-bit words, with one code in each, and this many in each half.
_CODES = 16
_HALF = 8
# The size of that many packed codes, and of one load.
_BYTES = _CODES * CODE_BITS // 8
_LOAD_BYTES = 16
_CACHE_LINE_BYTES = 64
# Shifting a code by this puts its sign in the top bit of its word.
_CODE_SHIFT = 16 - CODE_BITS
# The exponent bits of a code that is shifted in this way.
_CODE_EXPONENT = 0x7000
# Each code becomes the upper half of a float32, which also has seven bits of mantissa.
_EXPONENT_ONE = 1 << 7
_SIGN_AND_MAGNITUDE = 0x83FF
_SIGN_AND_EXPONENT = 0xFF80
# A code with exponent 1 is 2 ** 7 or more, so its float exponent is 127 + 7. The bias is one less.
_EXPONENT_BIAS = 127 + 6
# These pick the first, and then the second, 128-bit half of each of two float vectors.
_FIRST_HALVES = [0, 1, 2, 3, 8, 9, 10, 11]
_SECOND_HALVES = [4, 5, 6, 7, 12, 13, 14, 15]

_INT = ir.IntType(32)
_WORDS, _FLOATS = ir.VectorType(ir.IntType(16), _CODES), ir.VectorType(ir.FloatType(), _HALF)
_LOAD = ir.VectorType(ir.IntType(8), _LOAD_BYTES)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def _all_words(value: int) -> Any:
    return _WORDS([value] * _CODES)


def _codes(builder: Any, address: Any) -> Any:
    """Load sixteen codes, last first, each in the top bits of a word. No other byte is read."""
    later, earlier = (
        builder.load(builder.bitcast(builder.gep(address, [_INT(at)]), _LOAD.as_pointer()), align=1)
        for at in (_BYTES - _LOAD_BYTES, 0)
    )
    bits = [CODE_BITS * code for code in reversed(range(_CODES))]
    # The index of each code's first byte in the two loads, `later` followed by `earlier`.
    bases = [_LOAD_BYTES - _BYTES] * _HALF + [_LOAD_BYTES] * _HALF
    starts = [base + bit // 8 for base, bit in zip(bases, bits, strict=True)]

    def words(*steps: int) -> Any:
        order = [min(start + step, start | (_LOAD_BYTES - 1)) for start in starts for step in steps]
        return builder.bitcast(_shuffle(builder, later, earlier, order), _WORDS)

    low = builder.lshr(words(0, 0), _WORDS([8 + bit % 8 for bit in bits]))
    high = builder.shl(words(1, 2), _WORDS([8 - bit % 8 for bit in bits]))
    return builder.shl(builder.or_(low, high), _all_words(_CODE_SHIFT))


def _interleave(builder: Any, a: Any, b: Any, group: int) -> list[Any]:
    """Take `group` words from `a` and `b` in turn, within each half. The result is two vectors."""
    order = [
        start + source + word
        for start in range(0, _HALF, group)
        for source in (0, _CODES)
        for word in range(group)
    ]
    parts = order[:_HALF], order[_HALF:]
    return [_shuffle(builder, a, b, part + [i + _HALF for i in part]) for part in parts]


def _values(builder: Any, codes: Any) -> list[Any]:
    """Convert sixteen codes to two vectors of floats, by moving their bits."""

    def mask(words: Any, value: int) -> Any:
        return builder.sext(builder.icmp_signed("==", words, _all_words(value)), _WORDS)

    top = builder.add(
        builder.and_(builder.ashr(codes, _all_words(_CODE_SHIFT)), _all_words(_SIGN_AND_MAGNITUDE)),
        _all_words(_EXPONENT_BIAS * _EXPONENT_ONE),
    )
    # A code with exponent 0 has no leading one. It is decoded with exponent 1, and the leading one
    # is subtracted afterwards.
    subnormal = mask(builder.and_(codes, _all_words(_CODE_EXPONENT)), 0)
    top = builder.add(top, builder.and_(subnormal, _all_words(_EXPONENT_ONE)))
    leading_one = builder.and_(subnormal, builder.and_(top, _all_words(_SIGN_AND_EXPONENT)))
    top = builder.or_(top, mask(codes, SATURATED_CODE << _CODE_SHIFT))  # all bits set is NaN
    wholes, ones = (
        [builder.bitcast(each, _FLOATS) for each in _interleave(builder, _all_words(0), words, 1)]
        for words in (top, leading_one)
    )
    return list(map(builder.fsub, wholes, ones))


@intrinsic
def _unpack_block(typing: Any, packet: Any, byte: Any, samples: Any, at: Any) -> Any:
    """Unpack sixteen codes from each quarter of a stored row, and interleave and unmirror them."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = element(context, builder, packet, *values[:2])
        target = element(context, builder, samples, *values[2:])
        first, second, third, fourth = (
            _codes(builder, builder.gep(source, [_INT(ROW_BYTES // ROW_PARTS * quarter)]))
            for quarter in reversed(range(ROW_PARTS))
        )
        pairs = zip(
            _interleave(builder, first, second, 1),
            _interleave(builder, third, fourth, 1),
            strict=True,
        )
        fours = (each for pair in pairs for each in _interleave(builder, *pair, 2))
        for i, codes in enumerate(fours):
            left, right = _values(builder, codes)
            for half, order in enumerate((_FIRST_HALVES, _SECOND_HALVES)):
                address = builder.gep(target, [_INT(_HALF * (i + ROW_PARTS * half))])
                address = builder.bitcast(address, _FLOATS.as_pointer())
                builder.store(_shuffle(builder, left, right, order), address, align=4)

    return types.void(packet, types.intp, samples, types.intp), build


@stage
def unpack_row(packet: NDArray, y: int, samples: NDArray) -> None:
    """Write the nine samples of row `y`, in counts. Saturated samples are NaN."""
    # Prefetch the next image row, which in the lower half is stored before this one.
    ahead = ROW_BYTES if y < HEIGHT // 2 else -ROW_BYTES
    for plane in range(SAMPLES):
        start = plane * SUB_IMAGE_BYTES + STORED_ROW[y] * ROW_BYTES
        for byte in range(0, ROW_BYTES + 1, _CACHE_LINE_BYTES):
            prefetch(packet, start + byte + ahead)
        for block in range(WIDTH // (ROW_PARTS * _CODES)):
            x = WIDTH - ROW_PARTS * _CODES * (block + 1)
            _unpack_block(packet, start + _BYTES * block, samples, plane * STRIDE + PAD + x)
        samples[plane, PAD] = samples[plane, PAD + WIDTH - 1] = 0
