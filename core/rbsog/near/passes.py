"""One pass over the pairs of some atoms, with its own cutoff, clusters and lists."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.frame import Frame
from rbsog.near.buffers import Slack
from rbsog.near.lists import PairLists
from rbsog.near.pair_loop import BATCH, STAGED, TALLIES, Variant, sum_pairs
from rbsog.near.region import Region
from rbsog.near.sites import clear, collect, spread_traits
from rbsog.result import FROM_VOIGT, Sums
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import in_parallel, in_shares, share
from rbsog.units import COULOMB


class PassPlan(NamedTuple):
    cutoff: float
    variant: Variant
    members: Array  # the atoms that take part, ghosts included
    traits: Array | None  # (all atoms, FIELDS)
    slack: Slack


class PairPass:
    """It serves one arrangement of the atoms."""

    def __init__(
        self,
        plan: PassPlan,
        region: Region,
        frame: Frame,
        buffer: float,
        dtype: DTypeLike,
        workspace: Workspace,
    ) -> None:
        self._cutoff, self._variant, threads = plan.cutoff, plan.variant, frame.threads
        arguments = plan.members, plan.cutoff, buffer, plan.slack, dtype, workspace
        self.lists = lists = PairLists(region, frame, *arguments)
        self._traits, shape = lists.sites, lists.sites.shape
        if plan.traits is not None:
            self._traits = workspace.array("traits", dtype, *shape)
            self._traits[-1] = 0
            inputs = plan.traits, lists.atoms, lists.pairs.image_starts, self._traits
            in_shares(lambda a, b: spread_traits(*inputs, a, b), lists.clusters, threads)
        self._reactions = workspace.array("reactions", dtype, threads, *shape)
        self._staged = workspace.array(
            "staged", dtype, threads, BATCH + lists.longest + 1, STAGED, shape[2]
        )
        self._scratch = workspace.array("scratch", dtype, threads, 64, 4)

    def add_to(self, sums: Sums) -> None:
        lists, threads, unit = self.lists, len(self._reactions), COULOMB / self._cutoff
        sites, image_starts = lists.sites, lists.pairs.image_starts
        tallies = None
        if sums.per_atom:
            tallies = np.zeros((threads, len(sites), TALLIES, sites.shape[2]), sites.dtype)

        def sum_rows(thread: int) -> float:
            clear(lists.touched[thread], reactions := self._reactions[thread])
            outputs = (
                self._staged[thread],
                self._scratch[thread],
                reactions,
                None if tallies is None else tallies[thread],
            )
            rows = lists.rows, *lists.shares[thread]
            return sum_pairs(*rows, sites, self._traits, *self._variant, *outputs)

        def collect_forces(thread: int) -> Array:
            virial, scratch = np.zeros(8), self._scratch[thread].ravel()
            inputs = self._reactions, lists.touched, sites, lists.atoms, image_starts
            clusters = share(lists.clusters, thread, threads)
            collect(*inputs, unit / self._cutoff, scratch, sums.forces, virial, *clusters)
            return virial

        energy = sum(in_parallel(sum_rows, threads))
        virial = functools.reduce(np.add, in_parallel(collect_forces, threads))
        sums.add(unit * energy, unit * virial[FROM_VOIGT])
        if tallies is not None:
            summed, real = tallies.sum(axis=0, dtype=float), lists.clusters
            np.add.at(summed, np.repeat(np.arange(real), np.diff(image_starts)), summed[real:-1])
            by_slot, filled = (
                summed[:real].transpose(0, 2, 1).reshape(-1, TALLIES),
                lists.atoms >= 0,
            )
            sums.tallies[lists.atoms[filled]] += unit * by_slot[filled]
