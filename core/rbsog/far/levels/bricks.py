"""Dividing the finest grid into equal bricks, in rows, whatever the division of the atoms is.

Each rank gets the brick that is about where its patch is. With a host's regular division little
moves between the two. With any other, at most a patch does, so the cost never grows with the job.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rbsog.runtime.memory import Array

_IMAGES = np.indices((2, 2, 2)).reshape(3, -1).T
_THINNEST = 4  # points. Ranks that would make thinner bricks get none.
_HALO = 10  # points that a stencil adds to a brick, about


class Span(NamedTuple):
    """A run of consecutive points on a periodic axis, no longer than the axis."""

    start: int
    length: int


class Overlaps(NamedTuple):
    """The blocks that boxes have in common. The last three fields are arrays (blocks, 3)."""

    pairs: Array  # of boxes, by their place in the stack
    in_source: Array  # the blocks' corners
    in_target: Array
    shapes: Array


class Bricks(NamedTuple):
    """The division of the finest grid into bricks, and the rank that has each."""

    spans: list[list[Span]]  # along each axis, of each layer of bricks
    ranks: Array  # (layers along x, y, z): who has each brick

    def boxes(self) -> Array:
        """Each brick's corner and extent (bricks, 2, 3), in the order of ``ranks.ravel()``."""
        layers = np.indices(self.ranks.shape).reshape(3, -1)
        return np.stack([np.array(spans)[layers[n]] for n, spans in enumerate(self.spans)], axis=2)

    def place_of(self, rank: int) -> tuple[int, ...] | None:
        """The index of a rank's brick along x, y and z, or None if it has no brick."""
        places = np.argwhere(self.ranks == rank).tolist()
        return tuple(places[0]) if places else None

    def row_of(self, place: tuple[int, ...], axis: int) -> Array:
        """The ranks whose bricks are in line with this one along an axis, in order."""
        return np.moveaxis(self.ranks, axis, 2)[place[:axis] + place[axis + 1 :]]


def divide_grid(grid: tuple[int, ...], origins: Array, extents: Array) -> Bricks:
    """Divide the grid into bricks, and give each to a rank whose patch is near it.

    `origins` and `extents` (ranks, 3) are the patches, in grid points. A rank without atoms has an
    extent of zero.
    """
    filled = extents.all(axis=1)
    shape = _best_shape(
        grid, len(extents), extents[filled].mean(axis=0) if filled.any() else np.zeros(3)
    )
    middles, spans = origins + extents / 2, []
    for axis, (points, layers) in enumerate(zip(grid, shape, strict=True)):
        # Shift the layers so that their middles meet those of the patches, on average.
        phase = np.angle(np.exp(2j * np.pi * middles[filled, axis] * layers / points).sum())
        start = round((phase / (2 * np.pi) - 0.5) * points / layers) * (layers > 1)
        edges = [start + points * layer // layers for layer in range(layers + 1)]
        spans.append([Span(low, high - low) for low, high in itertools.pairwise(edges)])
        middles[:, axis] = (middles[:, axis] - start) % points
    ranks = np.argsort(~filled, kind="stable")[: math.prod(shape)]
    for axis in range(3):
        rows = ranks.reshape(math.prod(shape[:axis]), -1)
        ranks = np.take_along_axis(rows, middles[rows, axis].argsort(axis=1, kind="stable"), 1)
    return Bricks(spans, ranks.reshape(shape))


def overlaps(sources: Array, targets: Array, grid: tuple[int, ...]) -> Overlaps:
    """Find the blocks in which boxes of a periodic grid overlap.

    A box is its corner and its extent, (2, 3). One of `sources` and `targets` may be a stack of
    many, and the other is a stack of one.
    """
    sources, targets = np.broadcast_arrays(sources, targets)
    ahead = (sources[:, 0] - targets[:, 0]) % grid
    near = np.flatnonzero(((ahead < targets[:, 1]) | (ahead + sources[:, 1] > grid)).all(axis=1))
    starts = ahead[near, None] - _IMAGES * grid  # of the source's images, from the target's corner
    low = np.maximum(starts, 0)
    shapes = np.minimum(targets[near, None, 1], starts + sources[near, None, 1]) - low
    found = np.nonzero((shapes > 0).all(axis=2))
    return Overlaps(near[found[0]], (low - starts)[found], low[found], shapes[found])


def _best_shape(grid: tuple[int, ...], ranks: int, patch: Array) -> tuple[int, int, int]:
    """The numbers of layers for which a rank has the least to convolve and to send."""
    most, extents = [max(1, points // _THINNEST) for points in grid], patch.tolist()

    def cost(shape: tuple[int, int, int]) -> float:
        edges = [points / layers for points, layers in zip(grid, shape, strict=True)]
        box = math.prod(min(points, edge + _HALO) for points, edge in zip(grid, edges, strict=True))
        return round(box - 2 * math.prod(map(min, edges, extents)), 6)

    shapes = (
        (a, b, min(most[2], ranks // (a * b)))
        for a in range(1, min(most[0], ranks) + 1)
        for b in range(1, min(most[1], ranks // a) + 1)
    )
    return min(shapes, key=cost)
