"""The near field of one region, from positions to sums."""

import collections
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.geometry.tracking import Drift
from rbsog.near.barriers import Barriers
from rbsog.near.buffers import OUTER_BUFFER, Slack, soft_slack
from rbsog.near.kernels.core_shell import CoreShell, build_table
from rbsog.near.kernels.forms import form_of
from rbsog.near.kernels.listed import listed_terms
from rbsog.near.kernels.polynomial import FittedKernel, fit_far_kernel
from rbsog.near.lists import PairLists
from rbsog.near.overlap import with_idle_atoms_aside
from rbsog.near.pair_loop import Variant
from rbsog.near.passes import PairPass, PassPlan
from rbsog.near.region import Clouds, Region
from rbsog.near.sites import FIELDS, SIZE
from rbsog.near.special import SpecialSum
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Buffer, Workspace
from rbsog.settings import Settings
from rbsog.short_range import active_atoms
from rbsog.smearing import fit_smearing
from rbsog.split import Split
from rbsog.sums import Sums
from rbsog.units import COULOMB


class NearField:
    """Evaluates the region that it was last given, until that has `expired`."""

    def __init__(self, settings: Settings, split: Split, fused: bool, dtype: DTypeLike) -> None:
        self._settings, self._split, self._fused, self._dtype = settings, split, fused, dtype
        self._coulomb: FittedKernel | CoreShell
        if settings.near_kernel == "table":
            self._coulomb = build_table(split, settings.tolerance, settings.table or {}, dtype)
        else:
            self._coulomb = FittedKernel(fit_far_kernel(split.base, settings.tolerance))
        # Double precision is for finite differences, which need energies with no history.
        self._slack = soft_slack(split.base) if dtype is np.float32 else Slack()
        self._workspaces: dict[int, Workspace] = collections.defaultdict(Workspace)
        self._spare = Buffer()
        self._barriers = Barriers(settings)
        self._passes: list[PairPass] | None = None
        self._planned_for: tuple[Region, int] | None = None

    def take(self, region: Region) -> None:
        self._region, self._passes = region, None

    def amend(self, region: Region) -> bool:
        """Take the same atoms with other parameters, if the lists serve them too."""
        before, passes = self._region, self._passes
        if passes is None or not all(
            np.array_equal(getattr(region, name), getattr(before, name))
            for name in ("hidden", "separations")
        ):
            return False
        self._plan(region, passes[0].lists.shares)
        if len(self._plans) != len(passes) or not all(
            (new.cutoff, new.slack) == (old.plan.cutoff, old.plan.slack)
            and np.array_equal(new.members, old.plan.members)
            for new, old in zip(self._plans, passes, strict=True)
        ):
            return False
        self._region, self._passes = region, self._passes_with([each.lists for each in passes])
        return True

    def expired(self, drift: Drift, cell: Cell) -> bool:
        return self._passes is None or any(each.lists.expired(drift, cell) for each in self._passes)

    def follow(self, frame: Frame) -> Strand[None]:
        """Bring the lists up to this frame, which holds the region's ghosts too."""
        passes = self._passes or self._arrange(self._region, frame)
        yield [each.lists.place(frame) for each in passes]
        yield [job for each in passes for job in each.lists.refresh(frame.cell)]

    def add_to(self, sums: Sums, frame: Frame) -> Strand[None]:
        """Of the frame that was last followed."""
        assert self._passes is not None
        self._barriers.follow(frame.charges)
        stages = [each.stages(sums) for each in self._passes]
        yield [job for each in stages for job in each.summing]
        yield [job for each in stages for job in each.collecting] + self._special.add_to(
            sums, frame
        )
        yield [job for each in self._passes for job in each.add_to(sums)]

    def sum_again(self, sums: Sums, frame: Frame) -> Strand[None]:
        """The pair loop, with the atoms that feel nothing out of the others' way."""
        assert self._passes is not None
        yield from self.follow(with_idle_atoms_aside(self._region, frame))
        for stage in zip(*(each.stages(sums) for each in self._passes), strict=True):
            yield [job for jobs in stage for job in jobs]

    def _arrange(self, region: Region, frame: Frame) -> list[PairPass]:
        self._plan(region, frame.threads)
        buffer, dtype = OUTER_BUFFER * self._settings.longest_cutoff, self._dtype
        lists = []
        for n, (cutoff, _, members, _, slack) in enumerate(self._plans):
            memory = self._workspaces[n], self._spare
            lists.append(PairLists(region, frame, members, cutoff, buffer, slack, dtype, *memory))
        self._passes = self._passes_with(lists)
        return self._passes

    def _passes_with(self, lists: list[PairLists]) -> list[PairPass]:
        return [PairPass(plan, lists[n], self._workspaces[n]) for n, plan in enumerate(self._plans)]

    def _plan(self, region: Region, shares: int) -> None:
        if self._planned_for == (region, shares):  # in one process, it seldom changes
            return
        self._planned_for = None
        self._plans = list(self._plan_passes(region))
        listed = len(region.special.pairs) > 0
        terms = listed_terms(region, self._split, self._settings) if listed else ()
        self._special = SpecialSum(region.special, terms, len(region.names), shares, self._dtype)
        self._planned_for = region, shares

    def _plan_passes(self, region: Region) -> Iterator[PassPlan]:
        cutoff, tolerance = self._settings.cutoff, self._settings.tolerance
        everyone = np.arange(region.clustered)
        self._barriers.release()
        plain = PassPlan(
            self._split.cutoff, Variant(self._coulomb, None, None), everyone, None, self._slack
        )
        if region.clouds and not self._fused and region.clouds.reach <= plain.cutoff:
            yield self._smeared(plain, region.clouds)
        else:
            if not self._fused:
                yield plain
            if region.clouds:
                apart = PassPlan(
                    region.clouds.reach, Variant(None, None, None), everyone, None, Slack()
                )
                yield self._smeared(apart, region.clouds)
        for n, term in enumerate(region.short_range.terms):
            form, dispersion, traits = form_of(
                term, cutoff, COULOMB / cutoff, tolerance, self._dtype
            )
            form = self._barriers.guard(form, term)
            if self._fused and n == 0:
                yield PassPlan(
                    cutoff, Variant(self._coulomb, form, dispersion), everyone, traits, Slack()
                )
            elif len(members := np.flatnonzero(active_atoms(term)[: region.clustered])):
                yield PassPlan(cutoff, Variant(None, form, dispersion), members, traits, Slack())

    def _smeared(self, plan: PassPlan, clouds: Clouds) -> PassPlan:
        smearing = fit_smearing(self._settings.tolerance)
        traits = np.zeros((len(clouds.widths), FIELDS), self._dtype)
        traits[:, SIZE] = smearing.shares(clouds.widths / plan.cutoff)
        return plan._replace(variant=plan.variant._replace(smearing=smearing), traits=traits)
