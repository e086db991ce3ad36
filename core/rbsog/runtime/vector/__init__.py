"""Explicit SIMD for Numba: a vector type on which kernels read as ordinary arithmetic.

``+ - * / < &`` work lane by lane, and a plain number stands for a vector full of it. Arrays are
contiguous and indexed flat, without bounds checks. A vector may be wider than a register (see
`join`): LLVM then interleaves the instructions of its parts, which hides their latency.

Everything here is portable LLVM IR but for `inverses` and `append_flagged`, which have portable
twins.
"""

from rbsog.runtime.vector import operators  # noqa: F401
from rbsog.runtime.vector.access import (
    add_to,
    append_flagged,
    lanes,
    load,
    load_numbers,
    load_row,
    look_up,
    look_up_bins,
    look_up_pairs,
    prefetch,
    row_length,
    store,
    transpose,
    zeros,
)
from rbsog.runtime.vector.functions import fma, horner, inverses, rint
from rbsog.runtime.vector.kind import Vector
from rbsog.runtime.vector.lanewise import (
    bits_of,
    halves,
    interleave,
    join,
    max_lanes,
    sum_each,
    sum_lanes,
    twos_where_unset,
    where,
)

__all__ = [
    "Vector",
    "add_to",
    "append_flagged",
    "bits_of",
    "fma",
    "halves",
    "horner",
    "interleave",
    "inverses",
    "join",
    "lanes",
    "load",
    "load_numbers",
    "load_row",
    "look_up",
    "look_up_bins",
    "look_up_pairs",
    "max_lanes",
    "prefetch",
    "rint",
    "row_length",
    "store",
    "sum_each",
    "sum_lanes",
    "transpose",
    "twos_where_unset",
    "where",
    "zeros",
]
