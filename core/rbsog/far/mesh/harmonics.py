"""Structure factors from a rank's patch of the grid, and the field back.

The transform is separable: one pass along x, one along y for each column of families, and a few dot
products for each family. So its cost does not grow with the atoms.
"""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import Assembly
from rbsog.far.levels.levels import Levels
from rbsog.far.mesh.matrices import AxisMatrix, new_box
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape, inverse_power
from rbsog.far.modes import Selection
from rbsog.far.modesum import Waves
from rbsog.far.waves import add_scaled
from rbsog.geometry.frame import Frame
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Chunk, Stage, parallel, serial, task
from rbsog.runtime.vector import add_to, lanes, load, store, sum_each, zeros


class PatchWaves(Waves):
    """Finds structure factors from the charges spread on a rank's patch, and the field back.

    Any selection must come from these `families` (n, 3). Any `levels` add their field on the same
    patch.
    """

    def __init__(
        self,
        families: Array,
        grid: Shape,
        width: int,
        dtype: DTypeLike,
        comm: Communicator,
        levels: Levels | None,
    ) -> None:
        self.grid, self._width, self._dtype, self._comm = grid, width, dtype, comm
        self._highest, self._levels = families.max(axis=0, initial=0).tolist(), levels
        self._workspace = Workspace()
        self._covered: tuple[list[int], list[int], int] | None = None
        if levels:
            self.zero_mode, self.most_tilt = levels.zero_mode, levels.most_tilt

    def place(self, frame: Frame, room: int) -> None:
        assert self.grid is not None
        snug = self._comm.size > 1
        self._patch = patch = Patch(
            frame, self.grid, self._width, self._dtype, self._workspace, snug
        )
        self.rows, self.slots = patch.rows, patch.slots
        covered = patch.origin.tolist(), patch.extent.tolist(), frame.threads
        if covered != self._covered:
            self._covered = covered
            self._cover(*covered)
        if self._levels:
            self._levels.connect(patch.origin, patch.extent * (len(frame.charges) > 0), self._box)

    def summing(self, selection: Selection, products: Array) -> list[Stage]:
        start, wait = self._levels.collecting if self._levels else ([], [])
        return [
            parallel(*self._patch.spreading),
            parallel(self._patch.folding(self._box, self._period)),
            serial(*start),
            parallel(self._along_x),
            parallel(_project(self._planes, self._y, self._z, selection, self._lines, products)),
            serial(*wait),
        ]

    def narrow(self, assembly: Assembly, short_range: bool) -> list[Stage]:
        return self._levels.convolving(assembly, short_range) if self._levels else []

    def field(self, selection: Selection, amplitudes: Array, which: int) -> list[Stage]:
        narrow, (start, wait) = self._levels.field(which) if self._levels else ([], ([], []))
        return [
            *narrow,
            serial(*start),
            parallel(_expand(amplitudes, self._y, self._z, selection, self._lines, self._planes)),
            parallel(self._back_along_x),
            serial(*wait),
            parallel(self._patch.unfolding(self._box, self._period), self._patch.gathering),
        ]

    def _cover(self, origin: list[int], extent: list[int], threads: int) -> None:
        """Tabulate the waves on a patch's points. Its box holds the charges, then the field."""
        assert self.grid is not None
        x, y, z = map(self._waves, self._highest, self.grid, origin, extent)
        self._box = box = new_box(tuple(extent), self._dtype)
        self._period = extent[2] if extent[2] == self.grid[2] else box.shape[2]
        self._y, self._z = y.astype(self._dtype), new_box(z.shape, self._dtype)
        self._z[:, : extent[2]] = z
        forth, back = AxisMatrix(x, 0, self._dtype), AxisMatrix(x.T, 0, self._dtype)
        self._planes = planes = forth.result_of(box)
        self._along_x, self._back_along_x = forth.applying(box, planes), back.applying(planes, box)
        self._lines = new_box((threads, 4, box.shape[2]), self._dtype)

    def _waves(self, highest: int, points: int, origin: int, extent: int) -> Array:
        """The cosine and the sine of each index on the patch's points: (2 (highest + 1), extent).

        They are scaled to undo the window, just as the FFT's factors do.
        """
        indices = np.arange(highest + 1)
        undo = np.sqrt(inverse_power(self._width, points))[indices % points] * (
            2 * indices < points
        )
        angles = 2 * np.pi / points * np.outer(indices, origin + np.arange(extent))
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1) * undo[:, None, None]
        return waves.reshape(-1, extent)


@task
def _project(
    chunk: Chunk,
    planes: Array,
    along_y: Array,
    along_z: Array,
    selection: Selection,
    scratch: Array,
    products: Array,
) -> None:
    """Write the selected families' products from the charges' `planes`, two for each x index."""
    (_, ny, nz) = planes.shape
    lines = scratch[chunk.number]
    edges = selection.columns[: selection.edges[0]]
    nothing = zeros(planes), zeros(planes)
    for column in range(chunk.number, len(edges) - 1, chunk.total):
        a, b = selection.families[edges[column], 0], np.uint64(selection.families[edges[column], 1])
        for z in range(0, nz, lanes(planes)):
            by_cosine = by_sine = nothing
            for y in range(ny):
                at = (2 * a * ny + y) * nz + z
                both = load(planes, at), load(planes, at + ny * nz)
                by_cosine = add_scaled(by_cosine, along_y[b + b, y], both)
                by_sine = add_scaled(by_sine, along_y[b + b + np.uint64(1), y], both)
            for part, line in enumerate((by_cosine[0], by_sine[0], by_cosine[1], by_sine[1])):
                store(lines, part * nz + z, line)
        for n in range(edges[column], edges[column + 1]):
            cc = cs = sc = ss = nothing
            for z in range(0, nz, lanes(planes)):
                at = 2 * selection.families[n, 2] * nz + z
                wave = load(along_z, at), load(along_z, at + nz)
                cc = add_scaled(cc, load(lines, z), wave)
                cs = add_scaled(cs, load(lines, nz + z), wave)
                sc = add_scaled(sc, load(lines, 2 * nz + z), wave)
                ss = add_scaled(ss, load(lines, 3 * nz + z), wave)
            store(products, 8 * n, sum_each(cc + cs + sc + ss))


@task
def _expand(
    chunk: Chunk,
    amplitudes: Array,
    along_y: Array,
    along_z: Array,
    selection: Selection,
    scratch: Array,
    planes: Array,
) -> None:
    """Write the `planes` of a field from its `amplitudes`: the transpose of `_project`.

    The chunks take the indices along x in turns.
    """
    (count, ny, nz) = planes.shape
    lines = scratch[chunk.number]
    edges = selection.columns[: selection.edges[0]]
    width = lanes(planes)
    for a in range(chunk.number, count // 2, chunk.total):
        for at in range(2 * a * ny * nz, 2 * (a + 1) * ny * nz, width):
            store(planes, at, zeros(planes))
    for column in range(len(edges) - 1):
        a, b = selection.families[edges[column], 0], np.uint64(selection.families[edges[column], 1])
        if a % chunk.total != chunk.number:
            continue
        for at in range(0, 4 * nz, width):
            store(lines, at, zeros(lines))
        for n in range(np.uint64(edges[column]), np.uint64(edges[column + 1])):
            for z in range(0, nz, width):
                at = 2 * selection.families[n, 2] * nz + z
                cosine, sine = load(along_z, at), load(along_z, at + nz)
                for part in range(4):
                    line = cosine * amplitudes[n, 2 * part] + sine * amplitudes[n, 2 * part + 1]
                    add_to(lines, part * nz + z, line)
        for z in range(0, nz, width):
            cc, cs = load(lines, z), load(lines, nz + z)
            sc, ss = load(lines, 2 * nz + z), load(lines, 3 * nz + z)
            for y in range(ny):
                at = (2 * a * ny + y) * nz + z
                cosine = along_y[b + b, y]
                sine = along_y[b + b + np.uint64(1), y]
                add_to(planes, at, cc * cosine + cs * sine)
                add_to(planes, at + ny * nz, sc * cosine + ss * sine)
