"""One step of one process, serial or under MPI: near field, far field, corrections, result."""

import time

import numpy as np

from rbsog.boundary import add_slab, add_spherical
from rbsog.cell import Cell
from rbsog.corrections import add_background, add_self_energy, add_tail
from rbsog.far.field import FarField
from rbsog.far.plan import Census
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


def working_dtype(settings: Settings, cell: Cell) -> type:
    """Single precision where it meets the tolerance, on a bond at the edge of this cell too."""
    if settings.precision != "auto":
        return np.float32 if settings.precision == "single" else np.float64
    resolution = float(np.spacing(np.float32(cell.lengths.max() / settings.cutoff / 2)))
    fine = settings.tolerance >= SINGLE_PRECISION_LIMIT and resolution < settings.tolerance / 20
    return np.float32 if fine else np.float64


class Pipeline:
    """Call `arrange` whenever the lists have `expired`, and then `evaluate`."""

    def __init__(self, settings: Settings, dtype: type, team: Team) -> None:
        self.settings, self.dtype, self._team = settings, dtype, team
        self._split = solve_split(settings.cutoff, base_for(settings.tolerance))
        self._near = NearField(settings, self._split, dtype)
        self.far = FarField(settings, self._split, dtype, team)
        self._most_threads = settings.threads or (available_threads() if team.size == 1 else 1)
        self._last: Result | None = None
        self._seconds = dict.fromkeys(("list", "near", "far", "other"), 0.0)
        self._evaluations = 0
        self.start_clock()

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def drift(self, tracker: Tracker) -> float:
        """How far this process's atoms have moved since the last pair search."""
        return self._near.lists.drift(tracker.fractional) if self._near.lists else np.inf

    def expired(self, cell: Cell, drift: float) -> bool:
        return self._near.lists is None or self._near.lists.expired(cell, drift)

    def forget_lists(self) -> None:
        self._near.lists = None

    def check_workload(self, atoms: int, cell: Cell) -> None:
        cutoff = self.settings.cutoff
        check_workload(atoms, self._team.size, cell, cutoff, OUTER_RADIUS * cutoff)

    def arrange(self, region: Region, tracker: Tracker, charges: Array) -> None:
        """Take on a region. The tracker must be freshly wrapped."""
        self._region = region
        self._threads = useful_threads(self._most_threads, region.owned)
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
        team, cell = self._team, tracker.cell
        self._lap("list")
        self.far.prepare(tracker.fractional, charges, cell, census, step, self._threads)
        pending = self.far.begin(tracker.fractional, charges, step, exact)
        self._lap("far")
        sums = self._near_field(tracker, positions, charges, per_atom)
        self._lap("near")
        rho, noise = pending.structure_factors(), 0.0
        with team.deferring():
            noise = self.far.finish(pending, rho, sums, charges, cell)
        self._lap("far")
        self._correct(sums, tracker, charges, census)

        moment = np.einsum("i,ij->j", charges, tracker.unwrapped()) if dipole else np.zeros(3)
        totals = team.sum(np.concatenate([[sums.energy], moment, sums.virial.ravel()]))
        virial = totals[4:].reshape(3, 3)
        self._last = Result(
            energy=float(totals[0]),
            forces=sums.forces,
            virial=(virial + virial.T) / 2,
            noise=noise,
            exact=pending.exact,
            step=step,
            modes=int(np.count_nonzero(pending.batch.weights)),
            acceptance=pending.batch.acceptance,
            dipole=totals[1:4] if dipole else None,
            **sums.per_atom_results(),
        )
        self._evaluations += 1
        self._lap("other")
        return self._last

    def _near_field(
        self, tracker: Tracker, positions: Array, charges: Array, per_atom: bool
    ) -> Sums:
        region, cell, halo = self._region, tracker.cell, self._region.halo
        fractional, charges = halo.extend_atoms(tracker.fractional, charges)
        points = fractional if region.special.periodic else halo.extend(positions)
        sums = Sums(len(charges), per_atom)
        with self._team.deferring():
            self._near.place(fractional, charges, cell)
            self._lap("list")
            self._near.add_to(sums)
            self._near.add_special_pairs(sums, region, points, charges, cell)
            check_overlap(sums, region, fractional, charges, cell)
        sums.forces = halo.fold(sums.forces)
        if per_atom:
            sums.tallies = halo.fold(sums.tallies)
        return sums

    def _correct(self, sums: Sums, tracker: Tracker, charges: Array, census: Census) -> None:
        cell, net, settings = tracker.cell, census.net_charge, self.settings
        add_self_energy(sums, self._split, charges)
        add_background(sums, self._split, charges, net, cell.volume)
        if self._region.tail_shares is not None:
            add_tail(sums, self._region.tail_shares, cell.volume)
        if settings.boundary == "spherical":
            add_spherical(sums, tracker.unwrapped(), charges, net, cell, self._team)
        if settings.boundary == "slab":
            add_slab(sums, tracker.unwrapped(), charges, net, cell, settings.slab_axis, self._team)

    def _lap(self, stage: str) -> None:
        before, self._clock = self._clock, time.perf_counter()
        self._seconds[stage] += self._clock - before

    def summary(self, special_pairs: int) -> Summary | None:
        """None until something has been evaluated."""
        if self._last is None:
            return None
        settings, far, lj = self.settings, self.far, self._region.lennard_jones
        mixing = "off"
        if lj is not None:
            extras = {"switch": lj.switch, "shift": lj.shift, "tail": lj.tail is not False}
            mixing = " + ".join([lj.mixing, *(name for name, used in extras.items() if used)])
        return Summary(
            atoms=far.census.atoms,
            net_charge=far.census.net_charge,
            boundary=settings.boundary,
            cutoff=settings.cutoff,
            tolerance=settings.tolerance,
            base=self._split.base,
            sigma=self._split.sigma,
            near_kernel=settings.near_kernel,
            lennard_jones=mixing,
            special_pairs=special_pairs,
            modes=int(far.modes.weights.sum()),
            method=settings.sampler if far.plan.sampler else far.full_sum_name,
            batch_size=far.plan.batch_size,
            noise=far.noise,
            acceptance=self._last.acceptance,
            seed=settings.seed,
            precision="single" if self.dtype is np.float32 else "double",
            instruction_set=INSTRUCTION_SET,
            lanes=lane_count(self.dtype),
            threads=self._threads,
            ranks=self._team.size,
            evaluations=self._evaluations,
            seconds=dict(self._seconds),
        )
