"""The narrow Gaussians of one rank, from the charges on its patch to their field there.

1. The patches are added up on the bricks.
2. The window takes each brick's charges to the coarser levels.
3. Along z, y and x in turn, the ranks of a row add their planes to each other's halos.
4. Each level is convolved, and the window brings its field back to the brick.
5. The patches get the field from the bricks.

That is five rounds of messages to a few neighbours, however many levels and ranks there are.
"""

import itertools
import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import Assembly
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Bricks, Span, divide_grid, overlaps
from rbsog.far.levels.hierarchy import narrow_levels
from rbsog.far.levels.level import Axis, Level
from rbsog.far.levels.rectangular import RectangularLevel
from rbsog.far.levels.stencil import stencil_for
from rbsog.far.levels.tilted import TiltedLevel
from rbsog.far.levels.transfer import Block, adding, erasing, transfer
from rbsog.far.mesh.matrices import AxisMatrix, in_turn
from rbsog.far.mesh.window import Shape, points_for, width_for
from rbsog.far.strain import POTENTIAL
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Stage, parallel, serial, side_by_side
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Exchange, Team

Piece = tuple[int, tuple[slice, ...]]  # another rank, and a block of one of ours


class Levels:
    """The first `count` Gaussians, above this finest `grid`, for cells like that of the frame."""

    collecting: Exchange  # of the charges, from the patches to the bricks

    def __init__(
        self,
        gaussians: Gaussians,
        count: int,
        grid: Shape,
        frame: Frame,
        tolerance: float,
        dtype: DTypeLike,
        team: Team,
    ) -> None:
        self._grid, self._dtype, self._team, self._state = grid, dtype, team, frame.state
        self._threads, width = frame.threads, width_for(tolerance)
        self._hierarchy: list[tuple[Gaussians, list[Axis]]] = []
        for coarseness, own in narrow_levels(gaussians, count, tolerance):
            axes = []
            for most, height in zip(grid, frame.cell.heights.tolist(), strict=True):
                points, finest = (
                    (min(most, points_for(most / coarseness)), most)
                    if self._hierarchy
                    else (most, 0)
                )
                stencil = stencil_for(own, height, points, finest, width, tolerance)
                axes.append(Axis(points, finest, width, stencil))
            self._hierarchy.append((own, axes))
        self.zero_mode = sum(own.integral for own, _ in self._hierarchy)
        self.most_tilt = tolerance / 30 if frame.cell.tilt <= tolerance / 30 else math.inf
        self._bricks: Bricks | None = None

    def connect(self, origin: Array, extent: Array, box: Array) -> None:
        """Serve the patch in this box, which starts at the grid's point `origin`. It is collective."""
        origins, extents = self._team.gather(np.array([origin, extent])).swapaxes(0, 1)
        if self._bricks is None:
            self._bricks = divide_grid(self._grid, origins, extents)
            self._build(self._bricks)
        self._box, self._of_patch = (
            box,
            self._patch_pieces(self._bricks, origin.tolist(), extent.tolist()),
        )
        self._of_brick = self._brick_pieces(origins, extents) if self._levels else []
        brick = [level.charges for level in self._levels[:1]]
        blocks = _blocks(self._of_patch, [box]), _blocks(self._of_brick, brick)
        start, wait = transfer(self._team, *blocks, self._dtype)
        self.collecting = Exchange([erasing(brick, self._dtype), *start], wait)

    def convolving(self, assembly: Assembly, short_range: bool) -> list[Stage]:
        """The stages from the bricks' charges to each level's own potential and totals."""
        convolutions = []
        for level in self._levels:
            stages, totals = level.convolving(self._threads)
            assembly.add_totals(totals, short_range)
            convolutions.append(stages)
        return [*self._filling, *side_by_side(*convolutions)]

    def field(self, which: int) -> tuple[list[Stage], Exchange]:
        """The stages that sum one field of `far.strain` on the bricks, and the jobs that then add it
        to the patches' boxes."""
        if which == POTENTIAL:
            stages, brick = self._potential
        else:
            stages, brick = self._summing([level.strained(which) for level in self._levels])
        blocks = _blocks(self._of_brick, brick), _blocks(self._of_patch, [self._box])
        return stages, transfer(self._team, *blocks, self._dtype)

    def _build(self, bricks: Bricks) -> None:
        """Make this rank's levels, and the stages that do not depend on where the atoms are."""
        self._levels: list[Level] = []
        self._filling: list[Stage] = []
        self._prolongations: list[list[AxisMatrix]] = []
        if (place := bricks.place_of(self._team.rank)) is not None:
            self._brick = brick = [
                spans[layer] for spans, layer in zip(bricks.spans, place, strict=True)
            ]
            kind = TiltedLevel if self.most_tilt == math.inf else RectangularLevel
            self._levels = [
                kind(*each, brick, self._dtype, self._state) for each in self._hierarchy
            ]
            self._filling = [*self._restricting(brick), *self._exchanging(bricks, place)]
        self._potential = self._summing([([], level.potential) for level in self._levels])

    def _restricting(self, brick: list[Span]) -> list[Stage]:
        """Take the brick's charges to each level, and put them in the middle of an empty halo."""
        levels, dtype, restrictions = self._levels, self._dtype, []
        for level in levels[1:]:
            matrices = [
                axis.restriction(span) for axis, span in zip(level.axes, brick, strict=True)
            ]
            down = [AxisMatrix(matrix, n, dtype) for n, matrix in enumerate(matrices)]
            self._prolongations.append([AxisMatrix(matrices[n].T, n, dtype) for n in (2, 1, 0)])
            restrictions.append(map(parallel, in_turn(down, levels[0].charges, level.charges)[0]))
        clearing = parallel(erasing([level.halo for level in levels], dtype))
        own = [level.charges[:, :, : level.own[2].length] for level in levels]
        placing = adding(own, [level.halo[level.inside] for level in levels])
        return [*side_by_side(*restrictions, [clearing]), serial(placing)]

    def _exchanging(self, bricks: Bricks, place: tuple[int, ...]) -> list[Stage]:
        """Fill the halos. Each round carries along what the earlier ones have brought."""
        stages = []
        for n in (2, 1, 0):
            sent: list[Block] = []
            received: list[Block] = []
            for level, (layer, span) in itertools.product(self._levels, enumerate(bricks.spans[n])):
                if layer == place[n]:
                    continue
                rank, axis = int(bricks.ranks[(*place[:n], layer, *place[n + 1 :])]), level.axes[n]
                filled = level.halo[level.inside[:n]][:, :, : level.around[2].length].swapaxes(0, n)
                ours, theirs = filled[level.inside[n]], axis.own(span)
                for part, _ in overlaps(level.own[n], axis.with_halo(theirs), axis.points):
                    sent.append((rank, ours[part].swapaxes(0, n)))
                for _, part in overlaps(theirs, level.around[n], axis.points):
                    received.append((rank, filled[part].swapaxes(0, n)))
            if sent or received:
                start, wait = transfer(self._team, sent, received, self._dtype)
                stages.append(serial(*start, *wait))
        return stages

    def _summing(self, fields: list[tuple[list[Stage], Array]]) -> tuple[list[Stage], list[Array]]:
        """Given each level's stages and field, the stages that add them all to the finest one's; and
        that box, if this rank has a brick."""
        boxes = [box for _, box in fields]
        prolongations = [
            map(parallel, in_turn(up, box, boxes[0], add=True)[0])
            for up, box in zip(self._prolongations, boxes[1:], strict=True)
        ]
        return [
            *side_by_side(*(stages for stages, _ in fields)),
            *side_by_side(*prolongations),
        ], boxes[:1]

    def _patch_pieces(self, bricks: Bricks, origin: list[int], extent: list[int]) -> list[Piece]:
        """The blocks of this rank's patch that lie in each brick."""
        along = [
            [
                (layer, part)
                for layer, span in enumerate(spans)
                for part, _ in overlaps(Span(*own), span, points)
            ]
            for spans, points, *own in zip(bricks.spans, self._grid, origin, extent, strict=True)
        ]
        pieces = (zip(*corner, strict=True) for corner in itertools.product(*along))
        return [(int(bricks.ranks[layers]), parts) for layers, parts in pieces]

    def _brick_pieces(self, origins: Array, extents: Array) -> list[Piece]:
        """The blocks of this rank's brick that lie in each patch."""
        starts, lengths = np.transpose(self._brick)
        ahead = (origins - starts) % self._grid
        meeting = ((ahead < lengths) | (ahead + extents > self._grid)).all(axis=1)
        pieces: list[Piece] = []
        for rank in np.flatnonzero(meeting).tolist():
            patch = map(Span, origins[rank].tolist(), extents[rank].tolist())
            along = [
                [part for _, part in found]
                for found in map(overlaps, patch, self._brick, self._grid)
            ]
            pieces += [(rank, parts) for parts in itertools.product(*along)]
        return pieces


def _blocks(pieces: list[Piece], boxes: list[Array]) -> list[Block]:
    """The pieces as views of a box. A rank without a brick has neither."""
    return [(rank, boxes[0][parts]) for rank, parts in pieces]
