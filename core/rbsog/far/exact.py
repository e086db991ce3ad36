"""The sum over every mode of some Gaussians: on the whole grid or, in a small cell, directly."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.costs import direct_cost, whole_mesh_cost
from rbsog.far.direct import DirectSum
from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.whole import WholeMesh
from rbsog.far.mesh.window import Shape, grid_for, width_for
from rbsog.far.modes import Listing, count_modes
from rbsog.far.terms import ModeTerms, Sampling
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Strand
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.sums import Sums

_SPARE = 0.02  # how far the cell may strain before the modes are listed again
_STRAIN_WITHIN_A_STEP = 0.03


class ExactSum:
    def __init__(
        self, gaussians: Gaussians, settings: Settings, dtype: DTypeLike, team: Team
    ) -> None:
        self._gaussians, self._far_sum, self._dtype = gaussians, settings.far_sum, dtype
        self._width, self._team = width_for(settings.tolerance), team
        self._mesh: WholeMesh | None = None
        self._direct = DirectSum(dtype, team)
        self._listing: Listing | None = None
        self._chosen: tuple[Cell, int] | None = None
        self._step = -1
        self.grid: Shape | None = None  # None for the direct sum

    def forget_atoms(self) -> None:
        if self._mesh:
            self._mesh.forget_atoms()

    def add_to(self, sums: Sums, frame: Frame, step: int) -> Strand[Sampling]:
        self._choose(frame, step)
        if self.grid is None:
            return self._directly(sums, frame)
        if self._mesh is None or self._mesh.grid != self.grid:
            self._mesh = WholeMesh(self._gaussians, self.grid, self._width, self._dtype, self._team)
        return self._mesh.add_to(sums, frame)

    def _choose(self, frame: Frame, step: int) -> None:
        """The grid follows from the cell alone. But a barostat subtracts two energies of one step,
        so its trial cell keeps the grid."""
        cell, atoms = frame.cell, frame.census.atoms
        same_step, self._step = step == self._step, step
        if self._chosen and self._chosen[1] == atoms:
            before = self._chosen[0]
            if before is cell or (same_step and cell.strain_since(before) < _STRAIN_WITHIN_A_STEP):
                return
        self.grid, self._chosen = self.grid_for(cell, atoms), (cell, atoms)

    def grid_for(self, cell: Cell, atoms: int) -> Shape | None:
        """None if the direct sum is asked for, or is the cheaper for one process.

        So any number of ranks gives the same result, and so does any CPU.
        """
        if self._far_sum == "direct":
            return None
        reach = self._gaussians.reach
        points = math.prod(reach * length / math.pi + 1 for length in cell.lengths.tolist())
        direct = direct_cost(atoms, count_modes(cell, reach), self._dtype)
        mesh = whole_mesh_cost(atoms, points, self._width, self._dtype)
        return None if self._far_sum == "auto" and direct <= mesh else grid_for(cell, reach)

    def _directly(self, sums: Sums, frame: Frame) -> Strand[Sampling]:
        cell = frame.cell
        if self._listing is None or cell.strain_since(self._listing.cell) > _SPARE:
            self._listing = Listing(cell, self._gaussians, (1 + _SPARE) * self._gaussians.reach)
        modes, spectrum = self._listing.modes, self._listing.spectrum(cell)
        rho = yield from self._direct.structure_factors(frame, modes.families)
        yield from self._direct.add_to(sums, frame, ModeTerms(modes, spectrum, rho, cell.volume))
        return Sampling(modes=int(np.count_nonzero(modes.weights * spectrum.values)))
