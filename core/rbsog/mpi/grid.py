"""The domains: a grid of boxes in fractional coordinates, cut so that they hold equal shares."""

import itertools
import math

import numpy as np

from rbsog.cell import Cell
from rbsog.mpi.team import MPITeam
from rbsog.runtime.memory import Array

_BINS = 1024


class Grid:
    def __init__(self, team: MPITeam, fractional: Array, cell: Cell, radius: float) -> None:
        self._reach = radius / cell.heights
        self.shape = best_shape(team.size, self._reach)
        self.periodic = np.array(self.shape) == 1
        self._home = np.unravel_index(team.rank, self.shape)
        bins = (fractional * _BINS).astype(int).clip(0, _BINS - 1)
        counts = team.sum(np.array([np.bincount(b, minlength=_BINS) for b in bins.T], float))
        self._cuts = []
        for parts, histogram in zip(self.shape, counts, strict=True):
            shares = histogram.sum() * np.arange(1, parts) / parts
            inner = np.searchsorted(np.cumsum(histogram), shares) + 1
            self._cuts.append(np.concatenate([[0], inner, [_BINS]]) / _BINS)

    def owners(self, fractional: Array) -> Array:
        """The rank of each wrapped point."""
        boxes = [
            np.searchsorted(cuts[1:-1], s, side="right")
            for cuts, s in zip(self._cuts, fractional.T, strict=True)
        ]
        return np.ravel_multi_index(boxes, self.shape)

    def ghosts(self, fractional: Array) -> tuple[Array, Array, Array]:
        """Copies to make of this rank's atoms: which atom, for which rank, at what lattice shift.

        Of two neighbours in the periodic tiling, the one that comes first computes their pairs.
        """
        atoms, ranks, shifts = [np.empty(0, int)], [np.empty(0, int)], [np.empty((0, 3))]
        per_axis = [self._neighbours(axis, fractional[:, axis]) for axis in range(3)]
        for offset in itertools.product(*per_axis):
            if offset < (0, 0, 0):
                x, y, z = (near[o] for near, o in zip(per_axis, offset, strict=True))
                wraps, box = np.divmod(np.add(self._home, offset), self.shape)
                atoms.append(np.flatnonzero(x & y & z))
                ranks.append(np.full(len(atoms[-1]), np.ravel_multi_index(tuple(box), self.shape)))
                shifts.append(np.tile(-wraps, (len(atoms[-1]), 1)))
        return np.concatenate(atoms), np.concatenate(ranks), np.concatenate(shifts)

    def _neighbours(self, axis: int, s: Array) -> dict[int, Array]:
        """For each offset along an axis, which atoms are within reach of that layer of domains."""
        parts, cuts, reach = self.shape[axis], self._cuts[axis], self._reach[axis]
        near = {0: np.ones(len(s), bool)}
        for direction in (-1, 1) if parts > 1 else ():  # an uncut axis has cluster images instead
            for offset in itertools.count(direction, direction):
                wraps, box = divmod(int(self._home[axis]) + offset, parts)
                within = (s > cuts[box] + wraps - reach) & (s < cuts[box + 1] + wraps + reach)
                if not within.any():
                    break
                near[offset] = within
        return near


def best_shape(ranks: int, reach: Array) -> tuple[int, ...]:
    """The grid whose domains, with their halos of fractional width `reach`, are smallest."""
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    shapes = [(a, b, ranks // (a * b)) for a in divisors for b in divisors if ranks % (a * b) == 0]

    def volume(shape: tuple[int, ...]) -> float:
        sides = (1 if n == 1 else 1 / n + 2 * r for n, r in zip(shape, reach, strict=True))
        return round(math.prod(sides), 9)

    return min(shapes, key=volume)
