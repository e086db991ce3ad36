"""Which ranks are near which, from the boxes around their atoms. Any division of the atoms will do."""

import numpy as np

from rbsog.geometry.boxes import box_around, overlapping
from rbsog.mpi.team import MPITeam
from rbsog.runtime.memory import Array

_SPANNING = 0.75  # of the cell. Where the ranks' boxes are longer, the axis is not cut.


def uncut_axes(team: MPITeam, fractional: Array, reach: Array) -> Array:
    """The axes along which each rank has its own periodic images, rather than ghosts."""
    low, high = box_around(fractional)
    *lengths, atoms = team.sum(len(fractional) * np.append(np.maximum(high - low, 0), 1))
    return (np.array(lengths) >= _SPANNING * atoms) | (reach > 1) | (team.size == 1)


class Neighbours:
    """The ranks with atoms within the fractional distances `reach` of this one's."""

    def __init__(self, team: MPITeam, fractional: Array, reach: Array, periodic: Array) -> None:
        self._rank, self._reach, self._cut = team.rank, reach, np.flatnonzero(~periodic)
        self._boxes = team.gather(box_around(fractional))
        padded = self._boxes[team.rank] + [-reach, reach]
        self._images = overlapping(self._boxes, padded, periodic)
        self.ranks = np.array(sorted({rank for rank, _ in self._images} - {team.rank}), int)

    def ghosts(self, fractional: Array) -> tuple[Array, Array, Array]:
        """Copies to make of this rank's atoms: which atom, for which rank, at what lattice shift."""
        atoms, ranks, shifts = [np.empty(0, int)], [np.empty(0, int)], [np.empty((0, 3))]
        for rank, shift in self._images:
            if self._computes(rank, shift):
                low, high = self._boxes[rank] + shift + [-self._reach, self._reach]
                near = np.arange(len(fractional))
                for axis in self._cut:
                    s = fractional[near, axis]
                    near = near[(s > low[axis]) & (s < high[axis])]
                atoms.append(near)
                ranks.append(np.full(len(near), rank))
                shifts.append(np.tile(-shift, (len(near), 1)))
        return np.concatenate(atoms), np.concatenate(ranks), np.concatenate(shifts)

    def _computes(self, rank: int, shift: Array) -> bool:
        """Whether that image of a rank computes its pairs with us. It gives the opposite answer.

        The one that lies behind does, along the axis that parts them most.
        """
        middles = self._boxes[rank].mean(axis=0) - self._boxes[self._rank].mean(axis=0)
        apart = (middles + shift)[self._cut]
        if apart.any():
            return bool(apart[abs(apart).argmax()] < 0)
        return rank != self._rank and (rank < self._rank) == bool((rank + self._rank) % 2)
