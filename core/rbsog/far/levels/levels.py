"""The narrow Gaussians of one rank, from the charges on its patch to their field there.

1. The patches are added up on the bricks.
2. The window takes each brick's charges to the coarser levels.
3. Each level is convolved. Along z, y and x in turn, the ranks of a row fill each other's halos.
4. The window brings each level's field back to the brick.
5. The patches get the field from the bricks.

That is five rounds of messages to a few neighbours, however many levels and ranks there are.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import Assembly
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Bricks, Span, divide_grid, overlaps
from rbsog.far.levels.halos import Round, in_step
from rbsog.far.levels.hierarchy import narrow_levels
from rbsog.far.levels.level import Axis, Level
from rbsog.far.levels.rectangular import RectangularLevel
from rbsog.far.levels.stencil import stencil_for
from rbsog.far.levels.tilted import TiltedLevel
from rbsog.far.levels.transfer import NO_BLOCKS, blocks_of, erasing, transfer
from rbsog.far.mesh.matrices import AxisMatrix, in_turn
from rbsog.far.mesh.window import Shape, points_for, width_for
from rbsog.geometry.frame import Frame
from rbsog.runtime.communicator import Communicator, Exchange
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Stage, parallel, side_by_side
from rbsog.state import word_of


class Levels:
    """Sums the first `count` Gaussians on ever coarser grids, starting from the finest `grid`.

    The grids and stencils are chosen for the frame's cell, and hold for cells close to it.
    """

    collecting: Exchange  # of the charges, from the patches to the bricks

    def __init__(
        self,
        gaussians: Gaussians,
        count: int,
        grid: Shape,
        frame: Frame,
        tolerance: float,
        dtype: DTypeLike,
        comm: Communicator,
    ) -> None:
        self._grid, self._dtype, self._comm, self._state = grid, dtype, comm, frame.state
        width = width_for(tolerance)
        sizes = np.transpose([frame.cell.lengths, frame.cell.heights]).tolist()
        self._hierarchy: list[tuple[Gaussians, list[Axis]]] = []
        for own in narrow_levels(gaussians, count, tolerance):
            axes = []
            for most, (length, height) in zip(grid, sizes, strict=True):
                needed = points_for(own.reach * length / math.pi)
                points, finest = (min(most, needed), most) if self._hierarchy else (most, 0)
                stencil = stencil_for(own, height, points, finest, width, tolerance)
                axes.append(Axis(points, finest, width, stencil))
            self._hierarchy.append((own, axes))
        self.zero_mode = sum(own.integral for own, _ in self._hierarchy)
        self.most_tilt = tolerance / 30 if frame.cell.tilt <= tolerance / 30 else math.inf
        self._bricks: Bricks | None = None

    def connect(self, origin: Array, extent: Array, box: Array) -> None:
        """Set up the messages between the bricks and this rank's patch. It is collective.

        The patch lies in `box`. Its `origin` and `extent` (3,) are in points of the finest grid.
        """
        comm, grid, patch = self._comm, self._grid, np.array([origin, extent])
        patches = comm.gather(patch)
        if self._bricks is None:
            self._bricks = divide_grid(grid, patches[:, 0], patches[:, 1])
            self._build(self._bricks)
        bricks, corners, _, shapes = overlaps(patch[None], self._boxes, grid)
        self._of_patch = blocks_of(box, self._bricks.ranks.ravel()[bricks], corners, shapes)
        self._in_brick = overlaps(patches, _box_of(self._brick)[None], grid)
        brick = [level.charges for level in self._levels[:1]]
        start, wait = transfer(comm, self._of_patch, self._of_brick(brick), self._dtype)
        self.collecting = Exchange([*map(erasing, brick), *start], wait)

    def convolving(self, assembly: Assembly, short_range: bool) -> list[Stage]:
        """The stages from the bricks' charges to the totals. They come before any `field`."""
        totalling = []
        for level in self._levels:
            stages, totals = level.totalling(assembly.threads)
            assembly.add_totals(totals, short_range)
            totalling.append(stages)
        return [*self._convolving, *side_by_side(*totalling)]

    def field(self, which: int) -> tuple[list[Stage], Exchange]:
        """The stages that sum one field of `far.strain` on the bricks, and its way back.

        The second result is the exchange that adds the field to the patches' boxes.
        """
        if which not in self._fields:
            self._fields[which] = self._summing(which)
        stages, brick = self._fields[which]
        return stages, transfer(self._comm, self._of_brick(brick), self._of_patch, self._dtype)

    def _of_brick(self, boxes: list[Array]) -> Array:
        """The blocks of the brick's box that lie in each patch. Without a brick, there are none."""
        ranks, _, corners, shapes = self._in_brick
        return blocks_of(boxes[0], ranks, corners, shapes) if boxes else NO_BLOCKS

    def _build(self, bricks: Bricks) -> None:
        """Make this rank's levels, and the stages that do not depend on where the atoms are."""
        self._boxes, self._brick = bricks.boxes(), [Span(0, 0)] * 3
        self._levels: list[Level] = []
        self._prolongations: list[list[AxisMatrix]] = []
        self._fields: dict[int, tuple[list[Stage], list[Array]]] = {}
        if (place := bricks.place_of(self._comm.rank)) is not None:
            self._brick = [spans[layer] for spans, layer in zip(bricks.spans, place, strict=True)]
            kind = TiltedLevel if self.most_tilt == math.inf else RectangularLevel
            self._levels = [
                kind(*each, bricks, place, self._dtype, self._state) for each in self._hierarchy
            ]
        self._convolving = self._restricting() + self._in_step([x.rounds for x in self._levels])

    def _restricting(self) -> list[Stage]:
        """The stages that take the brick's charges to the coarser levels."""
        levels, dtype, restrictions = self._levels, self._dtype, []
        for level in levels[1:]:
            matrices = list(map(Axis.restriction, level.axes, self._brick))
            down = [AxisMatrix(matrix, n, dtype) for n, matrix in enumerate(matrices)]
            self._prolongations.append([AxisMatrix(matrices[n].T, n, dtype) for n in (2, 1, 0)])
            restrictions.append(map(parallel, in_turn(down, levels[0].charges, level.charges)[0]))
        return side_by_side(*restrictions)

    def _summing(self, which: int) -> tuple[list[Stage], list[Array]]:
        """The stages that compute a field on each level, and add them all to the finest level's.

        The second result holds the finest box, if this rank has a brick.
        """
        fields = [level.field(which) for level in self._levels]
        boxes = [box for _, box in fields]
        prolongations = [
            map(parallel, in_turn(up, box, boxes[0], add=True)[0])
            for up, box in zip(self._prolongations, boxes[1:], strict=True)
        ]
        stages = self._in_step([rounds for rounds, _ in fields]) + side_by_side(*prolongations)
        return stages, boxes[:1]

    def _in_step(self, levels: list[list[Round]]) -> list[Stage]:
        return in_step(levels, self._comm, word_of(self._state, "wants_totals"), self._dtype)


def _box_of(spans: list[Span]) -> Array:
    """The corner and the extent (2, 3) of a box with these spans."""
    return np.transpose(spans)
