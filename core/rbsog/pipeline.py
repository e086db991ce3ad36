"""One step of one process, serial or under MPI: near field, far field, corrections, result."""

import time

import numpy as np

from rbsog.boundary import NEUTRAL, add_slab, add_spherical
from rbsog.cell import Cell
from rbsog.corrections import add_background, add_self_energy, add_tail
from rbsog.far.field import FarField, Sampling
from rbsog.far.plan import Census
from rbsog.lennard_jones import describe
from rbsog.near.field import NearField
from rbsog.near.lists import OUTER_RADIUS
from rbsog.near.overlap import check_overlap
from rbsog.near.search import check_workload
from rbsog.region import Region
from rbsog.result import Result, Sums
from rbsog.runtime.memory import Array
from rbsog.runtime.target import INSTRUCTION_SET, lane_count
from rbsog.runtime.threads import available_threads, useful_threads
from rbsog.settings import SINGLE_PRECISION_LIMIT, Settings
from rbsog.split import base_for, solve_split
from rbsog.summary import Summary
from rbsog.team import Team
from rbsog.tracking import Tracker


class Pipeline:
    """Call `arrange` whenever it has `expired`, and then `evaluate`."""

    def __init__(self, settings: Settings, dtype: type, team: Team) -> None:
        self._settings, self._dtype, self._team = settings, dtype, team
        self._split = solve_split(settings.cutoff, base_for(settings.tolerance))
        self._near = NearField(settings, self._split, dtype) if settings.part != "far" else None
        self._far = (
            FarField(settings, self._split, dtype, team) if settings.part != "near" else None
        )
        self._most_threads = settings.threads or (available_threads() if team.size == 1 else 1)
        self._region: Region | None = None
        self._last: tuple[Result, Census, Region] | None = None
        self._seconds = dict.fromkeys(("list", "near", "far", "other"), 0.0)
        self._evaluations, self._clock = 0, 0.0

    @classmethod
    def begin_step(
        cls, previous: "Pipeline | None", settings: Settings, cell: Cell, team: Team
    ) -> "Pipeline":
        """The `previous` pipeline, unless there is none or the cell has outgrown its precision.

        Keep a new one only once its workload has been checked, so a refused cell changes nothing.
        """
        dtype = _working_dtype(settings, cell)
        fits = previous is not None and previous._dtype in (dtype, np.float64)
        pipeline = previous if previous and fits else cls(settings, dtype, team)
        pipeline._clock = time.perf_counter()
        return pipeline

    def expired(self, tracker: Tracker) -> bool:
        """Whether this process's atoms, or the cell, have moved too far for the pair search."""
        if self._region is None:
            return True
        return self._near is not None and self._near.expired(tracker.fractional, tracker.cell)

    def forget(self, *, plan: bool) -> None:
        """Drop the region and, after a leap to an unrelated configuration, the plan."""
        self._region = None
        if plan and self._far:
            self._far.forget_plan()

    def check_workload(self, atoms: int, cell: Cell) -> None:
        """Refuse absurd sizes before any work is done."""
        cutoff = self._settings.cutoff
        if self._near:
            check_workload(atoms, self._team.size, cell, cutoff, OUTER_RADIUS * cutoff)
        if self._far:
            self._far.check_workload(cell)

    def arrange(self, region: Region, tracker: Tracker, charges: Array) -> None:
        """Take on a region. The tracker must be freshly wrapped."""
        self._region = region
        self._threads = useful_threads(self._most_threads, region.owned)
        if self._near:
            fractional, _ = region.halo.extend_atoms(tracker.fractional, charges)
            with self._team.deferring():
                self._near.arrange(region, fractional, tracker.cell, self._threads)

    def evaluate(
        self,
        tracker: Tracker,
        positions: Array,
        charges: Array,
        census: Census,
        step: int,
        *,
        exact: bool,
        per_atom: bool,
        dipole: bool,
    ) -> Result:
        assert self._region is not None
        team, far, cell = self._team, self._far, tracker.cell
        _check_charges(census, self._settings)
        self._lap("list")
        try:
            if far:
                far.prepare(tracker.fractional, charges, cell, census, step, self._threads)
                pending = far.begin(tracker.fractional, charges, step, exact)
                self._lap("far")
            sums = self._near_field(self._region, tracker, positions, charges, per_atom)
            self._lap("near")
            sampling = Sampling()
            if far:
                if not far.accepts(pending, rho := pending.structure_factors(), cell):
                    pending = far.begin(tracker.fractional, charges, step, exact=True)
                    rho = pending.structure_factors()
                with team.deferring():
                    sampling = far.finish(pending, rho, sums, charges, cell)
                self._lap("far")
                self._correct_far_field(sums, tracker, charges, census.net_charge)
            moment = np.einsum("i,ij->j", charges, tracker.unwrapped()) if dipole else np.zeros(3)
            totals = team.sum(np.concatenate([[sums.energy], moment, sums.virial.ravel()]))
        except BaseException:
            self.forget(plan=True)  # it may have been made for the input that is refused
            raise

        virial = totals[4:].reshape(3, 3)
        result = Result(
            energy=float(totals[0]),
            forces=sums.forces,
            virial=(virial + virial.T) / 2,
            step=step,
            dipole=totals[1:4] if dipole else None,
            **sampling._asdict(),
            **sums.per_atom_results(),
        )
        self._last, self._evaluations = (result, census, self._region), self._evaluations + 1
        self._lap("other")
        return result

    def _near_field(
        self, region: Region, tracker: Tracker, positions: Array, charges: Array, per_atom: bool
    ) -> Sums:
        near, cell, halo = self._near, tracker.cell, region.halo
        if near is None:
            return Sums(len(charges), per_atom)
        fractional, charges = halo.extend_atoms(tracker.fractional, charges)
        points = fractional if region.special.periodic else halo.extend(positions)
        sums = Sums(len(charges), per_atom)
        with self._team.deferring():
            near.place(fractional, charges, cell)
            self._lap("list")
            near.add_to(sums)
            near.add_special_pairs(sums, region, points, charges, cell)
            check_overlap(sums, region, fractional, charges, cell)
        sums.forces = halo.fold(sums.forces)
        if per_atom:
            sums.tallies = halo.fold(sums.tallies)
        if region.tail_shares is not None:
            add_tail(sums, region.tail_shares, cell.volume)
        return sums

    def _correct_far_field(self, sums: Sums, tracker: Tracker, charges: Array, net: float) -> None:
        cell, settings = tracker.cell, self._settings
        add_self_energy(sums, self._split, charges)
        add_background(sums, self._split, charges, net, cell.volume)
        if settings.boundary == "spherical":
            add_spherical(sums, tracker.unwrapped(), charges, cell, self._team)
        if settings.boundary == "slab":
            add_slab(sums, tracker.unwrapped(), charges, net, cell, settings.slab_axis, self._team)

    def _lap(self, stage: str) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self._seconds[stage] += self._clock - before

    def summary(self) -> Summary | None:
        """None until something has been evaluated."""
        if self._last is None:
            return None
        (result, census, region), settings, far = self._last, self._settings, self._far
        return Summary(
            atoms=census.atoms,
            net_charge=census.net_charge,
            boundary=settings.boundary,
            cutoff=settings.cutoff,
            tolerance=settings.tolerance,
            base=self._split.base,
            sigma=self._split.sigma,
            near_kernel=settings.near_kernel if self._near else "no",
            lennard_jones=describe(region.lennard_jones),
            modes=int(far.modes.weights.sum()) if far else 0,
            method=far.method if far else "empty",
            batch_size=far.plan.batch_size if far else None,
            noise=far.noise if far else 0.0,
            acceptance=result.acceptance,
            seed=settings.seed,
            precision="single" if self._dtype is np.float32 else "double",
            instruction_set=INSTRUCTION_SET,
            lanes=lane_count(self._dtype),
            threads=self._threads,
            ranks=self._team.size,
            evaluations=self._evaluations,
            seconds=dict(self._seconds),
        )


def summary_of(pipeline: Pipeline | None) -> Summary:
    if summary := pipeline.summary() if pipeline else None:
        return summary
    raise RuntimeError("the choices depend on the system: compute its energy or forces first")


def _check_charges(census: Census, settings: Settings) -> None:
    if not census.square_charge < 1e20:
        raise ValueError("the charges are so large that the sums would overflow: give them in e")
    if settings.boundary == "spherical" and abs(census.net_charge) > NEUTRAL:
        raise ValueError(
            f'boundary="spherical" needs a neutral cell: with a net charge of {census.net_charge:.4g} '
            'e the dipole depends on the origin. Add counter-ions or use boundary="tinfoil".'
        )


def _working_dtype(settings: Settings, cell: Cell) -> type:
    """Single precision where it meets the tolerance, for a pair at the edge of this cell too."""
    if settings.precision != "auto":
        return np.float32 if settings.precision == "single" else np.float64
    resolution = 2**-24 * cell.lengths.max() / settings.cutoff
    fine = settings.tolerance >= SINGLE_PRECISION_LIMIT and resolution < settings.tolerance / 10
    return np.float32 if fine else np.float64
