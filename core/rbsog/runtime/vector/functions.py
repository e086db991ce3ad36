"""Mathematical functions of vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES
from rbsog.runtime.vector.kind import intrinsic
from rbsog.runtime.vector.pieces import FUSE, call, concatenate, split, spread, suffix

_RSQRT_ESTIMATE = {
    "AVX-512": "llvm.x86.avx512.rsqrt14.ps.512",
    "AVX2": "llvm.x86.avx.rsqrt.ps.256",
}.get(INSTRUCTION_SET)


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, for where LLVM would share the product between two sums and not fuse it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.fmuladd.{suffix(c)}", *values)

    return c(a, b, c), emit


@intrinsic
def rsqrt(typer: Any, vector: Any) -> Any:
    """1 / sqrt(x), to a few units in the last place."""

    def estimate(builder: Any, x: Any) -> Any:
        if 4 * x.type.count > VECTOR_BYTES:
            return concatenate(builder, [estimate(builder, half) for half in split(builder, x)])
        all_lanes = (x, ir.IntType(16)(-1)) if INSTRUCTION_SET == "AVX-512" else ()
        return call(builder, str(_RSQRT_ESTIMATE), x, *all_lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]

        def full(number: float) -> Any:
            return x.type([number] * vector.count)

        if vector.dtype == types.float64 or _RSQRT_ESTIMATE is None:
            return builder.fdiv(full(1.0), call(builder, f"llvm.sqrt.{suffix(vector)}", x))
        y = estimate(builder, x)  # and one Newton step: y (3 - x y^2) / 2
        error = builder.fsub(builder.fmul(builder.fmul(x, y), y, flags=FUSE), full(3.0), flags=FUSE)
        return builder.fmul(builder.fmul(y, full(-0.5)), error)

    return vector(vector), emit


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
