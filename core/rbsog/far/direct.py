"""The direct sum: structure factors from the atoms, and the field back, in O(atoms x families)."""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.modes import Selection
from rbsog.far.modesum import Waves
from rbsog.far.waves import ABREAST, TILE, sum_field, sum_products
from rbsog.geometry.frame import Frame
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, Stage, parallel, serial, task
from rbsog.runtime.triples import times
from rbsog.state import State

_AT_ONCE = 512  # atoms whose field is found before it is turned into rows


class DirectWaves(Waves):
    """Sums structure factors and fields atom by atom, with no grid.

    Any selection must come from these `families` (n, 3).
    """

    def __init__(self, families: Array, dtype: DTypeLike) -> None:
        self._harmonics = int(families.max(axis=0, initial=0).sum()) + 3
        self._dtype, self._workspace = dtype, Workspace()

    def place(self, frame: Frame, room: int) -> None:
        def scratch(name: str, *shape: int) -> Array:
            return self._workspace.array(name, self._dtype, frame.threads, *shape)

        self._frame, atoms, width = frame, len(frame.charges), lane_count(self._dtype)
        self.rows = self._workspace.array("rows", self._dtype, atoms, 4)
        self.slots = np.arange(atoms, dtype=np.int32)
        self._sums = self._workspace.array("sums", float, frame.threads, room, 8)
        self._for_products = (
            scratch("staged", 4, TILE * width),
            scratch("table", self._harmonics, TILE, 2, width),
            scratch("planar", TILE, 4, width),
        )
        self._for_field = (
            scratch("staged for the field", 3, ABREAST * width),
            scratch("table for the field", self._harmonics, 4, ABREAST * width),
            scratch("field", 4, _AT_ONCE),
            scratch("amplitudes", room, 8),
        )

    def summing(self, selection: Selection, products: Array) -> list[Stage]:
        atoms = self._frame.fractional, self._frame.charges
        return [
            parallel(_sum_products(*atoms, selection, self._for_products, self._sums)),
            serial(_add_chunks(self._sums, selection.products, products)),
        ]

    def field(self, selection: Selection, amplitudes: Array, which: int) -> list[Stage]:
        atoms = self._frame.state, self._frame.fractional, self._frame.charges
        return [parallel(_sum_field(*atoms, selection, amplitudes, self._for_field, self.rows))]


@task
def _sum_products(
    chunk: Chunk,
    fractional: Array,
    charges: Array,
    selection: Selection,
    scratch: tuple[Array, Array, Array],
    sums: Array,
) -> None:
    """Write the chunk's `sums` (chunks, families, 8), over its atoms."""
    (first, last), n = chunk.of(len(charges)), chunk.number
    own = (scratch[0][n], scratch[1][n], scratch[2][n])
    families = selection.families[: selection.products[0] // 8]
    for at in range(selection.products[0]):
        sums[n, 0, at] = 0
    atoms = fractional[first:last], charges[first:last]
    sum_products(*atoms, families, selection.offsets, *own, sums[n])


@task
def _add_chunks(chunk: Chunk, sums: Array, count: Array, products: Array) -> None:
    for at in range(count[0]):
        products[0, at] = sums[0, 0, at]
        for other in range(1, len(sums)):
            products[0, at] += sums[other, 0, at]


@task
def _sum_field(
    chunk: Chunk,
    state: State,
    fractional: Array,
    charges: Array,
    selection: Selection,
    amplitudes: Array,
    scratch: tuple[Array, Array, Array, Array],
    rows: Array,
) -> None:
    """Write the rows of the chunk's atoms: the field's force, and its value."""
    (first, last), n = chunk.of(len(charges)), chunk.number
    staged, table, field, rounded = scratch[0][n], scratch[1][n], scratch[2][n], scratch[3][n]
    for at in range(selection.products[0]):
        rounded[0, at] = amplitudes[0, at]
    modes = selection.families, selection.columns[: selection.edges[0]], rounded, selection.offsets
    for start in range(first, last, _AT_ONCE):
        some = fractional[start : min(last, start + _AT_ONCE)]
        sum_field(some, *modes, staged, table, field)
        for k in range(len(some)):
            atom = np.uint64(start + k)
            gradient = times((field[0, k], field[1, k], field[2, k]), state.reciprocal)
            for d in range(3):
                rows[atom, d] = -charges[atom] * gradient[d]
            rows[atom, 3] = field[3, k]
