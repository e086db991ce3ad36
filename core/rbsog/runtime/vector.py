"""Explicit SIMD for Numba: a vector type on which kernels read as ordinary arithmetic.

``+ - * / < &`` work lane by lane, and a plain number stands for a vector full of it. Arrays are
contiguous and indexed flat, without bounds checks. A vector may be wider than a register (see
`join`): LLVM then interleaves the instructions of its parts, which hides their latency.

Everything here is portable LLVM IR but for `rsqrt` and `append_flagged`, which have portable twins.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES

Vector: TypeAlias = Any  # exists only inside compiled code
intrinsic: Callable[[Any], Callable[..., Any]] = numba_intrinsic

_FUSE = ("contract",)  # a * b + c may become one instruction; infinities and NaNs keep their rules
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_RSQRT_ESTIMATE = {
    "AVX-512": "llvm.x86.avx512.rsqrt14.ps.512",
    "AVX2": "llvm.x86.avx.rsqrt.ps.256",
}.get(INSTRUCTION_SET)


class VectorType(types.Type):
    """`count` lanes of float32, float64 or, for a mask over lanes of so many `bits`, boolean."""

    def __init__(self, dtype: Any, count: int, bits: int | None = None) -> None:
        self.dtype, self.count, self.bits = dtype, count, bits or dtype.bitwidth
        super().__init__(f"Vector({dtype}x{count}, {self.bits})")

    @property
    def mask(self) -> "VectorType":
        return VectorType(types.boolean, self.count, self.bits)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


# Pieces of IR


def _register_of(array: Any) -> VectorType:
    return VectorType(array.dtype, 8 * VECTOR_BYTES // array.dtype.bitwidth)


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _split(builder: Any, value: Any) -> list[Any]:
    half = value.type.count // 2
    return [_shuffle(builder, value, value, range(at, at + half)) for at in (0, half)]


def _concatenate(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, b, picks) for a, b in pairs]
    return parts[0]


def _by_register(builder: Any, emit: Callable[..., Any], bits: int, *values: Any) -> Any:
    """`emit` on each register's share of lanes of so many `bits`.

    Without mask registers, LLVM would pack and unpack a mask that spans two at every use.
    """
    if values[0].type.count * bits <= 8 * VECTOR_BYTES or INSTRUCTION_SET == "AVX-512":
        return emit(*values)
    parts = zip(*(_split(builder, value) for value in values), strict=True)
    return _concatenate(builder, [_by_register(builder, emit, bits, *part) for part in parts])


def _spread(context: Any, builder: Any, signature: Any, values: Any, like: Any) -> list[Any]:
    """The arguments, with each plain number turned into a vector of type `like`."""
    spread = []
    for kind, value in zip(signature.args, values, strict=True):
        if not isinstance(kind, VectorType):
            blank = context.get_value_type(like)(ir.Undefined)
            number = context.cast(builder, value, kind, like.dtype)
            first = builder.insert_element(blank, number, _INT32(0))
            value = _shuffle(builder, first, blank, [0] * like.count)
        spread.append(value)
    return spread


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    """A pointer to `pointee` at ``array[index]``, which are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index], inbounds=True), pointee.as_pointer())


def _flagged_lanes(builder: Any, bits: Any) -> Any:
    """The numbers of the lanes that are set in eight `bits`, and then the others, from a table."""
    row = ir.VectorType(ir.IntType(8), 8)
    orders = [row(sorted(range(8), key=lambda lane: ~n >> lane & 1)) for n in range(256)]
    name = builder.module.get_unique_name("flagged_lanes")
    table = cgutils.global_constant(builder, name, ir.ArrayType(row, 256)(orders))
    order = builder.load(builder.gep(table, [_INT32(0), builder.zext(bits, _INT32)]))
    return builder.zext(order, ir.VectorType(_INT32, 8))


def _suffix(vector: Any) -> str:
    return f"v{vector.count}f{vector.dtype.bitwidth}"


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


# Operators


def _define_operator(operation: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    def widest(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, VectorType)), None)

    @type_callable(operation)
    def infer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            vector = widest((a, b))
            if vector and all(x == vector or isinstance(x, types.Number) for x in (a, b)):
                return vector.mask if gives_mask else vector
            return None

        return result

    @lower_builtin(operation, VectorType, VectorType)
    @lower_builtin(operation, VectorType, types.Number)
    @lower_builtin(operation, types.Number, VectorType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = widest(signature.args)
        values = _spread(context, builder, signature, values, vector)
        if gives_mask:
            return _by_register(builder, functools.partial(emit, builder), vector.bits, *values)
        return emit(builder, *values)


for _operation in (operator.add, operator.iadd):
    _define_operator(_operation, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
for _operation in (operator.sub, operator.isub):
    _define_operator(_operation, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define_operator(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define_operator(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), True)
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b), True)


# Memory


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """How many of the array's elements `load` reads: a compile-time constant."""
    count = _register_of(array).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(typer: Any, array: Any) -> Any:
    """A register of zeros of the array's type."""
    vector = _register_of(array)
    return vector(array), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """One register of elements, from `index` on."""
    vector = _register_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values, context.get_value_type(vector))
        return builder.load(pointer, align=4)

    return vector(array, index), emit


def _writer(accumulate: bool) -> Callable[..., Any]:
    def write(typer: Any, array: Any, index: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            stored = context.get_value_type(VectorType(array.dtype, vector.count))
            pointer = _address(context, builder, signature, values, stored)
            value = values[2] if array.dtype == vector.dtype else builder.fpext(values[2], stored)
            if accumulate:
                value = builder.fadd(builder.load(pointer, align=4), value, flags=_FUSE)
            builder.store(value, pointer, align=4)

        return types.none(array, index, vector), emit

    return intrinsic(write)


store = _writer(accumulate=False)  # store(array, index, vector); widens float32 to float64
add_to = _writer(accumulate=True)  # add_to(array, index, vector); likewise


@intrinsic
def look_up(typer: Any, table: Any, keys: Any, drop: Any, keep: Any) -> Any:
    """The columns of an (n, 4) table, at the rows ``(float32 bits of key >> drop) & keep``."""
    result = types.UniTuple(keys, 4)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = VectorType(types.int32, keys.count)
        _, key, shift, mask = values
        shift, mask = _spread(context, builder, result(drop, keep), (shift, mask), integers)
        if keys.dtype == types.float64:
            key = builder.fptrunc(key, ir.VectorType(ir.FloatType(), keys.count))
        picks = builder.and_(builder.lshr(builder.bitcast(key, shift.type), shift), mask)
        row = context.get_value_type(VectorType(keys.dtype, 4))
        data = context.make_array(table)(context, builder, values[0]).data
        first = builder.bitcast(data, row.as_pointer())
        indices = (builder.extract_element(picks, _INT32(lane)) for lane in range(keys.count))
        rows = _concatenate(
            builder, [builder.load(builder.gep(first, [i]), align=4) for i in indices]
        )
        columns = [_shuffle(builder, rows, rows, range(at, 4 * keys.count, 4)) for at in range(4)]
        return context.make_tuple(builder, result, columns)

    return result(table, keys, drop, keep), emit


@intrinsic
def append_flagged(
    typer: Any, array: Any, end: Any, source: Any, flags: Any, start: Any, bit: Any
) -> Any:
    """Copy to ``array[end:]`` those of one register of `source`, from `start` on, whose `flags` have
    this bit. Return the new end. All are uint32, and a register beyond the end may be spoiled."""
    vector = _register_of(array)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        register, target = (
            context.get_value_type(vector),
            _address(context, builder, signature, values, _INT32),
        )
        items, marks = (
            builder.load(
                _address(context, builder, vector(source, start), (values[n], values[4]), register),
                align=4,
            )
            for n in (2, 3)
        )
        (shift,) = _spread(context, builder, vector(bit), values[5:], vector)
        kept = builder.and_(marks, builder.shl(register([1] * vector.count), shift))
        mask = builder.icmp_unsigned("!=", kept, register(None))
        if INSTRUCTION_SET == "AVX-512":
            packed = _call(builder, "llvm.x86.avx512.mask.compress.v16i32", items, items, mask)
            builder.store(packed, builder.bitcast(target, register.as_pointer()), align=4)
            count = builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(16))), _INT64)
        elif INSTRUCTION_SET == "AVX2":
            bits = builder.bitcast(mask, ir.IntType(8))
            packed = _call(builder, "llvm.x86.avx2.permd", items, _flagged_lanes(builder, bits))
            builder.store(packed, builder.bitcast(target, register.as_pointer()), align=4)
            count = builder.zext(builder.ctpop(bits), _INT64)
        else:  # write every item, and keep it by moving on: a branch would be a coin toss
            count = _INT64(0)
            for lane in map(_INT32, range(vector.count)):
                builder.store(builder.extract_element(items, lane), builder.gep(target, [count]))
                count = builder.add(
                    count, builder.zext(builder.extract_element(mask, lane), _INT64)
                )
        return builder.add(values[1], count)

    return types.int64(array, types.int64, source, flags, start, bit), emit


# Lanes and masks


@intrinsic
def join(typer: Any, low: Any, high: Any) -> Any:
    """Two vectors side by side, as one of twice the width."""
    result = VectorType(low.dtype, 2 * low.count)
    return result(low, high), lambda _, builder, __, values: _concatenate(builder, list(values))


@intrinsic
def halves(typer: Any, vector: Any) -> Any:
    """The inverse of `join`."""
    result = types.UniTuple(VectorType(vector.dtype, vector.count // 2), 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, result, _split(builder, values[0]))

    return result(vector), emit


@intrinsic
def sum_lanes(typer: Any, vector: Any) -> Any:
    """The sum of the lanes, as a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while total.type.count > 1:
            total = builder.fadd(*_split(builder, total))
        return builder.extract_element(total, _INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def sum_each(typer: Any, vectors: Any) -> Any:
    """A vector whose lane i is the sum of ``vectors[i]``, for a tuple of 2, 4 or 8 vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(a: Any, b: Any, count: int) -> Any:
            even, odd = (_shuffle(builder, a, b, range(at, count, 2)) for at in (0, 1))
            return builder.fadd(even, odd)

        parts = cgutils.unpack_tuple(builder, values[0])
        while parts[0].type.count < len(vectors) and len(parts) > 1:
            parts = [_concatenate(builder, parts[at : at + 2]) for at in range(0, len(parts), 2)]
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
        values = _spread(context, builder, signature, values, chosen)
        return _by_register(builder, builder.select, chosen.bits, *values)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def bits_of(typer: Any, mask: Any) -> Any:
    """A mask as an integer, with lane i in bit i."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.count)), _INT64)

    return types.int64(mask), emit


@intrinsic
def mask_of(typer: Any, bits: Any, like: Any) -> Any:
    """The inverse of `bits_of`, with as many lanes as the vector `like`."""
    integers = VectorType(types.Integer.from_bitwidth(like.bits), like.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if INSTRUCTION_SET == "AVX-512":
            narrow = builder.trunc(values[0], ir.IntType(like.count))
            return builder.bitcast(narrow, context.get_value_type(like.mask))

        def test(everywhere: Any, own: Any) -> Any:
            return builder.icmp_unsigned("==", builder.and_(everywhere, own), own)

        everywhere, _ = _spread(context, builder, signature, values, integers)
        own = everywhere.type([1 << lane for lane in range(like.count)])
        return _by_register(builder, test, like.bits, everywhere, own)

    return like.mask(bits, like), emit


# Functions


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for where LLVM would share the product between two sums and not fuse it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_suffix(c)}", *values)

    return c(a, b, c), emit


@intrinsic
def rsqrt(typer: Any, vector: Any) -> Any:
    """1 / sqrt(x), to a few units in the last place."""

    def estimate(builder: Any, x: Any) -> Any:
        if 4 * x.type.count > VECTOR_BYTES:
            return _concatenate(builder, [estimate(builder, half) for half in _split(builder, x)])
        all_lanes = (x, ir.IntType(16)(-1)) if INSTRUCTION_SET == "AVX-512" else ()
        return _call(builder, str(_RSQRT_ESTIMATE), x, *all_lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]

        def full(number: float) -> Any:
            return x.type([number] * vector.count)

        if vector.dtype == types.float64 or _RSQRT_ESTIMATE is None:
            return builder.fdiv(full(1.0), _call(builder, f"llvm.sqrt.{_suffix(vector)}", x))
        y = estimate(builder, x)  # and one Newton step: y (3 - x y^2) / 2
        error = builder.fsub(
            builder.fmul(builder.fmul(x, y), y, flags=_FUSE), full(3.0), flags=_FUSE
        )
        return builder.fmul(builder.fmul(y, full(-0.5)), error)

    return vector(vector), emit


@intrinsic
def horner(typer: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial and its derivative, unrolled. `coefficients` is a tuple, constant term first."""
    result = types.UniTuple(x, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def times_x_plus(a: Any, b: Any) -> Any:
            return _call(builder, f"llvm.fmuladd.{_suffix(x)}", a, values[1], b)

        numbers = cgutils.unpack_tuple(builder, values[0])
        *terms, second, slope = _spread(context, builder, x(*coefficients), numbers, x)
        value = times_x_plus(slope, second)
        for term in reversed(terms):
            slope, value = times_x_plus(slope, value), times_x_plus(value, term)
        return context.make_tuple(builder, result, (value, slope))

    return result(coefficients, x), emit
