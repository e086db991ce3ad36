"""The nearest periodic image, in any reduced cell."""

import math

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, run, task
from rbsog.runtime.triples import Triple, minus, nearest_integers, norm2, plus, row, times

_TIE_BREAK = (1.0e-9, 1.4e-9, 1.7e-9)  # so that rounding never picks between equidistant images
_NO_AIMS = np.empty((0, 3))


def nearest_images(
    fractional: Array, pairs: Array, cell: Cell, separations: Array | None = None, threads: int = 1
) -> tuple[Array, Array]:
    """Apply the minimum-image convention to `pairs` (n, 2) of atoms.

    Return the shifts (n, 3), in cells, that bring each second atom nearest to the first, and the
    distances (n,) in angstrom. With `separations` (n, 3), both refer to the point that is so far
    from the first atom.
    """
    shifts, distances = np.empty((len(pairs), 3), np.int64), np.empty(len(pairs))
    aims = aims_of(separations, cell)
    job = _nearest_images(fractional, pairs, aims, cell.matrix, cell.safe, shifts, distances)
    run([job], threads)
    return shifts, distances


def aims_of(separations: Array | None, cell: Cell) -> Array:
    """Convert `separations` (n, 3) to fractional coordinates. None gives an array with no rows."""
    return _NO_AIMS if separations is None else transform(separations, cell.inverse)


@task
def _nearest_images(
    chunk: Chunk,
    fractional: Array,
    pairs: Array,
    aims: Array,
    matrix: Array,
    safe: float,
    shifts: Array,
    distances: Array,
) -> None:
    first, last = chunk.of(len(pairs))
    for n in range(first, last):
        apart = minus(row(fractional, pairs[n, 1]), row(fractional, pairs[n, 0]))
        apart = minus(apart, row(aims, n)) if len(aims) else apart
        shift = nearest_shift(apart, matrix, safe)
        shifts[n, 0], shifts[n, 1], shifts[n, 2] = shift
        distances[n] = math.sqrt(norm2(times(plus(apart, shift), matrix)))


@inline
def nearest_shift(apart: Triple, matrix: Array, safe: float) -> Triple:
    """The whole cells to add to the fractional vector `apart` to make it shortest.

    `safe` is `Cell.safe`: beyond it rounding is not enough, and the 27 neighbours are tried.
    """
    best = rounded = minus((0.0, 0.0, 0.0), nearest_integers(apart))
    if norm2(times(plus(apart, rounded), matrix)) > 0.99 * safe * safe:
        apart, shortest = plus(apart, _TIE_BREAK), math.inf  # a neighbouring image may be nearer
        for n in range(27):
            shift = plus(rounded, (n // 9 - 1.0, n // 3 % 3 - 1.0, n % 3 - 1.0))
            length = norm2(times(plus(apart, shift), matrix))
            if length < shortest:
                best, shortest = shift, length
    return best
