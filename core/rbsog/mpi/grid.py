"""The domains: a grid of boxes in fractional coordinates, cut to balance the numbers of atoms."""

import math

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.mpi.communicator import MPICommunicator
from rbsog.runtime.memory import Array

_BINS = 1024


class Grid:
    """A rectilinear grid of one domain per rank, cut at quantiles of the atoms along each axis.

    Making it is collective. `radius` is the halo's width, in angstrom.
    """

    def __init__(self, comm: MPICommunicator, fractional: Array, cell: Cell, radius: float) -> None:
        self.shape = best_shape(comm.size, radius / cell.heights)
        bins = (fractional * _BINS).astype(int).clip(0, _BINS - 1)
        counts = comm.sum(np.array([np.bincount(b, minlength=_BINS) for b in bins.T], float))
        self._cuts = []
        for parts, histogram in zip(self.shape, counts, strict=True):
            shares = histogram.sum() * np.arange(1, parts) / parts
            inner = np.searchsorted(np.cumsum(histogram), shares) + 1
            self._cuts.append(np.concatenate([[0], inner, [_BINS]]) / _BINS)

    def owners(self, fractional: Array) -> Array:
        """The rank that owns each of the points `fractional` (n, 3), which must be wrapped."""
        boxes = [
            np.searchsorted(cuts[1:-1], s, side="right")
            for cuts, s in zip(self._cuts, fractional.T, strict=True)
        ]
        return np.ravel_multi_index(boxes, self.shape)


def best_shape(ranks: int, reach: Array) -> tuple[int, ...]:
    """The grid whose domains, with their halos of fractional width `reach`, are smallest."""
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    shapes = [(a, b, ranks // (a * b)) for a in divisors for b in divisors if ranks % (a * b) == 0]

    def volume(shape: tuple[int, ...]) -> float:
        sides = (1 if n == 1 else 1 / n + 2 * r for n, r in zip(shape, reach, strict=True))
        return round(math.prod(sides), 9)

    return min(shapes, key=volume)
