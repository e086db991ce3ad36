"""The near field of one region, from positions to sums."""

import collections
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.geometry.tracking import Drift
from rbsog.near.buffers import OUTER_BUFFER, Slack, soft_slack
from rbsog.near.kernels.core_shell import CoreShell, build_table
from rbsog.near.kernels.forms import form_of
from rbsog.near.kernels.listed import listed_terms
from rbsog.near.kernels.polynomial import FittedKernel, fit_far_kernel
from rbsog.near.lists import follow
from rbsog.near.overlap import check_overlap
from rbsog.near.pair_loop import Variant
from rbsog.near.passes import PairPass, PassPlan, add_passes
from rbsog.near.region import Region
from rbsog.near.special import PairWalk
from rbsog.near.tail import add_tail
from rbsog.result import Sums
from rbsog.runtime.memory import Workspace
from rbsog.settings import Settings
from rbsog.short_range import active_atoms
from rbsog.split import Split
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
        self._passes: list[PairPass] | None = None
        self._planned_for: Region | None = None

    def take(self, region: Region) -> None:
        self._region, self._passes = region, None

    def expired(self, drift: Drift, cell: Cell) -> bool:
        return self._passes is None or any(each.lists.expired(drift, cell) for each in self._passes)

    def evaluate(self, frame: Frame, per_atom: bool, listed: Callable[[], None]) -> Sums:
        """The owned atoms' sums. `listed` is called when the lists are done, for the clock."""
        region = self._region

        def sum_near(frame: Frame) -> Sums:
            passes = self._passes or self._arrange(region, frame)
            follow([each.lists for each in passes], frame)
            listed()
            sums = Sums(len(frame.charges), per_atom, written=region.clustered)
            with np.errstate(invalid="ignore", over="ignore"):  # overlaps are diagnosed below
                add_passes(passes, sums, frame.threads)
                for walk in self._walks:
                    walk.add_to(sums, frame)
            check_overlap(sums, region, frame, self._settings)
            return sums

        sums = region.halo.with_ghosts(sum_near, frame, per_atom, not region.special.periodic)
        if region.tail_shares is not None:
            add_tail(sums, region.tail_shares, frame.cell.volume)
        return sums

    def _arrange(self, region: Region, frame: Frame) -> list[PairPass]:
        """The `frame` holds the region's ghosts too."""
        if region is not self._planned_for:  # in one process, it seldom changes
            self._plans = list(self._plan_passes(region))
            self._walks = [
                PairWalk(
                    region.special, np.flatnonzero(rows), term, len(region.names), frame.threads
                )
                for term, rows in listed_terms(region, self._split, self._settings)
                if rows.any()
            ]
            self._planned_for = region
        buffer = OUTER_BUFFER * self._settings.cutoff
        self._passes = [
            PairPass(plan, region, frame, buffer, self._dtype, self._workspaces[n])
            for n, plan in enumerate(self._plans)
        ]
        return self._passes

    def _plan_passes(self, region: Region) -> Iterator[PassPlan]:
        cutoff, tolerance = self._settings.cutoff, self._settings.tolerance
        everyone = np.arange(region.clustered)
        if not self._fused:
            yield PassPlan(
                self._split.cutoff, Variant(self._coulomb, None, None), everyone, None, self._slack
            )
        for n, term in enumerate(region.short_range.terms):
            form, dispersion, traits = form_of(
                term, cutoff, COULOMB / cutoff, tolerance, self._dtype
            )
            if self._fused and n == 0:
                yield PassPlan(
                    cutoff, Variant(self._coulomb, form, dispersion), everyone, traits, Slack()
                )
            elif len(members := np.flatnonzero(active_atoms(term)[: region.clustered])):
                yield PassPlan(cutoff, Variant(None, form, dispersion), members, traits, Slack())
