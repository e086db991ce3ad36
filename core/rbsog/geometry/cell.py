"""The periodic cell, in a nearly orthogonal basis of the user's lattice."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rbsog.runtime.memory import Array


@dataclass(frozen=True, eq=False)
class Cell:
    """Lattice vectors as rows, in angstrom: ``matrix = basis @ given``, with integer `basis`.

    A skewed cell would need many periodic images and high mode indices; its reduced basis does not.
    """

    given: Array
    basis: Array
    matrix: Array
    inverse: Array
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
        if not np.isfinite(given).all():
            raise ValueError(f"the cell is not finite: {given.tolist()}. Check the barostat.")
        volume = abs(float(np.linalg.det(given)))
        if volume <= 1e-9 * np.linalg.norm(given, axis=1).prod():
            raise ValueError(
                f"the cell {given.tolist()} is zero or flat. Give three independent lattice vectors."
            )
        basis = _reduce(given, np.eye(3) if previous is None else previous.basis)
        matrix = basis @ given
        return cls(given, basis, matrix, np.linalg.inv(matrix), volume)

    @functools.cached_property
    def heights(self) -> Array:
        """The distances between opposite faces."""
        return 1 / np.linalg.norm(self.inverse, axis=0)

    @functools.cached_property
    def safe(self) -> float:
        """An image that is closer than this is the nearest."""
        return float(self.heights.min()) / 2

    @functools.cached_property
    def lengths(self) -> Array:
        return np.linalg.norm(self.matrix, axis=1)

    @functools.cached_property
    def reciprocal(self) -> Array:
        """Rows such that the integer mode m has the wavevector ``m @ reciprocal``."""
        return np.ascontiguousarray(2 * math.pi * self.inverse.T)

    def stretch_since(self, earlier: "Cell") -> tuple[float, float]:
        """The least and the greatest factor by which any distance has grown."""
        if earlier is self:
            return 1.0, 1.0
        factors = np.linalg.svd(earlier.inverse @ self.matrix, compute_uv=False)
        return float(factors[-1]), float(factors[0])

    def strain_since(self, earlier: "Cell") -> float:
        """The greatest relative change of any distance."""
        least, greatest = self.stretch_since(earlier)
        return max(1 - least, greatest - 1)


def transform(points: Array, matrix: Array) -> Array:
    """``points @ matrix`` for (n, 3) points, without waking the threads of a BLAS."""
    return np.einsum("ij,jk->ik", points, matrix, order="C")


def _reduce(given: Array, start: Array) -> Array:
    """Greedy Minkowski reduction. It ignores small gains, so a breathing cell keeps its basis."""
    basis, vectors = start.copy(), start @ given
    products = vectors @ vectors.T
    if ((4 * abs(products) > products.diagonal()) == np.eye(3)).all():  # nearly orthogonal
        return basis
    neighbours = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    settled = False
    while not settled:
        settled = True
        for row in range(3):
            others = np.delete(basis, row, axis=0)
            vector, plane = basis[row] @ given, others @ given
            in_plane = np.linalg.lstsq(plane.T, vector, rcond=None)[0]
            along_each = np.diag(plane @ vector / (plane**2).sum(axis=1))
            steps = np.rint(np.vstack([in_plane + neighbours, along_each]))
            lengths = np.linalg.norm(vector - steps @ plane, axis=1)
            leaning = abs(in_plane).max() > 0.7  # which costs a long vector little length
            if lengths.min() < (1 - 1e-12 if leaning else 0.95) * np.linalg.norm(vector):
                basis[row] -= steps[lengths.argmin()] @ others
                settled = False
    return basis
