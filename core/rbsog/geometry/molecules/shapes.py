"""Keeping the chosen images right while molecules turn and bend, and the cell changes.

The engine takes the image nearest to a pair's separation, or to zero if it has none. That is the
right one while the true vector is within half the cell's least height of it. In such heights, a
vector starts within _SHORT, and each of its ends may stray by _DRIFT before the images are chosen
again: 0.3 + 2 x 0.08 is less than half of _SHRUNK.
"""

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.geometry.molecules.graphs import Crystal, Forest
from rbsog.geometry.molecules.images import Images
from rbsog.runtime.checks import finite_array
from rbsog.runtime.memory import Array

_SHORT, _DRIFT, _SHRUNK = 0.3, 0.08, 0.95


def separations_of(images: Images, crystal: Crystal) -> Array | None:
    """The `separations` of `SpecialPairs`, (n, 3), or None if the nearest images will do."""
    vectors = crystal.vectors(images.pairs, images.shifts)
    long = images.followed & (np.linalg.norm(vectors, axis=1) > _SHORT * crystal.height)
    return vectors * long[:, None] if long.any() else None


class Shapes:
    """The molecules that could reach across much of the cell, as they were. Others cost nothing."""

    def __init__(self, images: Images, crystal: Crystal) -> None:
        forest = Forest.along(images.links, crystal)
        pairs = images.pairs[images.followed]
        reach = forest.depths[pairs].sum(axis=1)  # if the molecule were pulled straight
        large = pairs[reach > _SHORT * crystal.height]
        atoms = np.flatnonzero(np.isin(forest.roots, forest.roots[large[:, 0]]))
        self._spokes = np.column_stack([forest.roots[atoms], atoms])
        self._vectors = crystal.vectors(self._spokes, forest.shifts[atoms])
        self._cell, self._height = crystal.cell, crystal.height

    def hold(self, positions: Array, vectors: Array) -> bool:
        """Whether the images that were chosen are still certain to be right."""
        cell = self._cell = Cell.of(vectors, self._cell)
        if not _SHRUNK < cell.heights.min() / self._height < 1 / _SHRUNK:
            return False
        if not len(self._spokes):
            return True
        fractional = transform(finite_array("positions", positions, (None, 3)), cell.inverse)
        drift = nearest_images(fractional, self._spokes, cell, self._vectors)[1]
        return bool(drift.max() < _DRIFT * self._height)
