"""The near field of one region, from positions to sums."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.geometry.images import aims_of
from rbsog.near.lists import PairLists
from rbsog.near.overlap import check_overlap
from rbsog.near.pair_loop import TALLIES, sum_pairs
from rbsog.near.polynomial import fit_far_kernel
from rbsog.near.region import Region
from rbsog.near.sites import FIELDS, collect, fill_constants, place
from rbsog.near.special import sum_special_pairs
from rbsog.near.table import CoreShell, build_table
from rbsog.result import Sums
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import in_parallel
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.units import COULOMB


class NearField:
    """Evaluates the region that it was last given, until that has `expired`."""

    def __init__(self, settings: Settings, split: Split, dtype: DTypeLike) -> None:
        self._lists: PairLists | None = None
        self.polynomial = fit_far_kernel(split.base, settings.tolerance)
        self.table: CoreShell | None = None
        if settings.near_kernel == "table":
            self.table = build_table(split, settings.tolerance, settings.table or {}, dtype)
        # Errors at bond lengths add up over all molecules alike, so they get a closer fit.
        self._bonded_polynomial = fit_far_kernel(split.base, settings.tolerance / 30)
        self._cutoff, self._dtype, self._width = split.cutoff, dtype, lane_count(dtype)
        self._energy_unit = COULOMB / split.cutoff
        self._workspace = Workspace()

    def take(self, region: Region) -> None:
        self._region, self._lists = region, None

    def evaluate(self, frame: Frame, per_atom: bool, listed: Callable[[], None]) -> Sums:
        """The owned atoms' sums. `listed` is called when the lists are done, for the clock."""
        region = self._region

        def sum_near(frame: Frame) -> Sums:
            fractional, charges, cell = frame.fractional, frame.charges, frame.cell
            if self._lists is None:
                self._arrange(region, fractional, cell, frame.threads)
            self._place(fractional, charges, cell)
            listed()
            sums = Sums(len(charges), per_atom)
            self._add_to(sums)
            points = fractional if region.special.periodic else frame.positions
            self._add_special_pairs(sums, region, points, charges, cell)
            check_overlap(sums, region, fractional, charges, cell)
            return sums

        sums = region.halo.with_ghosts(sum_near, frame, per_atom, not region.special.periodic)
        if region.tail_shares is not None:
            sums.add_inverse_volume_term(0.0, 1 / frame.cell.volume, region.tail_shares)
        return sums

    def _arrange(self, region: Region, fractional: Array, cell: Cell, threads: int) -> None:
        """Build the outer list. `fractional` holds the region's ghosts too."""
        lists = PairLists(
            region, fractional, cell, self._cutoff, self._dtype, threads, self._workspace
        )
        clusters = len(lists.atoms) // self._width + len(lists.pairs.image_sources)
        self._sites = self._workspace.array("sites", self._dtype, clusters, FIELDS, self._width)

        size = depth = None
        self._variant: tuple[bool | None, float | None, bool | None] = (None, None, None)
        if (lj := region.lennard_jones) is not None:
            geometric = lj.mixing == "geometric"
            size = np.sqrt(lj.sigma / self._cutoff) if geometric else lj.sigma / (2 * self._cutoff)
            depth = np.sqrt(4 * lj.epsilon / self._energy_unit)
            self._variant = (geometric, lj.switch and lj.switch / self._cutoff, lj.shift or None)
        fill_constants(self._sites, lists.atoms, lists.pairs, size, depth)
        self._lists = lists

    def expired(self, fractional: Array, cell: Cell) -> bool:
        return self._lists is None or self._lists.expired(fractional, cell)

    def _place(self, fractional: Array, charges: Array, cell: Cell) -> None:
        """Move the clusters to these positions, and keep the inner list complete."""
        assert self._lists is not None
        matrix = cell.matrix / self._cutoff
        place(fractional, charges, matrix, self._lists.atoms, self._lists.pairs, self._sites)
        self._lists.refresh(self._sites, fractional, cell)

    def _add_to(self, sums: Sums) -> None:
        """Sum the listed pairs into `sums`, which must be fresh."""
        assert self._lists is not None
        lists, sites, dtype, width = self._lists, self._sites, self._dtype, self._width
        threads = len(lists.shares)
        own = self._workspace.array("own", dtype, len(lists.rows.bounds), 4)
        reactions = self._workspace.array("reactions", dtype, threads, len(sites), 3, width)
        tallies = np.zeros((threads, len(sites), TALLIES, width), dtype) if sums.per_atom else None

        def task(thread: int) -> None:
            reactions[thread].fill(0)
            inputs = (lists.rows, *lists.shares[thread], sites, self.polynomial, self.table)
            outputs = (own, reactions[thread], None if tallies is None else tallies[thread])
            sum_pairs(*inputs, *self._variant, *outputs)

        in_parallel(task, threads)
        totals, sources = np.zeros((4, 4)), lists.pairs.image_sources
        force_unit = self._energy_unit / self._cutoff
        collect(own, reactions, sites, lists.atoms, sources, force_unit, sums.forces, totals)
        with np.errstate(invalid="ignore", over="ignore"):  # overlaps are diagnosed by the caller
            sums.add(self._energy_unit * totals[3, 0], self._energy_unit * totals[:3, :3])
            if tallies is not None:
                summed, real = tallies.sum(axis=0, dtype=float), len(sites) - len(sources)
                np.add.at(summed, sources, summed[real:])
                by_slot = summed[:real].transpose(0, 2, 1).reshape(-1, TALLIES)
                filled = lists.atoms >= 0
                sums.tallies[lists.atoms[filled]] += self._energy_unit * by_slot[filled]

    def _add_special_pairs(
        self, sums: Sums, region: Region, points: Array, charges: Array, cell: Cell
    ) -> None:
        """`points` are fractional coordinates or, if the pairs are not periodic, positions."""
        pairs, terms, periodic, separations = region.special
        if len(pairs):
            matrix, safe = (cell.matrix, cell.heights.min() / 2) if periodic else (np.eye(3), 0.0)
            inputs = (
                points,
                matrix,
                safe,
                charges,
                pairs,
                terms,
                aims_of(separations, cell),
                self._bonded_polynomial,
            )
            energy, virial = sum_special_pairs(*inputs, self._cutoff, sums.forces, sums.tallies)
            with np.errstate(invalid="ignore"):
                sums.add(energy, np.array(virial))
