"""The one place that chooses how the far field is summed.

| P | ranks | way |
| --- | --- | --- |
| "auto" or "all", or an exact call | any, if the direct sum is the cheaper | all modes, directly |
| | one | all modes, by an FFT |
| | many | levels, and all modes of the Gaussians that are left |
| an integer | any | a batch of modes, directly |
| an integer, with `batch_cutoff` | any | levels, and a batch of the modes that are left |

No choice rests on a timing, on the threads or on the CPU.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.batch.noise import NoiseMonitor
from rbsog.far.batch.plan import BatchPlan, make_plan, noise_warning
from rbsog.far.costs import direct_cost, mesh_cost
from rbsog.far.direct import DirectWaves
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.hierarchy import level_starts, wider_from
from rbsog.far.levels.levels import Levels
from rbsog.far.mesh.harmonics import PatchWaves
from rbsog.far.mesh.whole import WholeMesh
from rbsog.far.mesh.window import Shape, grid_for, lengths_for, width_for
from rbsog.far.modes import Batch, count_modes, list_modes
from rbsog.far.modesum import ModeSum, Waves, structure_factors
from rbsog.far.way import Way, validity
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.result import NoiseWarning
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.state import GRID_EXPIRED, PLAN_EXPIRED

# How far the cell may strain before modes are listed again. Within one step a barostat subtracts
# two energies, so there the grid and the batch last longer.
_SPARE, _WITHIN_A_STEP = 0.02, 0.05
_WITHIN_THE_FADE = 0.995  # of its end, so that every mode that may be drawn has some weight
_CHARGES = 0.1  # the change of sum q^2 that a batch's plan outlasts
# Modes that all ranks share, at 16 bytes each: if that spares them all levels, and otherwise.
_WITHOUT_LEVELS, _ABOVE_LEVELS = 4000, 2000


class FarField:
    """Chooses, makes and keeps the ways to sum some Gaussians.

    There is an exact way and, given a `cutoff` and an integer P, a random batch. Each is made when
    a step first asks for it, and kept until it expires. Every call is collective.
    """

    def __init__(
        self,
        gaussians: Gaussians,
        settings: Settings,
        dtype: DTypeLike,
        comm: Communicator,
        cutoff: float | None = None,
    ) -> None:
        self.gaussians, self._settings, self._dtype, self._comm = gaussians, settings, dtype, comm
        self._cutoff, self._width = cutoff, width_for(settings.tolerance)
        self._P = settings.P if cutoff and isinstance(settings.P, int) else None
        self._exact: Way | None = None
        self._sampled: ModeSum | None = None
        self._plan: BatchPlan | None = None
        self._valid: dict[int, Array] = {}  # for each reason to expire
        self._placed: list[Way] = []
        self._chosen_in: Cell | None = None  # where the exact way's grid was chosen
        self._atoms, self._warned, self._may_have_tilted = -1, False, False

    def expire(self, status: int) -> None:
        """Forget the choices that a step has stopped for."""
        self._valid = {reason: each for reason, each in self._valid.items() if not reason & status}
        self._may_have_tilted |= bool(status & GRID_EXPIRED)

    def forget_atoms(self) -> None:
        """Have each way bind to the atoms again, after a rebuild or a change of their strengths."""
        self._placed = []

    def way_for(self, frame: Frame, exact: bool, new_step: bool) -> tuple[Way, list[Array]]:
        """The way for a step, bound to its atoms, and the `VALIDITY` records of its limits."""
        if self._atoms != frame.charge_totals.atoms:
            self._valid, self._chosen_in, self._atoms = {}, None, frame.charge_totals.atoms
        way: Way | None = None
        valid: list[Array] = []
        if self._P and not exact:
            if PLAN_EXPIRED not in self._valid:
                self._plan_batches(frame, self._P)
            way, valid = self._batch_way(frame)
        if way is None:
            if GRID_EXPIRED not in self._valid:
                self._choose_exact(frame, new_step)
            assert self._exact is not None
            way, valid = self._exact, [*valid, self._valid[GRID_EXPIRED]]
        if way not in self._placed:
            way.place(frame)
            self._placed.append(way)
        return way, valid

    def describe(self, last: Way) -> dict[str, Any]:
        """Fields of the `Summary`, given the way of the last step."""
        sampled, plan = self._sampled, self._plan
        if sampled is None or plan is None:
            method = "levels" if isinstance(last, ModeSum) and last.zero_mode else "mesh"
            modes = last.sampling().modes
            return {"modes": modes, "method": method if last.grid else "direct", "grid": last.grid}
        return {
            "modes": sampled.listed,
            "method": self._settings.sampler,
            "grid": sampled.grid,
            "batch_size": self._P,
            "batch_cutoff": self._batch_cutoff,
            "noise": sampled.sampling().noise,
        }

    def _batch_way(self, frame: Frame) -> tuple[Way | None, list[Array]]:
        """The way that sums the plan's batches, unless they would hold every mode, and its limits.

        A cell that tilts needs other levels, and keeps its batch.
        """
        valid, sampler = [self._valid[PLAN_EXPIRED]], self._plan and self._plan.sampler
        if not sampler:
            return None, valid
        if self._sampled is None or (self._may_have_tilted and self._levels_grid):
            wide = wider_from(self.gaussians, self._narrow)
            waves = self._waves(frame, sampler.listed, self._narrow, self._levels_grid)
            self._sampled = ModeSum(wide, sampler.listed, waves, self._comm, sampler, self._monitor)
        self._may_have_tilted = False
        upright = validity(GRID_EXPIRED, frame.cell, math.inf, math.inf)
        upright["tilt"] = self._sampled.most_tilt
        return self._sampled, [*valid, upright]

    def _choose_exact(self, frame: Frame, new_step: bool) -> None:
        """Choose the exact way: the direct sum, an FFT, or levels.

        The grid follows from the cell alone, but a barostat's trial keeps that of its step.
        """
        cell, reach, chosen_in = frame.cell, self.gaussians.reach, self._chosen_in
        if new_step or chosen_in is None or cell.strain_since(chosen_in) > _WITHIN_A_STEP:
            self._chosen_in = chosen_in = cell
        grid, lead = self._grid(chosen_in, frame.charge_totals.atoms)
        if grid is None:
            self._exact = self._all_modes(frame, 0, None)
        elif self._comm.size > 1:
            self._exact = self._all_modes(frame, self._narrow_count(chosen_in), grid)
        elif not (isinstance(self._exact, WholeMesh) and self._exact.grid == grid):
            self._exact = WholeMesh(self.gaussians, grid, self._width, self._dtype)
        # Costs go as the strain's cube at most, so the choice holds to a strain of lead / 4.
        valid = validity(GRID_EXPIRED, cell, min(_SPARE, max(_SPARE / 10, lead / 4)), _SPARE)
        valid["tilt"] = self._exact.most_tilt
        if grid:
            valid["lengths"] = lengths_for(grid, reach)
        self._valid[GRID_EXPIRED] = valid

    def _grid(self, cell: Cell, atoms: int) -> tuple[Shape | None, float]:
        """The grid, or None for the direct sum; and the logarithm of the ratio of their costs.

        They are the costs for one process, so that any number of ranks makes the same choice.
        """
        asked, reach = self._settings.far_sum, self.gaussians.reach
        if asked != "auto":
            return None if asked == "direct" else grid_for(cell, reach), math.inf
        points = math.prod(reach * length / math.pi + 1 for length in cell.lengths.tolist())
        direct = direct_cost(atoms, count_modes(cell, reach), self._dtype)
        lead = math.log((direct + 1) / mesh_cost(atoms, points, self._width, self._dtype))
        return grid_for(cell, reach) if lead > 0 else None, abs(lead)

    def _narrow_count(self, cell: Cell) -> int:
        """How many Gaussians go on levels, so that the modes of the rest fit in a small message."""
        if count_modes(cell, self.gaussians.reach) <= _WITHOUT_LEVELS:
            return 0
        return self._first_with(_ABOVE_LEVELS, cell)

    def _first_with(self, modes: int, cell: Cell) -> int:
        """The first Gaussian that starts a level and leaves at most so many modes to sum."""
        for first in level_starts(self.gaussians):
            if count_modes(cell, wider_from(self.gaussians, first).reach) <= modes:
                break
        return first

    def _all_modes(self, frame: Frame, narrow: int, grid: Shape | None) -> ModeSum:
        """The sum over all modes, with the first `narrow` Gaussians on levels instead."""
        wide = wider_from(self.gaussians, narrow)
        modes = list_modes(frame.cell, (1 + _SPARE) * wide.reach)
        return ModeSum(wide, modes, self._waves(frame, modes, narrow, grid), self._comm)

    def _waves(self, frame: Frame, modes: Batch, narrow: int, grid: Shape | None) -> Waves:
        """The source of structure factors: the atoms or, given a grid, a patch with any levels."""
        if grid is None:
            return DirectWaves(modes.families, self._dtype)
        levels = None
        if narrow:
            arguments = grid, frame, self._settings.tolerance, self._dtype, self._comm
            levels = Levels(self.gaussians, narrow, *arguments)
        return PatchWaves(modes.families, grid, self._width, self._dtype, self._comm, levels)

    def _plan_batches(self, frame: Frame, P: int) -> None:
        """Choose which Gaussians are sampled and how, and warn once if P is too noisy."""
        settings, cell, gaussians = self._settings, frame.cell, self.gaussians
        measured_on = self._grid(cell, frame.charge_totals.atoms)[0]

        @functools.cache
        def plan_for(narrow: int) -> BatchPlan:
            wide = wider_from(gaussians, narrow)
            modes = list_modes(cell, _WITHIN_THE_FADE * wide.reach)

            def measure() -> Array:
                waves = self._waves(frame, modes, 0, measured_on)
                return structure_factors(waves, modes, frame, self._comm)

            return make_plan(settings, P, wide, modes, frame, measure, self._comm)

        assert self._cutoff is not None
        ratios = gaussians.widths / gaussians.widths[0]
        if settings.batch_cutoff == "auto":  # it is sought from above, where the modes are few
            narrow = self._first_with(P, cell)
            while plan_for(narrow).noise > settings.noise:
                narrow += 1
            while narrow and plan_for(narrow - 1).noise <= settings.noise:
                narrow -= 1
            self._batch_cutoff = self._cutoff * float(ratios[narrow])
        else:
            self._batch_cutoff = float(settings.batch_cutoff or self._cutoff)
            narrow = int(ratios.searchsorted(self._batch_cutoff / self._cutoff * (1 - 1e-9)))

        self._sampled, self._plan = None, (plan := plan_for(narrow))
        valid = validity(PLAN_EXPIRED, cell, _SPARE, _WITHIN_A_STEP)
        valid["squares"] = (
            np.array([1 - _CHARGES, 1 / (1 - _CHARGES)]) * frame.charge_totals.square_charge
        )
        self._narrow, self._levels_grid = (
            narrow,
            grid_for(cell, gaussians.reach) if narrow else None,
        )
        self._monitor = NoiseMonitor(settings, plan.noise, frame.charge_totals.atoms)
        if plan.noise > 2 * settings.noise and not self._warned:
            self._warned = True
            self._comm.warn(noise_warning(plan, P, settings.noise), NoiseWarning)
        self._valid[PLAN_EXPIRED] = valid
