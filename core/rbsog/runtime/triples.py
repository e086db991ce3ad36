"""Three-vectors as tuples, for the scalar kernels. They live in registers."""

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array

Triple = tuple[float, float, float]


@inline
def row(array: Array, index: int | np.uint64) -> Triple:
    """Row `index` of an (n, 3) array. The index must not be negative."""
    at = np.uint64(index)  # an unsigned index skips the check for a negative one
    return array[at, 0], array[at, 1], array[at, 2]


@inline
def plus(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(a: Triple, matrix: Array) -> Triple:
    """The row vector times a (3, 3) matrix: ``a @ matrix``."""
    return (
        a[0] * matrix[0, 0] + a[1] * matrix[1, 0] + a[2] * matrix[2, 0],
        a[0] * matrix[0, 1] + a[1] * matrix[1, 1] + a[2] * matrix[2, 1],
        a[0] * matrix[0, 2] + a[1] * matrix[1, 2] + a[2] * matrix[2, 2],
    )


@inline
def scaled(factor: float, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def norm2(a: Triple) -> float:
    return a[0] * a[0] + a[1] * a[1] + a[2] * a[2]


@inline
def nearest_integers(a: Triple) -> Triple:
    return np.rint(a[0]), np.rint(a[1]), np.rint(a[2])


@inline
def larger(a: float, b: float) -> float:
    """The greater of two numbers in one instruction, without the rules that `max` has for NaN."""
    return a if a > b else b
