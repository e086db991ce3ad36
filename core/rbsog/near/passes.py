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
        self._unit = COULOMB / plan.cutoff  # of energy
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

    def sum_rows(self, thread: int, tallies: Array | None) -> float:
        lists = self.lists
        clear(lists.touched[thread], reactions := self._reactions[thread])
        rows, scratch = (
            (lists.rows, *lists.shares[thread]),
            (self._staged[thread], self._scratch[thread]),
        )
        outputs = reactions, None if tallies is None else tallies[thread]
        return self._unit * sum_pairs(
            *rows, lists.sites, self._traits, *self._variant, *scratch, *outputs
        )

    def collect(self, forces: Array, first: bool, thread: int) -> Array:
        """Add the forces or, as the `first` pass, write them. Return the virial in Voigt order."""
        lists, virial = self.lists, np.zeros(8)
        inputs = self._reactions, lists.touched, lists.sites, lists.atoms, lists.pairs.image_starts
        clusters = share(lists.clusters, thread, len(self._reactions))
        collect(
            *inputs,
            self._unit / self._cutoff,
            first,
            self._scratch[thread].ravel(),
            forces,
            virial,
            *clusters,
        )
        return self._unit * virial

    def new_tallies(self) -> Array:
        threads, clusters, _, width = self._reactions.shape
        return np.zeros((threads, clusters, TALLIES, width), self._reactions.dtype)

    def add_tallies(self, tallies: Array, sums: Sums) -> None:
        summed, real, atoms = (
            tallies.sum(axis=0, dtype=float),
            self.lists.clusters,
            self.lists.atoms,
        )
        sources = np.repeat(np.arange(real), np.diff(self.lists.pairs.image_starts))
        np.add.at(summed, sources, summed[real:-1])
        by_slot = summed[:real].transpose(0, 2, 1).reshape(-1, TALLIES)
        sums.tallies[atoms[atoms >= 0]] += self._unit * by_slot[atoms >= 0]


def add_passes(passes: list[PairPass], sums: Sums, threads: int) -> None:
    """The first pass must have every clustered atom."""
    work = [(each, each.new_tallies() if sums.per_atom else None) for each in passes]
    energies = in_parallel(
        lambda thread: sum(each.sum_rows(thread, t) for each, t in work), threads
    )
    sums.energy += sum(energies)
    for each, tallies in work:
        virials = in_parallel(
            functools.partial(each.collect, sums.forces, each is passes[0]), threads
        )
        sums.virial += functools.reduce(np.add, virials)[FROM_VOIGT]
        if tallies is not None:
            each.add_tallies(tallies, sums)
