"""Following atoms from call to call, however the host wraps them."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.runtime.compiler import kernel
from rbsog.runtime.crew import Share, run, task
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import larger, minus, nearest_integers, norm2, plus, row, times

LEAP = 0.25  # of the cell. An atom that moves farther at once belongs to a new configuration.
_MOST_CELLS = 1e9


class Drift(NamedTuple):
    """How far atoms have moved since some configuration, beyond what the cell's strain explains."""

    largest: float
    typical: float  # the sixth root of the mean sixth power, which a soft list's error follows

    @classmethod
    def of(cls, moves: Array, atoms: int) -> "Drift":
        """A row of `moves` starts with a share's largest square of a move, and the sum of cubes."""
        squares, cubes = moves.T[:2].tolist()
        return cls(math.sqrt(max(squares)), (sum(cubes) / max(1, atoms)) ** (1 / 6))


class Tracker:
    """Continuous coordinates ``fractional + winding``, of which the first stays near the cell."""

    def __init__(self, fractional: Array, winding: Array, cell: Cell) -> None:
        self.fractional, self.winding, self.cell = fractional, winding, cell
        self._mark = fractional, cell
        self.drift = Drift(math.inf, math.inf)  # since the `mark`

    @classmethod
    def start(cls, positions: Array, cell: Cell) -> "Tracker":
        fractional = transform(positions, cell.inverse)
        if abs(fractional).max(initial=0) > _MOST_CELLS:
            raise ValueError(
                f"atom {abs(fractional).max(axis=1).argmax()} is more than {_MOST_CELLS:.0e} cells "
                "from the origin. If a simulation has blown up, check its time step."
            )
        return cls(fractional, np.zeros_like(fractional), cell)

    def follow(self, positions: Array, cell: Cell, threads: int) -> bool:
        """Move each atom to its nearest new image. False if that is not to be trusted."""
        if len(positions) != len(self.fractional):
            return False
        if cell.basis is not self.cell.basis and not np.array_equal(cell.basis, self.cell.basis):
            change = np.rint(self.cell.basis @ np.linalg.inv(cell.basis))
            self.fractional = transform(self.fractional, change)
            self.winding = transform(self.winding, change)
            self._mark = self.fractional + 1e9, cell
        self.cell, (before, marked) = cell, self._mark
        moves = np.empty((threads, 3))
        job = _follow(positions, cell.inverse, before, marked.matrix, self.fractional, moves)
        run([job], threads)
        self.drift = Drift.of(moves, len(positions))
        return not any(moves[:, 2].tolist())

    def has_moved(self, distance: float) -> bool:
        """Whether an atom, or a face of the cell, may have moved so far since the mark."""
        strained = self.cell.strain_since(self._mark[1]) * self.cell.lengths.max()
        return self.drift.largest + strained > distance

    def mark(self) -> None:
        self._mark, self.drift = (self.fractional.copy(), self.cell), Drift(0.0, 0.0)

    def wrap(self, middle: Array | float = 0.5) -> None:
        """Bring `fractional` within half a cell of `middle`, before a pair search."""
        _wrap(np.zeros(3) + middle, self.fractional, self.winding)


def join_molecules(positions: Array, pairs: Array, cell: Cell) -> Array:
    """Move atoms by lattice vectors so that those linked by `pairs` are together."""
    if not len(pairs):
        return positions
    fractional = transform(positions, cell.inverse)
    if not nearest_images(fractional, pairs, cell)[0].any():
        return positions
    from scipy.sparse import csgraph  # slow to import, and seldom needed

    # Walk out from the first atom of each molecule, by way of one root that links them all.
    root = len(positions)
    lengths = nearest_images(fractional, pairs, cell)[1] + 1
    links = csgraph.minimum_spanning_tree(_graph(lengths, pairs[:, 0], pairs[:, 1], root + 1))
    firsts = np.unique(csgraph.connected_components(links)[1], return_index=True)[1]
    links = links + _graph(np.ones(len(firsts)), firsts, 0 * firsts + root, root + 1)
    parents = csgraph.breadth_first_order(links, root, directed=False)[1][:root].astype(np.int64)
    parents = np.where(parents == root, np.arange(root), parents)
    shifts = nearest_images(fractional, np.column_stack([parents, np.arange(root)]), cell)[0]
    while (parents[parents] != parents).any():
        shifts, parents = shifts + shifts[parents], parents[parents]
    return positions + transform(shifts, cell.matrix)


def _graph(lengths: Array, starts: Array, ends: Array, nodes: int) -> Any:
    """With 32-bit indices, the only ones that SciPy's graph routines took before 1.17.1."""
    from scipy.sparse import csr_array

    return csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), (nodes, nodes))


@kernel
def _wrap(middle: Array, fractional: Array, winding: Array) -> None:
    for atom in range(len(fractional)):
        for d in range(3):
            whole = np.floor(fractional[atom, d] + (0.5 - middle[d]))
            fractional[atom, d] -= whole
            winding[atom, d] += whole


@task
def _follow(
    share: Share,
    positions: Array,
    inverse: Array,
    marked: Array,
    matrix: Array,
    fractional: Array,
    moves: Array,
) -> None:
    """Update `fractional`. The share's row of `moves` gets the drift, and whether an atom is lost."""
    first, last = share.of(len(positions))
    leap = extent = largest = cubes = 0.0
    for atom in range(np.uint64(first), np.uint64(last)):
        given, before = times(row(positions, atom), inverse), row(fractional, atom)
        after = plus(given, nearest_integers(minus(before, given)))
        move = minus(after, before)
        leap = larger(leap, larger(abs(move[0]), larger(abs(move[1]), abs(move[2]))))
        extent = larger(extent, abs(given[0]) + abs(given[1]) + abs(given[2]))
        square = norm2(times(minus(after, row(marked, atom)), matrix))
        largest, cubes = larger(largest, square), cubes + square * square * square
        fractional[atom, 0], fractional[atom, 1], fractional[atom, 2] = after
    lost = not (leap <= LEAP and extent <= _MOST_CELLS)
    moves[share.number, 0], moves[share.number, 1], moves[share.number, 2] = largest, cubes, lost
