"""A level's halos: the planes of a box that a rank swaps with the others of its row.

A row is the ranks whose bricks lie in line along one axis. They have the same points along the
other two, so a halo is filled along one axis at a time.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.levels.bricks import Span, overlaps
from rbsog.far.levels.transfer import NO_BLOCKS, blocks_of, transfer
from rbsog.far.mesh.blocks import copy_run, erase
from rbsog.runtime.communicator import Communicator, Exchange
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, Stage, serial, side_by_side, task


class Margins(NamedTuple):
    """The planes across one `axis` that a rank sends to its row, and those that it receives.

    Each table (runs, 3) has the other rank, the first plane, counted from the start of this rank's
    halo, and the number of planes.
    """

    axis: int
    sent: Array
    received: Array


class HaloBox(NamedTuple):
    """A `box` that spans the halo along the margins' axis. Its lines have this `length`, unpadded.

    At first it has this rank's part on its own points, and zeros around. Filling it adds the parts
    of the others in the row.
    """

    box: Array
    length: int
    margins: Margins
    for_totals: bool = False  # whether only a step with an energy and a virial needs it

    def blocks(self, runs: Array) -> Array:
        """The table of blocks for one side of the margins."""
        corners, shapes = np.zeros((2, len(runs), 3), int)
        shapes[:] = *self.box.shape[:2], self.length
        ranks, corners[:, self.margins.axis], shapes[:, self.margins.axis] = runs.T
        return blocks_of(self.box, ranks, corners, shapes)


class Round(NamedTuple):
    """Some of a level's stages, and the halos that are filled after them."""

    stages: list[Stage]
    halos: Sequence[HaloBox] = ()


def find_margins(
    axis: int, points: int, ranks: Array, own: list[Span], around: list[Span], place: int
) -> Margins:
    """The margins of the rank at this `place` in a row of `ranks`, on an axis of so many `points`.

    Each rank of the row has its `own` span, and the span `around` that.
    """
    others, grid = np.arange(len(ranks)) != place, (points, 1, 1)
    inner, outer = (
        np.array([[[start, 0, 0], [length, 1, 1]] for start, length in spans])
        for spans in (own, around)
    )
    sent = overlaps(inner[[place]], outer[others], grid)
    received = overlaps(inner[others], outer[[place]], grid)
    first = own[place].start - around[place].start + sent.in_source[:, 0]
    return Margins(
        axis,
        np.column_stack([ranks[others][sent.pairs], first, sent.shapes[:, 0]]),
        np.column_stack(
            [ranks[others][received.pairs], received.in_target[:, 0], received.shapes[:, 0]]
        ),
    )


def in_step(
    levels: Iterable[list[Round]], comm: Communicator, wants_totals: Array, dtype: DTypeLike
) -> list[Stage]:
    """The stages of several levels' rounds, in which all levels share each message."""

    def filling(halos: list[HaloBox]) -> Exchange:
        sent = np.vstack([NO_BLOCKS, *(halo.blocks(halo.margins.sent) for halo in halos)])
        received = np.vstack([NO_BLOCKS, *(halo.blocks(halo.margins.received) for halo in halos)])
        return transfer(comm, sent, received, dtype) if len(sent) else Exchange([], [])

    stages = []
    for rounds in zip(*levels, strict=True):
        halos = [halo for each in rounds for halo in each.halos]
        start, wait = filling([halo for halo in halos if not halo.for_totals])
        more = filling([halo for halo in halos if halo.for_totals])
        for job in (*more.start, *more.wait):
            job.when(wants_totals)
        stages += side_by_side(*(each.stages for each in rounds))
        stages.append(serial(*start, *more.start, *wait, *more.wait))
    return stages


def embedding(source: Array, length: int, corner: list[int], target: Array) -> Job:
    """The job that overwrites `target` with zeros and, from a `corner` on, with a smaller box.

    The lines of that `source` have this `length`, unpadded.
    """
    x, y, z = corner
    if z == 0 and source.shape[2] == target.shape[2]:  # then a plane's lines make one run
        source, length = source.reshape(len(source), 1, -1), source[0].size
    return _embed(source, length, x, y * target.shape[2] + z, target)


@task
def _embed(
    chunk: Chunk, source: Array, length: int, plane: int, offset: int, target: Array
) -> None:
    """The source starts in this `plane` of the target, and so many numbers into each plane."""
    (_, lines, stride), (_, ny, nz) = source.shape, target.shape
    for x in range(*chunk.of(len(target))):
        erase(target, x, x + 1)
        if plane <= x < plane + len(source):
            start, at = (x - plane) * lines * stride, x * ny * nz + offset
            for line in range(lines):
                copy_run(source, start + line * stride, target, at + line * nz, length)
