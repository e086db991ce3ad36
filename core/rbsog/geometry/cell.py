"""The periodic cell, in a nearly orthogonal basis of the user's lattice."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import cross, dot, minus, norm2, plus, row, scaled, times

_UNIT = np.eye(3)


@dataclass(frozen=True, eq=False)
class Cell:
    """A periodic cell and its reduced basis, with lattice vectors as rows, in angstrom.

    ``matrix = basis @ given``, where `given` is the host's cell and `basis` holds integers. A
    skewed cell would need many periodic images and high mode indices; its reduced basis does not.
    """

    given: Array
    basis: Array
    matrix: Array
    inverse: Array
    reciprocal: Array  # rows such that the integer mode m has the wavevector ``m @ reciprocal``
    lengths: Array
    heights: Array  # the distances between opposite faces
    volume: float

    @classmethod
    def of(cls, vectors: ArrayLike, previous: "Cell | None" = None) -> "Cell":
        """Check and reduce a cell. The basis of the `previous` one is kept while it serves."""
        given = np.array(vectors, dtype=float, order="C")
        if previous is not None and given.tolist() == previous.given.tolist():
            return previous
        if given.shape != (3, 3):
            raise ValueError(
                f"the cell must have shape (3, 3), a vector per row, not {given.shape}"
            )
        basis = (_UNIT if previous is None else previous.basis).copy()
        matrices, sizes = np.empty((3, 3, 3)), np.empty((2, 3))
        if volume := describe_cell(given, basis, matrices, sizes):
            matrix, inverse, reciprocal = matrices
            return cls(given, basis, matrix, inverse, reciprocal, sizes[0], sizes[1], volume)
        if not np.isfinite(given).all():
            raise ValueError(f"the cell is not finite: {given.tolist()}. Check the barostat.")
        raise ValueError(
            f"the cell {given.tolist()} is zero or flat. Give three independent lattice vectors."
        )

    @functools.cached_property
    def safe(self) -> float:
        """Half the least height, in angstrom: an image that is closer than this is the nearest."""
        return min(self.heights.tolist()) / 2

    @property
    def tilt(self) -> float:
        """The greatest cosine between two of the reduced vectors, in magnitude."""
        units = self.matrix / self.lengths[:, None]
        return float(abs(units @ units.T - _UNIT).max())

    def stretch_since(self, earlier: "Cell") -> tuple[float, float]:
        """The least and the greatest factor by which any distance has grown."""
        return (1.0, 1.0) if earlier is self else stretches(earlier.inverse, self.matrix)

    def strain_since(self, earlier: "Cell") -> float:
        """The greatest relative change of any distance."""
        least, greatest = self.stretch_since(earlier)
        return max(1 - least, greatest - 1)


def transform(points: Array, matrix: Array) -> Array:
    """``points @ matrix`` for (n, 3) points, without waking the threads of a BLAS."""
    return np.einsum("ij,jk->ik", points, matrix, order="C")


@kernel
def describe_cell(given: Array, basis: Array, matrices: Array, sizes: Array) -> float:
    """Reduce the cell `given` (3, 3), and return its volume, or zero if it is flat.

    `basis` (3, 3) is updated in place. `matrices` (3, 3, 3) gets the reduced matrix, its inverse
    and the reciprocal cell, and `sizes` (2, 3) the lengths and the heights.
    """
    a, b, c = row(given, 0), row(given, 1), row(given, 2)
    if not abs(dot(a, cross(b, c))) > 1e-9 * math.sqrt(norm2(a) * norm2(b) * norm2(c)):
        return 0.0
    while _shorten(given, basis, 0) | _shorten(given, basis, 1) | _shorten(given, basis, 2):
        pass
    vectors = times(row(basis, 0), given), times(row(basis, 1), given), times(row(basis, 2), given)
    determinant = dot(vectors[0], cross(vectors[1], vectors[2]))
    for n in range(3):
        normal = scaled(1 / determinant, cross(vectors[(n + 1) % 3], vectors[(n + 2) % 3]))
        sizes[0, n], sizes[1, n] = math.sqrt(norm2(vectors[n])), 1 / math.sqrt(norm2(normal))
        for d in range(3):
            matrices[0, n, d], matrices[1, d, n] = vectors[n][d], normal[d]
            matrices[2, n, d] = 2 * math.pi * normal[d]
    return abs(determinant)


@inline
def _shorten(given: Array, basis: Array, n: int) -> bool:
    """Take one step of greedy Minkowski reduction on vector n. Return whether it changed.

    It subtracts the nearest point of the other two vectors' lattice. Small gains are ignored, so a
    breathing cell keeps its basis.
    """
    first, second = row(basis, int(n == 0)), row(basis, 2 - int(n == 2))
    vector, a, b = times(row(basis, n), given), times(first, given), times(second, given)
    normal = cross(a, b)
    x = dot(cross(vector, b), normal) / norm2(normal)
    y = dot(cross(a, vector), normal) / norm2(normal)
    leaning = max(abs(x), abs(y)) > 0.7  # which costs a long vector little length
    least, best = (1 - 1e-12 if leaning else 0.95) ** 2 * norm2(vector), (0.0, 0.0)
    for trial in range(11):  # about its shadow in their plane, and along each alone
        i, j = np.rint(x + trial // 3 - 1), np.rint(y + trial % 3 - 1)
        if trial >= 9:
            i = (trial == 9) * np.rint(dot(vector, a) / norm2(a))
            j = (trial == 10) * np.rint(dot(vector, b) / norm2(b))
        square = norm2(minus(vector, plus(scaled(i, a), scaled(j, b))))
        if square < least:
            least, best = square, (i, j)
    for d in range(3):
        basis[n, d] -= best[0] * first[d] + best[1] * second[d]
    return best[0] != 0 or best[1] != 0


@kernel
def stretches(inverse: Array, matrix: Array) -> tuple[float, float]:
    """The least and the greatest factor by which distances grow from one cell to another.

    The first is given by its `inverse`. The factors are the extreme singular values of
    ``inverse @ matrix``, by Viete's solution of the cubic.
    """
    a = times(row(inverse, 0), matrix)
    b = times(row(inverse, 1), matrix)
    c = times(row(inverse, 2), matrix)
    mean, xy, xz, yz = (norm2(a) + norm2(b) + norm2(c)) / 3, dot(a, b), dot(a, c), dot(b, c)
    x, y, z = (norm2(a) - mean, xy, xz), (xy, norm2(b) - mean, yz), (xz, yz, norm2(c) - mean)
    spread = math.sqrt((norm2(x) + norm2(y) + norm2(z)) / 6) + 1e-100
    angle = math.acos(max(-1.0, min(1.0, dot(x, cross(y, z)) / (2 * spread**3)))) / 3
    least = mean + 2 * spread * math.cos(angle + 2 * math.pi / 3)
    return math.sqrt(max(1e-100, least)), math.sqrt(mean + 2 * spread * math.cos(angle))
