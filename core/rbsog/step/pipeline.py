"""One step of one process, serial or under MPI: near field, far field, corrections, result."""

import math
import time
from typing import Any

import numpy as np

from rbsog.far.boundary import add_boundary
from rbsog.far.corrections import add_cloud_background, add_uniform_terms
from rbsog.far.dispersion import DispersionSum
from rbsog.far.field import FarField
from rbsog.far.terms import Sampling
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.geometry.tracking import Tracker
from rbsog.near.field import NearField
from rbsog.near.layout import Layout
from rbsog.near.limits import check_workload
from rbsog.near.overlap import check_overlap, is_finite
from rbsog.near.region import Region
from rbsog.near.tail import add_tail
from rbsog.result import Request, Result
from rbsog.runtime.crew import Strand, complete, timed, weave
from rbsog.runtime.target import INSTRUCTION_SET, lane_count
from rbsog.runtime.team import Team
from rbsog.settings import SINGLE_PRECISION_LIMIT, Settings
from rbsog.short_range import dispersion_strengths
from rbsog.split import Split
from rbsog.summary import Summary
from rbsog.sums import Sums
from rbsog.units import COULOMB, NEUTRAL

_INTO_THE_VACUUM = 2.0  # angstrom that a slab may spread before its vacuum is measured again


class Pipeline:
    """Call `arrange` whenever it has `expired`, and then `evaluate`."""

    def __init__(
        self, settings: Settings, layout: Layout, split: Split, cell: Cell, team: Team
    ) -> None:
        self._settings, self.layout, self._split, self._team = settings, layout, split, team
        self._dtype = dtype = _working_dtype(settings, cell)
        self._near = (
            NearField(settings, split, layout.fused, dtype) if settings.part != "far" else None
        )
        self._far = FarField(settings, split, dtype, team) if settings.part != "near" else None
        self._dispersion: list[DispersionSum] = []
        self._region: Region | None = None
        self._last: tuple[Result, Census, Region, int] | None = None
        self._seconds = dict.fromkeys(("list", "near", "far", "other"), 0.0)
        self._evaluations, self._resolved = 0, cell

    def resolves(self, cell: Cell) -> bool:
        """Whether our precision is still enough."""
        if cell is not self._resolved and self._dtype in (
            np.float64,
            _working_dtype(self._settings, cell),
        ):
            self._resolved = cell
        return cell is self._resolved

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

    def check_workload(self, atoms: int, cell: Cell, cutoff: float, reach: float) -> None:
        """Refuse absurd sizes before any work is done."""
        if self._near:
            check_workload(atoms, self._team.size, cell, cutoff, reach)
        if self._far:
            self._far.check_workload(cell)

    def arrange(self, region: Region) -> None:
        """Take on a region, whose atoms have just been wrapped."""
        if self._near:
            self._near.take(region)
        self._take_parameters(region)

    def amend(self, region: Region) -> bool:
        """Take on other parameters for the atoms as they are arranged, if the lists allow it."""
        if self._near and not self._near.amend(region):
            return False
        self._take_parameters(region)
        return True

    def _take_parameters(self, region: Region) -> None:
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
        _check_charges(frame.census, self._settings)
        seconds, region = dict.fromkeys(self._seconds, 0.0), self._region
        assert region is not None
        seconds["list"] = time.perf_counter() - started
        try:
            sums, sampling = self._sum_fields(region, frame, request, seconds)
            self._add_corrections(sums, region, frame)
            result = self._total(sums, sampling, frame, request)
        except BaseException:
            self.forget(plan=True)  # it may have been made for the input that is refused
            raise
        self._last = result, frame.census, region, frame.threads
        self._evaluations += 1
        seconds["other"] = time.perf_counter() - started - sum(seconds.values())
        for name, spent in seconds.items():
            self._seconds[name] += spent
        return result

    def _sum_fields(
        self, region: Region, frame: Frame, request: Request, seconds: dict[str, float]
    ) -> tuple[Sums, Sampling]:
        """The near and the far field go through their stages side by side."""
        near, plain = self._near, not region.special.periodic
        around = region.halo.with_ghosts(frame, plain) if near else frame
        sums = Sums(len(around.charges), request.potentials, request.per_atom)
        strands: list[Strand[Any]] = [timed(self._far_field(sums, frame, request), seconds, "far")]
        if near:
            strands.append(self._near_field(near, sums, around, seconds))
        sampling = weave(strands, frame.threads)[0]
        with self._team.deferring():
            self._assemble(sums, region, around)
        if near:
            region.halo.send_home(sums)
        return sums, sampling

    def _near_field(
        self, near: NearField, sums: Sums, frame: Frame, seconds: dict[str, float]
    ) -> Strand[None]:
        with self._team.deferring():
            yield from timed(near.follow(frame), seconds, "list")
            yield from timed(near.add_to(sums, frame), seconds, "near")

    def _far_field(self, sums: Sums, frame: Frame, request: Request) -> Strand[Sampling]:
        """Its parts take turns, so that all ranks send their messages in one order."""
        sampling = (yield from self._far.add_to(sums, frame, request)) if self._far else Sampling()
        for each in self._dispersion:
            yield from each.add_to(sums, frame, request.step)
        return sampling

    def _assemble(self, sums: Sums, region: Region, frame: Frame) -> None:
        sound = sums.assemble(frame.threads)
        if self._near and not (sound or sums.with_potentials or is_finite(sums)):
            complete(self._near.sum_again(sums, frame), frame.threads)
            sound = sums.assemble(frame.threads)
        sums.settle()
        if self._near and not (sound and math.isfinite(sums.energy)):
            check_overlap(sums, region, frame, self._settings)

    def _add_corrections(self, sums: Sums, region: Region, frame: Frame) -> None:
        if self._near and region.tail_shares is not None:
            add_tail(sums, region.tail_shares, frame.cell.volume)
        if self._far:
            kernel = COULOMB * self._split.far_at_zero, -COULOMB * self._split.near_integral
            add_uniform_terms(sums, frame, *kernel, self._team.size)
            add_boundary(sums, frame, self._settings, self._team)
            if region.clouds and self._settings.boundary != "slab":
                add_cloud_background(sums, frame, region.clouds.widths[: region.owned], self._team)

    def _total(self, sums: Sums, sampling: Sampling, frame: Frame, request: Request) -> Result:
        """Add up the totals of all processes, which raises any error that one has deferred."""
        own = np.zeros(15)
        own[:3], own[6:] = (sums.energy, sums.short_range, sums.tail), sums.virial.ravel()
        if request.dipole:
            own[3:6] = np.einsum("i,ij->j", frame.charges, frame.unwrapped())
        totals = self._team.sum(own)
        (energy, short_range, tail), virial = totals[:3].tolist(), totals[6:].reshape(3, 3)
        return Result(
            energy=energy,
            forces=sums.forces,
            virial=(virial + virial.T) / 2,
            step=request.step,
            dipole=totals[3:6] if request.dipole else None,
            short_range_energy=short_range,
            tail_energy=tail,
            **sampling._asdict(),
            **sums.per_atom_results(),
        )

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
    resolution = 2**-24 * max(
        cell.lengths.max() / settings.cutoff, (settings.longest_cutoff / 5) ** 2
    )
    fine = settings.tolerance >= SINGLE_PRECISION_LIMIT and resolution < settings.tolerance / 10
    return np.float32 if fine else np.float64
