"""Mathematical functions of vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.target import INSTRUCTION_SET
from rbsog.runtime.vector.kind import intrinsic
from rbsog.runtime.vector.pieces import FUSE, call, concatenate, split, spread, suffix


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for where LLVM would share the product between two sums and not fuse it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.fmuladd.{suffix(c)}", *values)

    return c(a, b, c), emit


@intrinsic
def rint(typer: Any, vector: Any) -> Any:
    """Round each lane to the nearest integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.rint.{suffix(vector)}", *values)

    return vector(vector), emit


@intrinsic
def inverses(typer: Any, vector: Any) -> Any:
    """1 / sqrt(x) and 1 / x, to a few units in the last place.

    The divider works beside the multipliers, which a pair loop keeps busy. Only for 16 lanes is it
    too slow, and there an estimate is refined instead.
    """
    result = types.UniTuple(vector, 2)

    def estimate(builder: Any, x: Any) -> Any:
        if x.type.count > 16:
            return concatenate(builder, [estimate(builder, half) for half in split(builder, x)])
        return call(builder, "llvm.x86.avx512.rsqrt14.ps.512", x, x, ir.IntType(16)(-1))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]

        def full(number: float) -> Any:
            return x.type([number] * vector.count)

        if INSTRUCTION_SET == "AVX-512" and vector.dtype == types.float32:
            y = estimate(builder, x)  # and one Newton step: y (3 - x y^2) / 2
            error = builder.fsub(
                builder.fmul(builder.fmul(x, y), y, flags=FUSE), full(3.0), flags=FUSE
            )
            root = builder.fmul(builder.fmul(y, full(-0.5)), error)
            inverse = builder.fmul(root, root)
        else:
            inverse = builder.fdiv(full(1.0), x)
            root = call(builder, f"llvm.sqrt.{suffix(vector)}", inverse)
        return context.make_tuple(builder, result, (root, inverse))

    return result(vector), emit


@intrinsic
def horner(typer: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial and its derivative, unrolled. `coefficients` is a tuple, constant term first."""
    result = types.UniTuple(x, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def times_x_plus(a: Any, b: Any) -> Any:
            return call(builder, f"llvm.fmuladd.{suffix(x)}", a, values[1], b)

        numbers = cgutils.unpack_tuple(builder, values[0])
        *terms, second, slope = spread(context, builder, x(*coefficients), numbers, x)
        value = times_x_plus(slope, second)
        for term in reversed(terms):
            slope, value = times_x_plus(slope, value), times_x_plus(value, term)
        return context.make_tuple(builder, result, (value, slope))

    return result(coefficients, x), emit
