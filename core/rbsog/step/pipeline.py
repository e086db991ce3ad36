"""One step of one process, serial or under MPI: near field, far field, corrections, result."""

import time
from typing import Any

import numpy as np

from rbsog.far.boundary import add_boundary
from rbsog.far.corrections import add_uniform_terms
from rbsog.far.dispersion import DispersionSum
from rbsog.far.field import FarField
from rbsog.far.terms import Finish, Sampling
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.geometry.tracking import Tracker
from rbsog.near.buffers import OUTER_BUFFER
from rbsog.near.field import NearField
from rbsog.near.layout import Layout
from rbsog.near.limits import check_workload
from rbsog.near.region import Region
from rbsog.result import Request, Result, Sums
from rbsog.runtime.memory import Array
from rbsog.runtime.target import INSTRUCTION_SET, lane_count
from rbsog.runtime.team import Team
from rbsog.settings import SINGLE_PRECISION_LIMIT, Settings
from rbsog.short_range import dispersion_strengths
from rbsog.split import base_for, solve_split
from rbsog.summary import Summary
from rbsog.units import COULOMB, NEUTRAL

_INTO_THE_VACUUM = 2.0  # angstrom that a slab may spread before its vacuum is measured again


class Pipeline:
    """Call `arrange` whenever it has `expired`, and then `evaluate`."""

    def __init__(self, settings: Settings, layout: Layout, cell: Cell, team: Team) -> None:
        self._settings, self.layout, self._team = settings, layout, team
        self._dtype = dtype = _working_dtype(settings, cell)
        self._split = split = solve_split(layout.coulomb_cutoff, base_for(settings.tolerance))
        self._near = (
            NearField(settings, split, layout.fused, dtype) if settings.part != "far" else None
        )
        self._far = FarField(settings, split, dtype, team) if settings.part != "near" else None
        self._dispersion: list[DispersionSum] = []
        self.reach = (1 + OUTER_BUFFER) * settings.cutoff
        self._region: Region | None = None
        self._last: tuple[Result, Census, Region, int] | None = None
        self._seconds = dict.fromkeys(("list", "near", "far", "other"), 0.0)
        self._evaluations, self._clock = 0, 0.0

    def resolves(self, cell: Cell) -> bool:
        """Whether our precision is still enough."""
        return self._dtype in (np.float64, _working_dtype(self._settings, cell))

    def expired(self, tracker: Tracker) -> bool:
        """Whether this process's atoms, or the cell, have moved too far for their arrangement."""
        if self._region is None or not self.resolves(tracker.cell):
            return True
        if self._settings.boundary == "slab" and tracker.has_moved(_INTO_THE_VACUUM):
            return True
        if self._far and self._far.expired(tracker.fractional):
            return True
        return self._near is not None and self._near.expired(tracker.drift, tracker.cell)

    def forget(self, *, plan: bool) -> None:
        """Drop the region and, after a leap to an unrelated configuration, the plan."""
        self._region = None
        if self._far:
            self._far.forget(plan=plan)

    def check_workload(self, atoms: int, cell: Cell) -> None:
        """Refuse absurd sizes before any work is done."""
        cutoff = self._settings.cutoff
        if self._near:
            check_workload(atoms, self._team.size, cell, cutoff, self.reach)
        if self._far:
            self._far.check_workload(cell)

    def arrange(self, region: Region) -> None:
        """Take on a region, whose atoms have just been wrapped."""
        if self._near:
            self._near.take(region)
        if self._far:
            parts = [
                part for term in region.short_range.terms for part in dispersion_strengths(term)
            ]
            if [sign for sign, _ in parts] != [each.sign for each in self._dispersion]:
                arguments = self._settings, self._dtype, self._team
                self._dispersion = [DispersionSum(sign, *arguments) for sign, _ in parts]
            for each, (_, strengths) in zip(self._dispersion, parts, strict=True):
                each.take(strengths[: region.owned])
        self._region = region

    def evaluate(self, frame: Frame, request: Request, started: float) -> Result:
        """`started` is when the step began, by the clock."""
        self._clock = started
        _check_charges(frame.census, self._settings)
        try:
            self._lap("list")
            add_far_field = self._start_far_field(frame, request)  # its message travels meanwhile
            sums = self._near_field(frame, request)
            self._correct_far_field(sums, frame)
            result = self._total(sums, add_far_field, frame, request)
        except BaseException:
            self.forget(plan=True)  # it may have been made for the input that is refused
            raise
        assert self._region is not None
        self._last = result, frame.census, self._region, frame.threads
        self._evaluations += 1
        self._lap("other")
        return result

    def _start_far_field(self, frame: Frame, request: Request) -> Finish:
        coulomb = self._far.start(frame, request) if self._far else lambda sums: Sampling()
        dispersion = [each.start(frame, request.step) for each in self._dispersion]
        self._lap("far")

        def finish(sums: Sums) -> Sampling:
            sampling = coulomb(sums)
            for add_dispersion in dispersion:
                add_dispersion(sums)
            return sampling

        return finish

    def _near_field(self, frame: Frame, request: Request) -> Sums:
        if self._near is None:
            return Sums(len(frame.charges), request.per_atom)
        sums = self._near.evaluate(frame, request.per_atom, lambda: self._lap("list"))
        self._lap("near")
        return sums

    def _correct_far_field(self, sums: Sums, frame: Frame) -> None:
        if self._far:
            kernel = COULOMB * self._split.far_at_zero, -COULOMB * self._split.near_integral
            add_uniform_terms(sums, frame, *kernel, self._team.size)
            add_boundary(sums, frame, self._settings, self._team)

    def _total(self, sums: Sums, add_far_field: Finish, frame: Frame, request: Request) -> Result:
        """Complete this process's sums, and add up the totals of all."""
        sampling = Sampling()

        def own_totals() -> Array:
            nonlocal sampling
            sampling = add_far_field(sums)
            self._lap("far")
            own = np.zeros(13)
            own[0], own[4:] = sums.energy, sums.virial.ravel()
            if request.dipole:
                own[1:4] = np.einsum("i,ij->j", frame.charges, frame.unwrapped())
            return own

        totals = self._team.start_sum(own_totals, (13,))()
        virial = totals[4:].reshape(3, 3)
        return Result(
            energy=float(totals[0]),
            forces=sums.forces,
            virial=(virial + virial.T) / 2,
            step=request.step,
            dipole=totals[1:4] if request.dipole else None,
            **sampling._asdict(),
            **sums.per_atom_results(),
        )

    def _lap(self, stage: str) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self._seconds[stage] += self._clock - before

    def summary(self) -> Summary | None:
        """None until something has been evaluated."""
        if self._last is None:
            return None
        (result, census, region, threads), settings, far = self._last, self._settings, self._far
        no_far_field: dict[str, Any] = {
            "modes": 0,
            "method": "empty",
            "batch_size": None,
            "noise": 0.0,
        }
        return Summary(
            atoms=census.atoms,
            net_charge=census.net_charge,
            boundary=settings.boundary,
            cutoff=settings.cutoff,
            tolerance=settings.tolerance,
            base=self._split.base,
            sigma=self._split.sigma,
            near_kernel=settings.near_kernel if self._near else "no",
            lennard_jones=str(region.short_range),
            coulomb_cutoff=self._split.cutoff,
            **no_far_field | (far.describe(result) if far else {}),
            acceptance=result.acceptance,
            seed=settings.seed,
            precision="single" if self._dtype is np.float32 else "double",
            instruction_set=INSTRUCTION_SET,
            lanes=lane_count(self._dtype),
            threads=threads,
            ranks=self._team.size,
            evaluations=self._evaluations,
            seconds=dict(self._seconds),
        )


def _check_charges(census: Census, settings: Settings) -> None:
    if not census.square_charge < 1e20:
        raise ValueError("the charges are so large that the sums would overflow: give them in e")
    if settings.boundary == "spherical" and abs(census.net_charge) > NEUTRAL:
        raise ValueError(
            f'boundary="spherical" needs a neutral cell: with a net charge of {census.net_charge:.4g} '
            'e the dipole depends on the origin. Add counter-ions or use boundary="tinfoil".'
        )


def _working_dtype(settings: Settings, cell: Cell) -> type:
    """Single precision where it meets the tolerance: for a pair at the edge of this cell, and over
    the many terms of a long cutoff, which nearly cancel."""
    if settings.precision != "auto":
        return np.float32 if settings.precision == "single" else np.float64
    resolution = 2**-24 * max(cell.lengths.max() / settings.cutoff, (settings.cutoff / 5) ** 2)
    fine = settings.tolerance >= SINGLE_PRECISION_LIMIT and resolution < settings.tolerance / 10
    return np.float32 if fine else np.float64
