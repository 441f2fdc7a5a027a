"""A vector of `LANES` floats as a Numba type.

Loops over these are vectorised by construction: LLVM maps them to SSE, AVX, AVX-512 or NEON.
Arithmetic and comparisons take vectors and scalars. Loads and stores take a flat index into a
contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiler import LANES

Vec = Any  # in annotations: a vector, or a scalar that is broadcast to one

# The layout of a float32.
_SIGN_BIT = 1 << 31
_MANTISSA_BITS = 23

_BYTE, _INT = ir.IntType(8), ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class _VectorType(types.Type):
    def __init__(self, name: str, llvm_type: ir.Type) -> None:
        super().__init__(name)
        self.llvm_type = llvm_type


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        super().__init__(manager, vector_type, vector_type.llvm_type)


_VEC = _VectorType("kde_floats", _FLOATS)
_MASK = _VectorType("kde_mask", ir.VectorType(ir.IntType(1), LANES))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, scalar, _INT(0)), empty, _INTS(None)
    )


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return a call's arguments as vectors. Scalars are cast to float32 and broadcast."""
    return [
        value
        if isinstance(kind, _VectorType)
        else _broadcast(builder, context.cast(builder, value, kind, types.float32))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `build(builder, *vectors)` as a Numba code generator."""
    return lambda context, builder, signature, values: build(
        builder, *_vectors(context, builder, signature, values)
    )


def _define(operation: Any, build: Callable[..., Any], result: Any, operand: Any = _VEC) -> None:
    """Register a binary operator for two vectors, and for a vector and a scalar in either order."""

    @type_callable(operation)
    def _type(context: Any) -> Any:
        return lambda a, b: result if operand in (a, b) else None

    for kinds in ((_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(operation, *kinds)(_lanewise(build))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    """Return a builder for an LLVM instruction, which LLVM may fuse into a multiply-add."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_code), _VEC)
    _define(getattr(operator, f"i{_name}"), _arithmetic(_code), _VEC)
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _comparison(_code), _MASK)
_define(operator.or_, lambda builder, a, b: builder.or_(a, b), _MASK, _MASK)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b), _MASK, _MASK)


def _llvm(name: str) -> Any:
    """Wrap a one-argument LLVM intrinsic, such as `sqrt`."""

    def call(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return intrinsic(lambda typing, value: (_VEC(value), _lanewise(call)))


sqrt, absolute, floor, rint = map(_llvm, ("sqrt", "fabs", "floor", "rint"))


def _select_by(symbol: str) -> Callable[..., Any]:
    return _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b))


def element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Return the address of the element at a flat index."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Broadcast a scalar to all lanes."""
    return _VEC(value), _lanewise(lambda builder, vector: vector)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """Return the smaller value in each lane, or `b` where either is NaN."""
    return _VEC(a, b), _select_by("<")


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """Return the larger value in each lane, or `b` where either is NaN."""
    return _VEC(a, b), _select_by(">")


@intrinsic
def times_sign(typing: Any, value: Any, signed: Any) -> Any:
    """Negate `value` in the lanes where `signed` has its sign bit set."""

    def build(builder: Any, value: Any, signed: Any) -> Any:
        sign = builder.and_(builder.bitcast(signed, _INTS), _INTS([_SIGN_BIT] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(value, _INTS), sign), _FLOATS)

    return _VEC(value, signed), _lanewise(build)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    return _VEC(mask, a, b), _lanewise(lambda builder, *values: builder.select(*values))


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Tell whether the mask is true in any lane."""

    def build(builder: Any, mask: Any) -> Any:
        bits = builder.bitcast(mask, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(_MASK), _lanewise(build)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element(context, builder, array, *values)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return _VEC(array, types.intp), build


@intrinsic
def load_bytes(typing: Any, array: Any, index: Any) -> Any:
    """Load `LANES` bytes, converted to floats."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, kind = element(context, builder, array, *values), ir.VectorType(_BYTE, LANES)
        whole = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        return builder.sitofp(builder.zext(whole, _INTS), _FLOATS)

    return _VEC(array, types.intp), build


@intrinsic
def sum_of_16(typing: Any, array: Any, index: Any) -> Any:
    """Sum 16 floats from `index` on. The order of additions is the same at any vector width."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, kind = element(context, builder, array, *values), ir.VectorType(ir.FloatType(), 16)
        total = builder.load(builder.bitcast(address, kind.as_pointer()), align=4)
        for half in (8, 4, 2, 1):
            orders = (ir.VectorType(_INT, half)(list(range(at, at + half))) for at in (0, half))
            total = builder.fadd(*(builder.shuffle_vector(total, total, each) for each in orders))
        return builder.extract_element(total, _INT(0))

    return types.float32(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = element(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return types.void(array, types.intp, _VEC), build


@intrinsic
def store_bytes(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector of whole numbers from 0 to 255 as bytes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, kind = element(context, builder, array, *values[:2]), ir.VectorType(_BYTE, LANES)
        whole = builder.trunc(builder.fptosi(values[2], _INTS), kind)
        builder.store(whole, builder.bitcast(address, kind.as_pointer()), align=1)

    return types.void(array, types.intp, _VEC), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an element to be brought to the cache. It may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(element(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        for_reading, second_level, data_cache = _INT(0), _INT(2), _INT(1)
        builder.call(function, [address, for_reading, second_level, data_cache])

    return types.void(array, types.intp), build


@intrinsic
def add_to_exponent(typing: Any, value: Any, biased: Any) -> Any:
    """`value` times two to the power of the integer in the low mantissa bits of `biased`."""

    def build(builder: Any, value: Any, biased: Any) -> Any:
        exponent = builder.shl(builder.bitcast(biased, _INTS), _INTS([_MANTISSA_BITS] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(value, _INTS), exponent), _FLOATS)

    return _VEC(value, biased), _lanewise(build)


def _gather(context: Any, builder: Any, kind: Any, table: Any, indices: Any) -> Any:
    # Lane by lane: the gather instructions are slower than this on most processors.
    result = None
    for lane in map(_INT, range(LANES)):
        index = builder.zext(builder.extract_element(indices, lane), ir.IntType(64))
        value = builder.load(element(context, builder, kind, table, index))
        result = result or ir.VectorType(value.type, LANES)(ir.Undefined)
        result = builder.insert_element(result, value, lane)
    return result


@intrinsic
def look_up_words(typing: Any, table: Any, index: Any) -> Any:
    """Return `table[index]` in each lane. Integer words keep their bits, for `bytes_of`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = _gather(context, builder, table, values[0], builder.fptosi(values[1], _INTS))
        return builder.bitcast(words, _FLOATS)

    return _VEC(table, _VEC), build


@intrinsic
def bytes_of(typing: Any, words: Any) -> Any:
    """Split each 32-bit word into four vectors of byte values, lowest byte first."""
    result = types.UniTuple(_VEC, 4)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.bitcast(values[0], _INTS)
        shifted = (builder.lshr(words, _INTS([8 * byte] * LANES)) for byte in range(4))
        parts = (
            builder.sitofp(builder.and_(each, _INTS([255] * LANES)), _FLOATS) for each in shifted
        )
        return context.make_tuple(builder, result, list(parts))

    return result(_VEC), build


# A tag has six bits, which is enough to number the hypotheses.
_TAG_MASK = 63


@intrinsic
def tagged(typing: Any, value: Any, tag: Any) -> Any:
    """Replace the six lowest bits of `value` by `tag`, so that sorting keeps the two together."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.and_(builder.bitcast(values[0], _INTS), _INTS([~_TAG_MASK] * LANES))
        return builder.bitcast(builder.or_(bits, _broadcast(builder, values[1])), _FLOATS)

    return _VEC(_VEC, types.int32), build


@intrinsic
def look_up_tag(typing: Any, table: Any, value: Any) -> Any:
    """Return `table[tag]` for the tag in each lane of `value`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tags = builder.and_(builder.bitcast(values[1], _INTS), _INTS([_TAG_MASK] * LANES))
        return _gather(context, builder, table, values[0], tags)

    return _VEC(table, _VEC), build
