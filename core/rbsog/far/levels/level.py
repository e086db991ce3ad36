"""One rank's part of one level: the points that it answers for, and the halo around them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Bricks, Span
from rbsog.far.levels.halos import Margins, Round, embedding, find_margins
from rbsog.far.levels.stencil import Stencil
from rbsog.far.mesh.matrices import new_box
from rbsog.far.mesh.window import window_weights
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job, Stage


class Axis(NamedTuple):
    """One axis of a level's grid, with its window and its stencil."""

    points: int
    finest: int  # the points of the grid from which the window brings the charges; 0 on that grid
    width: int  # of the window
    stencil: Stencil

    def own(self, brick: Span) -> Span:
        """The points of this level that the charges on a brick's span of the finest grid reach."""
        if not self.finest:
            return brick
        ratio, last = self.points / self.finest, brick.start + brick.length - 1
        start = math.floor(brick.start * ratio - self.width / 2) + 1
        return Span(start, min(self.points, math.ceil(last * ratio + self.width / 2) - start))

    def with_halo(self, own: Span) -> Span:
        """The span `own`, widened by the stencil's radius but to no more than the whole axis."""
        length = min(self.points, own.length + 2 * self.stencil.radius)
        return Span(own.start - (length - own.length) // 2, length)

    def restriction(self, brick: Span) -> Array:
        """The matrix (own points, brick's points) that takes a brick's charges to this level."""
        own = self.own(brick)
        places = (brick.start + np.arange(brick.length)) * self.points / self.finest
        reached = np.floor(places - self.width / 2).astype(int) + 1 + np.arange(self.width)[:, None]
        weights = window_weights(self.width, reached - places)
        matrix = np.zeros((self.points, brick.length))
        np.add.at(matrix, ((reached - own.start) % self.points, np.arange(brick.length)), weights)
        return matrix[: own.length]


class Level:
    """One rank's part of one level, for the brick at this `place`. Subclasses convolve its charges.

    `charges` has those of this rank's brick alone, on its `own` points. The convolution reads those
    of all ranks, on the wider spans `around`. A field has the shape of `charges`.
    """

    rounds: list[Round]  # what follows the `charges`, and comes before the totals and any field

    def __init__(
        self,
        gaussians: Gaussians,
        axes: list[Axis],
        bricks: Bricks,
        place: tuple[int, ...],
        dtype: DTypeLike,
    ) -> None:
        self.gaussians, self.axes, self.dtype = gaussians, axes, dtype
        self.own: list[Span] = []
        self.around: list[Span] = []
        self.margins: list[Margins] = []
        for n, (axis, spans, layer) in enumerate(zip(axes, bricks.spans, place, strict=True)):
            own = [axis.own(span) for span in spans]
            around = [axis.with_halo(span) for span in own]
            self.own.append(own[layer])
            self.around.append(around[layer])
            self.margins.append(
                find_margins(n, axis.points, bricks.row_of(place, n), own, around, layer)
            )
        self.charges = new_box(tuple(span.length for span in self.own), dtype)

    def totalling(self, threads: int) -> tuple[list[Stage], Array]:
        """The stages that find this rank's share of the totals, and their array (chunks, 8)."""
        raise NotImplementedError

    def field(self, which: int) -> tuple[list[Round], Array]:
        """The rounds that write a field of `far.strain`, and its box."""
        raise NotImplementedError

    def _widening(self, box: Array, *axes: int) -> tuple[Job, Array]:
        """The job that copies a box of the own points into zeros that span the halo on these axes.

        The second result is that wider box.
        """
        spans = [(self.around if n in axes else self.own)[n] for n in range(3)]
        wider = new_box(tuple(span.length for span in spans), self.dtype)
        corner = [own.start - span.start for own, span in zip(self.own, spans, strict=True)]
        return embedding(box, self.own[2].length, corner, wider), wider
