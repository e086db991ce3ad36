"""Pieces of LLVM IR that the vector operations share."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES
from rbsog.runtime.vector.kind import VectorType

FUSE = ("contract",)  # a * b + c may become one instruction; infinities and NaNs keep their rules
INT32, INT64 = ir.IntType(32), ir.IntType(64)


def register_of(array: Any) -> VectorType:
    """The vector type that fills one register with this array type's elements."""
    return VectorType(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    """Pick lanes by number from two vectors laid end to end."""
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(picks))(picks))


def alternate(builder: Any, even: Any, odd: Any) -> Any:
    """Interleave the lanes of two vectors."""
    count = even.type.count
    return shuffle(builder, even, odd, (n // 2 + n % 2 * count for n in range(2 * count)))


def split(builder: Any, value: Any) -> list[Any]:
    """A vector's low and high halves."""
    half = value.type.count // 2
    return [shuffle(builder, value, value, range(at, at + half)) for at in (0, half)]


def concatenate(builder: Any, parts: list[Any]) -> Any:
    """Join equal vectors end to end. Their number must be a power of two."""
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(builder, a, b, picks) for a, b in pairs]
    return parts[0]


def by_register(builder: Any, emit: Callable[..., Any], bits: int, *values: Any) -> Any:
    """Apply `emit` to wide vectors one register at a time. Each lane has so many `bits`.

    Without mask registers, LLVM would pack and unpack a mask that spans two at every use.
    """
    if values[0].type.count * bits <= 8 * VECTOR_BYTES or INSTRUCTION_SET == "AVX-512":
        return emit(*values)
    parts = zip(*(split(builder, value) for value in values), strict=True)
    return concatenate(builder, [by_register(builder, emit, bits, *part) for part in parts])


def spread(context: Any, builder: Any, signature: Any, values: Any, like: Any) -> list[Any]:
    """The arguments, with each plain number turned into a vector of type `like`."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if not isinstance(kind, VectorType):
            blank = context.get_value_type(like)(ir.Undefined)
            number = context.cast(builder, value, kind, like.dtype)
            first = builder.insert_element(blank, number, INT32(0))
            value = shuffle(builder, first, blank, [0] * like.count)
        vectors.append(value)
    return vectors


def address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    """A pointer to `pointee` at ``array[index]``, which are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index], inbounds=True), pointee.as_pointer())


def suffix(vector: Any) -> str:
    """The type's suffix in the names of LLVM's intrinsics, such as "v8f32"."""
    return f"v{vector.count}f{vector.dtype.bitwidth}"


def call(builder: Any, name: str, *values: Any) -> Any:
    """Call an LLVM intrinsic that returns the type of its first argument."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)
