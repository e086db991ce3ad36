"""Rearranging, summing and masking lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.target import INSTRUCTION_SET
from rbsog.runtime.vector.kind import VectorType, intrinsic
from rbsog.runtime.vector.pieces import (
    INT32,
    INT64,
    alternate,
    by_register,
    concatenate,
    shuffle,
    split,
    spread,
)


@intrinsic
def join(typer: Any, low: Any, high: Any) -> Any:
    """Two vectors side by side, as one of twice the width."""
    result = VectorType(low.dtype, 2 * low.count)
    return result(low, high), lambda _, builder, __, values: concatenate(builder, list(values))


@intrinsic
def halves(typer: Any, vector: Any) -> Any:
    """Split a vector into its low and high halves: the inverse of `join`."""
    result = types.UniTuple(VectorType(vector.dtype, vector.count // 2), 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, result, split(builder, values[0]))

    return result(vector), emit


@intrinsic
def interleave(typer: Any, even: Any, odd: Any) -> Any:
    """A vector of twice the width, whose lanes are taken from the two in turn."""
    result = VectorType(even.dtype, 2 * even.count)
    return result(even, odd), lambda _, builder, __, values: alternate(builder, *values)


@intrinsic
def sum_lanes(typer: Any, vector: Any) -> Any:
    """The sum of the lanes, as a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while total.type.count > 1:
            total = builder.fadd(*split(builder, total))
        return builder.extract_element(total, INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def max_lanes(typer: Any, vector: Any) -> Any:
    """The largest lane, as a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best = values[0]
        while best.type.count > 1:
            low, high = split(builder, best)
            best = builder.select(builder.fcmp_ordered("<", low, high), high, low)
        return builder.extract_element(best, INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def sum_each(typer: Any, vectors: Any) -> Any:
    """A vector whose lane i is the sum of ``vectors[i]``, for a tuple of 2, 4 or 8 vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(a: Any, b: Any, count: int) -> Any:
            even, odd = (shuffle(builder, a, b, range(at, count, 2)) for at in (0, 1))
            return builder.fadd(even, odd)

        parts = cgutils.unpack_tuple(builder, values[0])
        while parts[0].type.count < len(vectors) and len(parts) > 1:
            parts = [concatenate(builder, parts[at : at + 2]) for at in range(0, len(parts), 2)]
        while len(parts) > 1:
            count = 2 * parts[0].type.count
            parts = [fold(parts[at], parts[at + 1], count) for at in range(0, len(parts), 2)]
        total = parts[0]
        while total.type.count > len(vectors):
            total = fold(total, total, total.type.count)
        return total

    return VectorType(vectors.dtype.dtype, len(vectors))(vectors), emit


@intrinsic
def where(typer: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Like `numpy.where`. The lanes that are not picked may hold anything, NaN too."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        values = spread(context, builder, signature, values, chosen)
        return by_register(builder, builder.select, chosen.bits, *values)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def bits_of(typer: Any, mask: Any) -> Any:
    """A mask as an integer, with lane i in bit i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), INT64)

    return types.int64(mask), emit


@intrinsic
def twos_where_unset(typer: Any, bits: Any, like: Any) -> Any:
    """A vector `like` this one, with 0 in lane i if bit i is set, and otherwise 2."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(like)
        if like.count > 8 or INSTRUCTION_SET == "AVX-512":
            narrow = builder.trunc(values[0], ir.IntType(like.count))
            mask = builder.bitcast(narrow, context.get_value_type(like.mask))
            return builder.select(mask, vector(None), vector([2.0] * like.count))
        rows = [
            vector([2.0 * (~n >> i & 1) for i in range(like.count)]) for n in range(1 << like.count)
        ]
        name = builder.module.get_unique_name("twos")
        table = cgutils.global_constant(builder, name, ir.ArrayType(vector, len(rows))(rows))
        return builder.load(builder.gep(table, [INT32(0), values[0]]))

    return like(types.int64, like), emit
