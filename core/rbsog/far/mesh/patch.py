"""The part of the grid that one process's atoms touch."""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.mesh.blocks import Slabs, fold, unfold
from rbsog.far.mesh.stencil import (
    BLOCK,
    STRIP,
    Placement,
    Stencils,
    find_strips,
    gather,
    locate,
    sort_atoms,
    spread,
)
from rbsog.far.mesh.window import Shape, make_window
from rbsog.geometry.boxes import box_around
from rbsog.geometry.frame import Frame
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Job, run

_MARGIN = 0.53  # skins that atoms may move before a patch around them is outgrown
_PLANES = 2  # that they may cross before they are sorted among the chunks again


class Patch:
    """A rank's part of the grid, with the jobs that spread its charges and gather their forces.

    It spans the cell or, if `snug`, just the frame's atoms and a margin. Its jobs run in this
    order: `spreading`, `folding`, `unfolding` and `gathering`. The last writes `rows` (atoms, 4),
    in which ``rows[slots[n]]`` is atom n's force and potential.
    """

    def __init__(
        self,
        frame: Frame,
        grid: Shape,
        width: int,
        dtype: DTypeLike,
        workspace: Workspace,
        snug: bool = False,
    ) -> None:
        self.grid, self.width, self.dtype = grid, width, dtype
        self._window, points = make_window(width, np.dtype(dtype)), np.array(grid)
        low, high = np.zeros(3), points + 1.0  # rounding may put an atom on the far face
        self._wraps = np.ones(3, bool)
        if snug:
            box = box_around(frame.fractional) if len(frame.charges) else np.zeros((2, 3))
            margins = _MARGIN * frame.skin / frame.cell.heights
            first, last = np.floor((box + np.outer([-1, 1], margins)) * points)
            self._wraps = last - first + width >= points
            low, high = np.where(self._wraps, low, first), np.where(self._wraps, high, last + 1)
        size = (high - low).astype(int) + width - 1
        self.origin, self.extent = low.astype(int), np.minimum(size, points)  # of its folded box
        # A row's spare lanes have no weight, but they are read and written.
        spare = self._window.coefficients.shape[1] - width
        self.shape = int(size[0]), int(size[1]), int(size[2]) + spare
        self._placement = Placement(*(tuple(map(float, x)) for x in (grid, low, self._wraps)))
        self._workspace, atoms = workspace, len(frame.charges)
        self.slots = workspace.array("slots", np.int32, atoms)
        self.rows = workspace.array("rows", dtype, atoms, 4)
        self._stencils = Stencils(
            workspace.array("corners", np.int64, atoms),
            workspace.array("offsets", dtype, atoms, 4),
            workspace.array("order", np.int32, atoms),
            workspace.array("weights", dtype, frame.threads, BLOCK, 3, 2, width + spare),
        )
        self._sort(frame)
        window, stencils, slabs = self._window, self._stencils, self._slabs
        grid_of = self._placement, window, slabs, stencils
        self.spreading = [
            locate(frame.fractional, frame.charges, *grid_of, frame.state),
            spread(stencils, window, slabs),
        ]
        self.gathering = gather(
            stencils, window, slabs.sheets, self._placement, frame.state, self.rows
        )

    def folding(self, box: Array, period: int) -> Job:
        """The job that writes the spread charges to a box, which has this `period` along z."""
        return fold(self._slabs, period, box)

    def unfolding(self, box: Array, period: int) -> Job:
        """The job that copies the field from such a box to the patch, for `gathering` to read."""
        return unfold(box, period, self._slabs)

    def _sort(self, frame: Frame) -> None:
        """Divide the atoms into slabs, and give each the sheets that it needs."""
        stencils, chunks, atoms = self._stencils, frame.threads, len(frame.charges)
        strips, keys = self.shape[1] // STRIP + 1, self._workspace.array("keys", np.int32, atoms)
        run([find_strips(frame.fractional, self._placement, strips, keys)], chunks)
        sort_atoms(keys, np.zeros(self.shape[0] * strips + 1, np.int32), stencils.atoms, self.slots)

        ends = np.arange(chunks + 1) * atoms // chunks
        reached = keys[stencils.atoms[[ends[:-1], ends[1:] - 1]]] // strips if atoms else [[0], [0]]
        (first, last) = np.add(reached, [[-_PLANES], [_PLANES]])
        width = self.width
        points = self.grid[0]
        if self._wraps[0]:
            last = np.minimum(last, first + points - 1)
        else:
            first, last = np.maximum(first, 0), np.minimum(last, self.shape[0] - width)
        counts = last - first + width
        edges = np.append(0, np.cumsum(counts))
        planes = np.arange(edges[-1]) + np.repeat(first - edges[:-1], counts)
        self._slabs = Slabs(
            self._workspace.array("sheets", self.dtype, len(planes), *self.shape[1:]),
            planes % points if self._wraps[0] else planes,
            np.zeros(len(planes), bool),
            edges,
        )
