"""The part of the grid that one process's atoms touch."""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.mesh.blocks import fold, unfold
from rbsog.far.mesh.stencil import (
    BLOCK,
    STRIP,
    Placement,
    Stencils,
    gather,
    locate,
    sort_atoms,
    spread,
)
from rbsog.far.mesh.window import Shape, make_window
from rbsog.geometry.boxes import box_around
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import in_parallel, in_shares, share, threads_to_stream

_MARGIN = 1.75  # angstrom that atoms may move before a patch around them is outgrown


class Patch:
    """It spans the cell or, if `snug`, just the atoms of the frame that it is made for."""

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
            first, last = np.floor((box + np.outer([-1, 1], _MARGIN / frame.cell.heights)) * points)
            self._wraps = last - first >= points
            low, high = np.where(self._wraps, low, first), np.where(self._wraps, high, last + 1)
        self._bounds = low, high
        self._scaled_for: Cell | None = None
        self.origin = low.astype(int)
        self.size = (high - low).astype(int) + width - 1
        # A row's spare lanes have no weight, but they are read and written.
        spare = self._window.coefficients.shape[1] - width
        self.shape = int(self.size[0]), int(self.size[1]), int(self.size[2]) + spare
        self._placement = Placement(*(tuple(map(float, x)) for x in (grid, low, self._wraps)))

        strips = self.shape[1] // STRIP + 1
        atoms, threads, lanes = (
            len(frame.charges),
            frame.threads,
            self._window.coefficients.shape[1],
        )
        order, counts = (
            workspace.array("order", np.int32, atoms),
            np.zeros(self.shape[0] * strips + 1, np.int32),
        )
        sort_atoms(frame.fractional, self._placement, strips, counts, order)
        each = (
            workspace.array("corners", np.int64, atoms),
            workspace.array("offsets", dtype, atoms, 4),
            order,
        )
        weights = workspace.array("weights", dtype, threads, BLOCK, 3, 2, lanes)
        found = workspace.array("found", dtype, threads, BLOCK, 4)
        self._stencils = [
            Stencils._make(
                [*(array[slice(*share(atoms, n, threads))] for array in each), weights[n], found[n]]
            )
            for n in range(threads)
        ]
        self._charged = workspace.array("charged", dtype, threads, *self.shape)
        self._touched = workspace.array("touched", bool, threads, self.shape[0] + 64)
        self._field = workspace.array("field", dtype, *self.shape)

    def holds(self, fractional: Array) -> bool:
        if self._wraps.all():
            return True
        (least, most), (low, high) = box_around(fractional) * self.grid, self._bounds
        return bool((self._wraps | ((least >= low) & (most < high))).all())

    def spread(self, frame: Frame) -> None:
        """Each thread spreads a slab of the atoms, onto those planes of its own that it needs."""

        def task(thread: int) -> None:
            locate(
                frame.fractional, frame.charges, self._placement, self.shape, self._stencils[thread]
            )
            spread(
                self._stencils[thread], self._window, self._touched[thread], self._charged[thread]
            )

        in_parallel(task, frame.threads)

    def fold_into(self, box: Array) -> Array:
        """Overwrite a periodic box with the charges that were spread, from its first point on."""
        patches, touched = self._charged, self._touched
        threads = threads_to_stream(len(patches), box.size)
        in_shares(lambda a, b: fold(patches, touched, a, b, box), len(box), threads)
        return box

    def cut_from(self, box: Array) -> Array:
        """The values of a periodic box on this patch."""
        patch, threads = self._field, threads_to_stream(len(self._charged), box.size)
        in_shares(lambda a, b: unfold(box, a, b, patch), len(patch), threads)
        return patch

    def gather(self, frame: Frame, field: Array, forces: Array | None) -> Array:
        """Add the forces of a field on this patch or, without `forces`, return it at the atoms."""
        values = np.empty(len(frame.charges) if forces is None else 0)
        outputs = values, np.empty((0, 3)) if forces is None else forces
        if self._scaled_for is not frame.cell:
            self._to_cartesian = np.ascontiguousarray((frame.cell.inverse * self.grid).T)
            self._scaled_for = frame.cell

        def task(thread: int) -> None:
            gather(self._stencils[thread], self._window, field, self._to_cartesian, *outputs)

        in_parallel(task, frame.threads)
        return values
