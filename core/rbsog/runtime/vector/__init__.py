"""Explicit SIMD for Numba: a vector type on which kernels read as ordinary arithmetic.

``+ - * / < &`` work lane by lane, and a plain number stands for a vector full of it. Arrays are
contiguous and indexed flat, without bounds checks. A vector may be wider than a register (see
`join`): LLVM then interleaves the instructions of its parts, which hides their latency.

Everything here is portable LLVM IR but for `rsqrt` and `append_flagged`, which have portable twins.
"""

from rbsog.runtime.vector import operators  # noqa: F401
from rbsog.runtime.vector.access import (
    add_to,
    append_flagged,
    lanes,
    load,
    load_row,
    look_up,
    store,
    zeros,
)
from rbsog.runtime.vector.functions import fma, horner, rsqrt
from rbsog.runtime.vector.kind import Vector
from rbsog.runtime.vector.lanewise import bits_of, halves, join, mask_of, sum_each, sum_lanes, where

__all__ = [
    "Vector",
    "add_to",
    "append_flagged",
    "bits_of",
    "fma",
    "halves",
    "horner",
    "join",
    "lanes",
    "load",
    "load_row",
    "look_up",
    "mask_of",
    "rsqrt",
    "store",
    "sum_each",
    "sum_lanes",
    "where",
    "zeros",
]
