"""Following atoms from call to call, however the host wraps them."""

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, nearest_integers, plus, row, times

LEAP = 0.25  # of the cell. An atom that moves farther at once belongs to a new configuration.
_MOST_CELLS = 1e9


class Tracker:
    """Continuous coordinates ``fractional + winding``, of which the first stays near the cell."""

    def __init__(self, fractional: Array, winding: Array, cell: Cell) -> None:
        self.fractional, self.winding, self.cell = fractional, winding, cell

    @classmethod
    def start(cls, positions: Array, cell: Cell) -> "Tracker":
        fractional = transform(positions, cell.inverse)
        if abs(fractional).max(initial=0) > _MOST_CELLS:
            raise ValueError(
                f"atom {abs(fractional).max(axis=1).argmax()} is more than {_MOST_CELLS:.0e} cells "
                "from the origin. If a simulation has blown up, check its time step."
            )
        return cls(fractional, np.zeros_like(fractional), cell)

    def follow(self, positions: Array, cell: Cell) -> bool:
        """Move each atom to its nearest new image. False if that is not to be trusted."""
        if len(positions) != len(self.fractional):
            return False
        if cell.basis is not self.cell.basis and not np.array_equal(cell.basis, self.cell.basis):
            change = np.rint(self.cell.basis @ np.linalg.inv(cell.basis))
            self.fractional = transform(self.fractional, change)
            self.winding = transform(self.winding, change)
        self.cell = cell
        leap, extent = _follow(positions, cell.inverse, self.fractional)
        return leap <= LEAP and extent <= _MOST_CELLS

    def wrap(self, middle: Array | float = 0.5) -> None:
        """Bring `fractional` within half a cell of `middle`, before a pair search."""
        whole = np.floor(self.fractional + (0.5 - middle))
        self.fractional -= whole
        self.winding += whole


def join_molecules(positions: Array, pairs: Array, cell: Cell) -> Array:
    """Move atoms by lattice vectors so that those linked by `pairs` are together."""
    fractional = transform(positions, cell.inverse)
    if not nearest_images(fractional, pairs, cell)[0].any():
        return positions
    from scipy.sparse import coo_array, csgraph  # slow to import, and seldom needed

    # Walk out from the first atom of each molecule, by way of one root that links them all.
    root = len(positions)
    lengths = nearest_images(fractional, pairs, cell)[1] + 1
    links = csgraph.minimum_spanning_tree(coo_array((lengths, pairs.T), shape=(root + 1, root + 1)))
    firsts = np.unique(csgraph.connected_components(links)[1], return_index=True)[1]
    links = links + coo_array((np.ones(len(firsts)), (firsts, 0 * firsts + root)), links.shape)
    parents = csgraph.breadth_first_order(links, root, directed=False)[1][:root].astype(np.int64)
    parents = np.where(parents == root, np.arange(root), parents)
    shifts = nearest_images(fractional, np.column_stack([parents, np.arange(root)]), cell)[0]
    while (parents[parents] != parents).any():
        shifts, parents = shifts + shifts[parents], parents[parents]
    return positions + transform(shifts, cell.matrix)


@kernel
def _follow(positions: Array, inverse: Array, fractional: Array) -> tuple[float, float]:
    """Update `fractional`; return the largest move and the largest coordinate given."""
    leap = extent = 0.0
    for atom in range(len(positions)):
        given, before = times(row(positions, atom), inverse), row(fractional, atom)
        after = plus(given, nearest_integers(minus(before, given)))
        move = minus(after, before)
        leap = max(leap, max(abs(move[0]), abs(move[1]), abs(move[2])))
        extent = max(extent, abs(given[0]) + abs(given[1]) + abs(given[2]))
        fractional[atom, 0], fractional[atom, 1], fractional[atom, 2] = after
    return leap, extent
