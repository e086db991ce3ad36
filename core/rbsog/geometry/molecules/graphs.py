"""Graphs of atoms in a periodic cell, where each edge leads to one image of its second atom.

An image is named by its shift: the whole lattice vectors that are added to the second atom.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.runtime.checks import finite_array
from rbsog.runtime.memory import Array

_NEIGHBOURS = np.array([n for n in itertools.product((-1, 0, 1), repeat=3) if any(n)])
_NO_RADII = np.empty(0)
_TIE = 1.02  # a second image so nearly as close as the first could as well be meant


class Crystal:
    """Atoms in a periodic cell, and the distances between their images, in angstrom.

    `radii`, (atoms,), are those of covalent bonds. Only `in_bond_lengths` needs them.
    """

    def __init__(self, positions: Array, cell: Cell, radii: Array = _NO_RADII) -> None:
        self.cell, self.count, self._radii = cell, len(positions), radii
        positions = finite_array("positions", positions, (None, 3))
        self.fractional = transform(positions, self.cell.inverse)
        self.height = float(self.cell.heights.min())

    def nearest(self, pairs: Array) -> tuple[Array, Array]:
        """The shifts (n, 3) of the pairs' nearest images, and their distances (n,)."""
        return nearest_images(self.fractional, np.ascontiguousarray(pairs), self.cell)

    def vectors(self, pairs: Array, shifts: Array) -> Array:
        """The vectors (n, 3) from each pair's first atom to this image of its second."""
        apart = self.fractional[pairs[:, 1]] - self.fractional[pairs[:, 0]]
        return transform(apart + shifts, self.cell.matrix)

    def in_bond_lengths(self, pairs: Array, distances: Array) -> Array:
        """The pairs' distances over their covalent lengths, so that S-S is under a hydrogen bond."""
        return distances / self._radii[pairs].sum(axis=1)

    def tied(self, pairs: Array) -> Array:
        """The pairs that have two nearest images."""
        shifts, distances = self.nearest(pairs)
        far = distances * (1 + _TIE) > self.height
        others = self.vectors(pairs[far], shifts[far])[:, None] + _NEIGHBOURS @ self.cell.matrix
        return pairs[far][np.linalg.norm(others, axis=2).min(axis=1) < _TIE * distances[far]]


class Forest(NamedTuple):
    """Molecules made whole by walking along links, from the first atom of each. A row per atom."""

    roots: Array
    shifts: Array  # of the image that belongs with the root
    depths: Array  # the length of the walk, in angstrom

    @classmethod
    def along(cls, links: Array, crystal: Crystal) -> "Forest":
        """Walk along (n, 2) links. Each is listed once, and joins nearest images."""
        graph = _graph(links, crystal.nearest(links)[1], crystal.count)
        molecules = scipy.sparse.csgraph.connected_components(graph)[1]
        firsts = np.unique(molecules, return_index=True)[1]
        depths, parents, _ = scipy.sparse.csgraph.dijkstra(
            graph, directed=False, indices=firsts, min_only=True, return_predecessors=True
        )
        atoms = np.arange(crystal.count)
        parents = np.where(parents < 0, atoms, parents)
        shifts = crystal.nearest(np.column_stack([parents, atoms]))[0]
        while (parents[parents] != parents).any():
            shifts, parents = shifts + shifts[parents], parents[parents]
        return cls(parents, shifts, depths)

    def between(self, pairs: Array) -> Array:
        """The shifts (n, 3) that put each pair's second atom in the same molecule as its first."""
        return self.shifts[pairs[:, 1]] - self.shifts[pairs[:, 0]]


def join_molecules(positions: Array, pairs: Array, cell: Cell) -> Array:
    """The (atoms, 3) positions, moved by lattice vectors so that each molecule is whole.

    The (n, 2) `pairs`, each once and the lower index first, say which atoms belong together. The
    shortest that connect them are taken for bonds.
    """
    if not len(pairs):
        return positions
    shifts, distances = Crystal(positions, cell).nearest(pairs)
    if not shifts.any():  # which spares the import of SciPy's graphs
        return positions
    # Only the molecules that a boundary cuts are walked, with their atoms numbered anew.
    ids = scipy.sparse.csgraph.connected_components(_graph(pairs, distances, len(positions)))[1]
    cut, joined = np.isin(ids, ids[pairs[shifts.any(axis=1), 0]]), positions.copy()
    own, crystal = cut[pairs[:, 0]], Crystal(positions[cut], cell)
    links = _spanning_forest((np.cumsum(cut) - 1)[pairs[own]], distances[own], crystal.count)
    joined[cut] += transform(Forest.along(links, crystal).shifts, cell.matrix)
    return joined


def shortest_links(pairs: Array, lengths: Array, count: int) -> Array:
    """A mask (n,) of the pairs, each listed once, that make the minimum spanning forest."""
    links = np.sort(_spanning_forest(pairs, lengths, count), axis=1)
    return np.isin(pairs @ [count, 1], links @ [count, 1])


def _spanning_forest(pairs: Array, lengths: Array, count: int) -> Array:
    tree = scipy.sparse.csgraph.minimum_spanning_tree(_graph(pairs, lengths, count))
    return np.column_stack(tree.nonzero()).astype(np.int64)


def walks(links: Array, crystal: Crystal, most: int) -> tuple[Array, Array, Array]:
    """Every image within `most` links of an atom: pairs (i <= j), shifts and the fewest links.

    They come in the order of that last number.
    """
    shifts = crystal.nearest(links)[0]
    steps = np.vstack([np.hstack([links, shifts]), np.hstack([links[:, ::-1], -shifts])])
    leaving = _incidence(steps[:, 0], crystal.count).T.tocsr()
    starts = np.unique(links)
    found = front = np.outer(starts, [1, 1, 0, 0, 0])  # rows of first, second and shift
    hops = np.zeros(len(found), int)
    for hop in range(1, most + 1):
        walk, step = (_incidence(front[:, 1], crystal.count) @ leaving).nonzero()
        longer = [front[walk, :1], steps[step, 1:2], front[walk, 2:] + steps[step, 2:]]
        rows = np.vstack([found, np.hstack(longer)])
        order = np.lexsort(rows.T)  # it is stable, so a row that was found earlier comes first
        distinct = order[np.diff(rows[order], axis=0, prepend=-1).any(axis=1)]
        front = rows[distinct[distinct >= len(found)]]
        found, hops = np.vstack([found, front]), np.append(hops, np.full(len(front), hop))
    kept = (hops > 0) & (found[:, 0] <= found[:, 1])
    return found[kept, :2], found[kept, 2:], hops[kept]


def _incidence(atoms: Array, count: int) -> Any:
    entries = np.ones(len(atoms), bool), (np.arange(len(atoms)), atoms)
    return scipy.sparse.csr_array(entries, (len(atoms), count))


def _graph(pairs: Array, lengths: Array, count: int) -> Any:
    """The pairs as a SciPy graph. It takes a length of zero for no edge, and once took only int32."""
    return scipy.sparse.csr_array((lengths + 1e-9, pairs.T.astype(np.int32)), (count, count))
