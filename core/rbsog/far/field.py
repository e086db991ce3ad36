"""The Coulomb far field of one step, by the route that suits the system."""

from typing import Any

from numpy.typing import DTypeLike

from rbsog.far.batch.sampled import SampledSum
from rbsog.far.batch.watch import noise_warning
from rbsog.far.exact import ExactSum
from rbsog.far.gaussians import coulomb_gaussians
from rbsog.far.modes import check_mode_count
from rbsog.far.route import choose_route
from rbsog.far.terms import Sampling
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.result import NoiseWarning, Request, Result
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.split import Split, base_for, solve_split
from rbsog.sums import Sums


class FarField:
    def __init__(self, settings: Settings, split: Split, dtype: DTypeLike, team: Team) -> None:
        self._settings, self._split, self._dtype, self._team = settings, split, dtype, team
        self._gaussians = coulomb_gaussians(split, settings.tolerance)
        self._exact = ExactSum(self._gaussians, settings, dtype, team)
        self._sampled: SampledSum | None = None
        self._routed: tuple[Cell, int] | None = None
        self._step, self._warned = -1, False

    def check_workload(self, cell: Cell) -> None:
        """The limit is that of `cutoff`, so that our choice of a shorter one refuses nothing."""
        radius = min(self._settings.longest_cutoff, 2 * self._split.cutoff)
        asked = solve_split(radius, base_for(self._settings.tolerance))
        check_mode_count(cell, coulomb_gaussians(asked, self._settings.tolerance).limit)

    def expired(self, fractional: Array) -> bool:
        """Whether atoms have left this rank's part of the grid."""
        return bool(self._sampled and self._sampled.mesh and self._sampled.mesh.expired(fractional))

    def forget(self, *, plan: bool) -> None:
        """The atoms will be arranged anew. After a leap, the `plan` is of no use either."""
        self._exact.forget_atoms()
        if plan:
            self._sampled = self._routed = None
        elif self._sampled and self._sampled.mesh:
            self._sampled.mesh.forget_atoms()

    def add_to(self, sums: Sums, frame: Frame, request: Request) -> Strand[Sampling]:
        new_step, self._step = request.step != self._step, request.step
        if self._is_off_route(frame, new_step):
            self._find_route(frame)
        if self._sampled is None:
            return self._exact.add_to(sums, frame, request.step)
        plan, allowed = self._sampled.plan, self._settings.noise
        if plan.noise > 2 * allowed and not (request.exact or self._warned):
            self._warned = True
            self._team.warn(noise_warning(plan, allowed), NoiseWarning)
        return self._sampled.add_to(sums, frame, request)

    def _is_off_route(self, frame: Frame, new_step: bool) -> bool:
        if self._sampled:
            return self._sampled.is_spent(frame, new_step)
        return self._routed is None or (
            new_step and self._routed != (frame.cell, frame.census.atoms)
        )

    def _find_route(self, frame: Frame) -> None:
        self._sampled = self._routed = None
        settings, split, system = self._settings, self._split, (frame.census.atoms, frame.cell)
        self.check_workload(frame.cell)
        route = choose_route(
            settings, self._gaussians, split.cutoff, *system, self._dtype, self._team
        )
        if route is not None:
            self._sampled = SampledSum(
                settings, split, route, frame, self._exact, self._dtype, self._team
            )
        self._routed = frame.cell, frame.census.atoms

    def describe(self, last: Result) -> dict[str, Any]:
        """Fields of the `Summary`."""
        sampled, grid = self._sampled, self._exact.grid
        if sampled is None or not (sampled.plan.sampler or sampled.mesh):
            return {"modes": last.modes, "method": "mesh" if grid else "direct", "grid": grid}
        return {
            "modes": sampled.listing.count,
            "method": self._settings.sampler if sampled.plan.sampler else "mesh",
            "grid": sampled.mesh.grid if sampled.mesh else None,
            "batch_size": sampled.plan.batch_size,
            "batch_cutoff": sampled.radius,
            "noise": sampled.watch.noise,
        }
