"""One rank's part of one level: the points that it answers for, and the halo around them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Span
from rbsog.far.levels.stencil import Stencil
from rbsog.far.mesh.matrices import new_box
from rbsog.far.mesh.window import window_weights
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Stage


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
    """One rank's part of one level: its boxes of charges and potential. Subclasses convolve them.

    `charges` has those of this rank's brick alone, on its `own` points. `halo` has those of all
    ranks, on the wider box `around`. A field, such as `potential`, has the shape of `charges`.
    """

    potential: Array

    def __init__(
        self, gaussians: Gaussians, axes: list[Axis], brick: list[Span], dtype: DTypeLike
    ) -> None:
        self.gaussians, self.axes, self.dtype = gaussians, axes, dtype
        self.own = [axis.own(span) for axis, span in zip(axes, brick, strict=True)]
        self.around = [axis.with_halo(span) for axis, span in zip(axes, self.own, strict=True)]
        self.charges = new_box(tuple(span.length for span in self.own), dtype)
        self.halo = new_box(tuple(span.length for span in self.around), dtype)
        self.inside = tuple(
            slice(own.start - around.start, own.start - around.start + own.length)
            for own, around in zip(self.own, self.around, strict=True)
        )

    def convolving(self, threads: int) -> tuple[list[Stage], Array]:
        """The stages that write the `potential`, and the totals (chunks, 8) that they may fill."""
        raise NotImplementedError

    def strained(self, which: int) -> tuple[list[Stage], Array]:
        """The stages that write a field of `far.strain` after `convolving`, and its box."""
        raise NotImplementedError
