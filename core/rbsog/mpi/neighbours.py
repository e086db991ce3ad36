"""Which ranks are near which, from the boxes around their atoms, however those are divided."""

import numpy as np

from rbsog.geometry.boxes import box_around, overlapping
from rbsog.geometry.cell import Cell
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import larger

_SPANNING = 0.75  # of the cell. Where the ranks' boxes are longer, the axis is not cut.


class Neighbours:
    """The `ranks` whose atoms may be within `reach` angstrom of ours. The relation is mutual.

    On the `periodic` axes a rank has its own images, rather than ghosts. Unless they are given,
    those are the axes that the ranks' atoms span.
    """

    def __init__(
        self,
        comm: Communicator,
        fractional: Array,
        cell: Cell,
        reach: float,
        periodic: Array | None = None,
    ) -> None:
        self._rank, self._cell, margins = comm.rank, cell, reach / cell.heights
        gathered = comm.gather(np.vstack([box_around(fractional), np.full(3, len(fractional))]))
        self._boxes, atoms = gathered[:, :2], gathered[:, 2]
        if periodic is None:
            lengths = (atoms * np.maximum(self._boxes[:, 1] - self._boxes[:, 0], 0)).sum(axis=0)
            periodic = (lengths >= _SPANNING * atoms.sum(axis=0)) | (margins > 1) | (comm.size == 1)
        self.periodic = periodic
        self._ranks, self._shifts = overlapping(self._boxes, comm.rank, margins, periodic)
        self.ranks = sorted(set(self._ranks.tolist()) - {comm.rank})

    def ghosts(self, fractional: Array, reaches: Array) -> tuple[Array, Array, Array]:
        """Choose the copies of this rank's atoms that other ranks need as ghosts.

        `reaches` (atoms,) says how far each interacts, in angstrom. Return each copy's atom (n,),
        rank (n,) and shift in cells (n, 3).
        """
        takers, cell = self._computing(), self._cell
        ranks, shifts = self._ranks[takers], self._shifts[takers]
        scaled = cell.matrix / cell.heights[:, None]  # no distance is shorter than this makes it
        least = float(np.linalg.eigvalsh(scaled @ scaled.T)[0])
        boxes, found = self._boxes[ranks] + shifts[:, None], np.empty((2, 0), np.int64)
        arguments = fractional, reaches, boxes, cell.heights * ~self.periodic, least
        found = np.empty((2, _within_reach(*arguments, found) + 1), np.int64)
        atoms, images = found[:, : _within_reach(*arguments, found)]
        return atoms, ranks[images], -shifts.take(images, 0)

    def _computing(self) -> Array:
        """Whether each neighbouring image of a rank computes its pairs with us, or we do.

        The one that lies behind does, along the axis that parts them most. So the two always agree.
        """
        ranks, own = self._ranks, self._rank
        middles = (self._boxes[ranks].sum(axis=1) - self._boxes[own].sum(axis=0)) / 2
        apart = (middles + self._shifts) * ~self.periodic
        most = np.take_along_axis(apart, abs(apart).argmax(axis=1)[:, None], 1).ravel()
        return np.where(most, most < 0, (ranks != own) & ((ranks < own) == (ranks + own) % 2))


@kernel
def _within_reach(
    fractional: Array, reaches: Array, boxes: Array, heights: Array, least: float, found: Array
) -> int:
    """Count the atoms that may be within their reach of each box.

    Unless `found` (2, room) is empty, list them there with their boxes. A squared distance is at
    `least` this multiple of the sum of the gaps' squares.
    """
    count = 0
    for n in range(len(boxes)):
        for atom in range(np.uint64(len(reaches))):
            widest = total = 0.0
            for d in range(3):
                s = fractional[atom, d]
                gap = heights[d] * larger(larger(boxes[n, 0, d] - s, s - boxes[n, 1, d]), 0.0)
                widest, total = larger(widest, gap * gap), total + gap * gap
            if found.size:
                found[0, np.uint64(count)], found[1, np.uint64(count)] = atom, n
            count += larger(widest, least * total) < reaches[atom] ** 2
    return count
