"""The sum and the sum of squares of a step's input, as fast as memory can be read."""

import numpy as np

from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import join, lanes, load, sum_lanes, zeros

_WORTH_A_KERNEL = 4000  # numbers. Checking fewer compiles nothing.


def moments(values: Array) -> tuple[float, float]:
    """The sum of contiguous doubles, and that of their squares."""
    flat = values.reshape(-1)
    if len(flat) < _WORTH_A_KERNEL:
        return float(np.einsum("i->", flat)), float(np.einsum("i,i", flat, flat))
    return _moments(flat)


@kernel
def _moments(values: Array) -> tuple[float, float]:
    width, sums = lanes(values), join(zeros(values), zeros(values))
    squares, whole = sums, len(values) - len(values) % (2 * width)
    for at in range(0, whole, 2 * width):
        some = join(load(values, at), load(values, at + width))
        sums, squares = sums + some, squares + some * some
    total, square = sum_lanes(sums), sum_lanes(squares)
    for value in values[whole:]:
        total, square = total + value, square + value * value
    return total, square
