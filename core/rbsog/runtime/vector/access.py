"""Moving vectors from and to arrays."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.target import INSTRUCTION_SET
from rbsog.runtime.vector.kind import VectorType, intrinsic
from rbsog.runtime.vector.pieces import (
    FUSE,
    INT32,
    INT64,
    address,
    alternate,
    call,
    concatenate,
    register_of,
    shuffle,
    split,
    spread,
)


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """How many of the array's elements `load` reads: a compile-time constant."""
    count = register_of(array).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(typer: Any, array: Any) -> Any:
    """A register of zeros of the array's type."""
    vector = register_of(array)
    return vector(array), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Load one register of elements, from the flat `index` on."""
    vector = register_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address(context, builder, signature, values, context.get_value_type(vector))
        return builder.load(pointer, align=4)

    return vector(array, index), emit


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Prefetch an element into the cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address(context, builder, signature, values, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, INT32(0), INT32(3), INT32(1)])

    return types.none(array, index), emit


@intrinsic
def row_length(typer: Any, span: Any) -> Any:
    """How many elements `load_row` reads: a compile-time constant."""
    count = 1 << (span.count - 1).bit_length()
    return types.intp(span), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load_numbers(typer: Any, array: Any, index: Any, span: Any) -> Any:
    """A tuple of as many elements as `span` has, from `index` on."""
    result = types.UniTuple(array.dtype, span.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address(context, builder, signature, values, context.get_value_type(array.dtype))
        numbers = [builder.load(builder.gep(first, [INT32(n)])) for n in range(span.count)]
        return context.make_tuple(builder, result, numbers)

    return result(array, index, span), emit


@intrinsic
def load_row(typer: Any, array: Any, index: Any, span: Any) -> Any:
    """Load a vector of ``len(span)`` elements, rounded up to a power of two, from `index` on.

    `span` is a tuple, so that its length is known when compiling.
    """
    vector = VectorType(array.dtype, 1 << (span.count - 1).bit_length())

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address(context, builder, signature, values, context.get_value_type(vector))
        return builder.load(pointer, align=4)

    return vector(array, index, span), emit


def _writer(accumulate: bool) -> Callable[..., Any]:
    def write(typer: Any, array: Any, index: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            stored = context.get_value_type(VectorType(array.dtype, vector.count))
            pointer = address(context, builder, signature, values, stored)
            convert = builder.fpext if array.dtype.bitwidth > vector.bits else builder.fptrunc
            value = values[2] if array.dtype == vector.dtype else convert(values[2], stored)
            if accumulate:
                value = builder.fadd(builder.load(pointer, align=4), value, flags=FUSE)
            builder.store(value, pointer, align=4)

        return types.none(array, index, vector), emit

    return intrinsic(write)


store = _writer(accumulate=False)  # store(array, index, vector); in the array's precision
add_to = _writer(accumulate=True)  # add_to(array, index, vector); likewise


@intrinsic
def transpose(typer: Any, array: Any, source: Any, target: Any, stride: Any) -> Any:
    """Transpose a square block of the array, from the flat index `source` to `target`.

    Its rows are one register long, and `stride` elements apart.
    """
    vector = register_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(start: Any, n: int) -> Any:
            at = builder.add(start, builder.mul(values[3], INT64(n)))
            kind = context.get_value_type(vector)
            return address(context, builder, signature, (values[0], at), kind)

        rows = [builder.load(row(values[1], n), align=4) for n in range(vector.count)]
        for _ in range(vector.count.bit_length() - 1):  # as many perfect shuffles
            pairs = zip(rows[: vector.count // 2], rows[vector.count // 2 :], strict=True)
            rows = [half for pair in pairs for half in split(builder, alternate(builder, *pair))]
        for n, value in enumerate(rows):
            builder.store(value, row(values[2], n), align=4)

    return types.none(array, types.int64, types.int64, types.int64), emit


@intrinsic
def look_up(typer: Any, table: Any, keys: Any, drop: Any, keep: Any) -> Any:
    """The columns of an (n, 4) table, at the rows ``(float32 bits of key >> drop) & keep``."""
    result = types.UniTuple(keys, 4)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = VectorType(types.int32, keys.count)
        _, key, shift, mask = values
        shift, mask = spread(context, builder, result(drop, keep), (shift, mask), integers)
        if keys.dtype == types.float64:
            key = builder.fptrunc(key, ir.VectorType(ir.FloatType(), keys.count))
        picks = builder.and_(builder.lshr(builder.bitcast(key, shift.type), shift), mask)
        indices = [builder.extract_element(picks, INT32(lane)) for lane in range(keys.count)]
        columns = _columns(context, builder, table, values[0], indices, 4)
        return context.make_tuple(builder, result, columns)

    return result(table, keys, drop, keep), emit


@intrinsic
def look_up_pairs(typer: Any, table: Any, base: Any, indices: Any, start: Any) -> Any:
    """Gather rows of an (n, 2) table, one for each lane, and return its two columns.

    The rows are `base` plus the `indices` from `start` on. Those are read as integers, whatever the
    type of the array that holds their bits.
    """
    vector = register_of(table)
    result = types.UniTuple(vector, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = ir.IntType(indices.dtype.bitwidth)
        first = address(context, builder, result(indices, start), values[2:], integer)
        picks = [builder.load(builder.gep(first, [INT32(n)])) for n in range(vector.count)]
        rows = [builder.add(values[1], builder.zext(pick, INT64)) for pick in picks]
        return context.make_tuple(
            builder, result, _columns(context, builder, table, values[0], rows, 2)
        )

    return result(table, types.int64, indices, start), emit


@intrinsic
def look_up_bins(typer: Any, table: Any, bases: Any, keys: Any, bits: Any) -> Any:
    """Gather rows of an (n, 4) table, binned by the floating-point bits of positive `keys`.

    A key's bin is its exponent and the first `bits` of its mantissa. Return the four columns at
    `bases` plus those bins, and then the bins' lower ends.
    """
    result = types.UniTuple(keys, 5)
    integers = VectorType(types.Integer.from_bitwidth(keys.bits), keys.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (kept,) = spread(context, builder, result(bits), values[3:], integers)
        drop = builder.sub(kept.type([23 if keys.bits == 32 else 52] * keys.count), kept)
        bins = builder.lshr(builder.bitcast(values[2], kept.type), drop)
        picks = builder.add(bins, builder.fptosi(values[1], kept.type))
        rows = [builder.extract_element(picks, INT32(lane)) for lane in range(keys.count)]
        ends = builder.bitcast(builder.shl(bins, drop), values[2].type)
        columns = _columns(context, builder, table, values[0], rows, 4)
        return context.make_tuple(builder, result, [*columns, ends])

    return result(table, bases, keys, bits), emit


@intrinsic
def append_flagged(
    typer: Any, array: Any, end: Any, source: Any, flags: Any, start: Any, bit: Any
) -> Any:
    """Append to ``array[end:]`` the entries of `source` whose `flags` have this `bit`.

    It reads one register of each, from `start` on, and returns the new end. All are uint32. Up to a
    register beyond the new end may be overwritten.
    """
    vector = register_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        register = context.get_value_type(vector)
        target = address(context, builder, signature, values, INT32)
        items, marks = (
            builder.load(
                address(context, builder, vector(source, start), (values[n], values[4]), register),
                align=4,
            )
            for n in (2, 3)
        )
        (shift,) = spread(context, builder, vector(bit), values[5:], vector)
        kept = builder.and_(marks, builder.shl(register([1] * vector.count), shift))
        mask = builder.icmp_unsigned("!=", kept, register(None))
        if INSTRUCTION_SET == "AVX-512":
            packed = call(builder, "llvm.x86.avx512.mask.compress.v16i32", items, items, mask)
            builder.store(packed, builder.bitcast(target, register.as_pointer()), align=4)
            count = builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(16))), INT64)
        elif INSTRUCTION_SET == "AVX2":
            bits = builder.bitcast(mask, ir.IntType(8))
            packed = call(builder, "llvm.x86.avx2.permd", items, _flagged_lanes(builder, bits))
            builder.store(packed, builder.bitcast(target, register.as_pointer()), align=4)
            count = builder.zext(builder.ctpop(bits), INT64)
        else:  # write every item, and keep it by moving on: a branch would be a coin toss
            count = INT64(0)
            for lane in map(INT32, range(vector.count)):
                builder.store(builder.extract_element(items, lane), builder.gep(target, [count]))
                count = builder.add(count, builder.zext(builder.extract_element(mask, lane), INT64))
        return builder.add(values[1], count)

    return types.int64(array, types.int64, source, flags, start, bit), emit


def _columns(context: Any, builder: Any, kind: Any, table: Any, rows: list[Any], width: int) -> Any:
    """Load a table's rows and transpose them, which beats a gather for each column."""
    row = context.get_value_type(VectorType(kind.dtype, width))
    first = builder.bitcast(
        context.make_array(kind)(context, builder, table).data, row.as_pointer()
    )
    flat = concatenate(builder, [builder.load(builder.gep(first, [n]), align=4) for n in rows])
    return [
        shuffle(builder, flat, flat, range(at, width * len(rows), width)) for at in range(width)
    ]


def _flagged_lanes(builder: Any, bits: Any) -> Any:
    """The numbers of the lanes that are set in eight `bits`, and then the others, from a table."""
    row = ir.VectorType(ir.IntType(8), 8)
    orders = [row(sorted(range(8), key=lambda lane: ~n >> lane & 1)) for n in range(256)]
    name = builder.module.get_unique_name("flagged_lanes")
    table = cgutils.global_constant(builder, name, ir.ArrayType(row, 256)(orders))
    order = builder.load(builder.gep(table, [INT32(0), builder.zext(bits, INT32)]))
    return builder.zext(order, ir.VectorType(INT32, 8))
