"""One pass over the pairs of some atoms, with its own cutoff, clusters and lists."""

from typing import NamedTuple

import numpy as np

from rbsog.assembly import TOTALS, Assembly
from rbsog.near.lists import PairLists
from rbsog.near.pair_loop import BATCH, STAGED, Variant, sum_pairs
from rbsog.near.sites import clear, collect, copy_sites, place_traits, sum_virial
from rbsog.near.skin import Slack
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Chunk, Stage, parallel, run, serial, task
from rbsog.state import State, word_of
from rbsog.units import COULOMB


class PassPlan(NamedTuple):
    """What one pass sums, over which atoms, and to which cutoff in angstrom."""

    cutoff: float
    variant: Variant
    members: Array  # the atoms that take part, ghosts included
    traits: Array | None  # (all atoms, FIELDS)
    slack: Slack


class PairPass:
    """One run of the pair loop, bound to its pair lists and valid for as long as they are.

    A pass that sees no charges keeps its results while no atom moves, as when charges are being
    solved for. It cannot tell that of ghosts, so it does so only where the rank `owns_all` atoms.
    """

    def __init__(
        self, plan: PassPlan, lists: PairLists, workspace: Workspace, state: State, owns_all: bool
    ) -> None:
        self._lasts = owns_all and plan.variant.coulomb is plan.variant.smearing is None
        self._state, self._summed_at = state, np.full(3, -1)
        self.plan, self.lists, self._workspace = plan, lists, workspace
        self._unit = COULOMB / plan.cutoff  # of energy
        self._traits, self._totals = lists.sites, np.zeros((lists.chunks, TOTALS))
        self._stages: dict[tuple[bool, bool], list[Stage]] = {}
        if plan.traits is not None:
            self._traits = self._like_sites("traits")
            run([place_traits(plan.traits, lists.atoms, self._traits)], lists.chunks)
            run([copy_sites(lists.copies, np.zeros((3, 3)), 0.0, self._traits)], lists.chunks)
        self._rows = [self._rows_named(0)]

    def record(self, assembly: Assembly) -> list[Stage]:
        """Register the pass's results with the `assembly`. Return the stages that compute them."""
        wanted, lists = (assembly.with_potentials, assembly.per_atom), self.lists
        if wanted not in self._stages:
            self._stages[wanted] = self._bind(*wanted)
        assembly.add_totals(self._totals)
        assembly.add_rows(self._rows[0], lists.slots)
        tallied = enumerate(self._rows[1:] * assembly.per_atom)
        tallying = [assembly.tally_rows(rows, lists.slots, 4 * n) for n, rows in tallied]
        placing = serial(lists.scaling), parallel(lists.placing)
        return [*placing, *self._stages[wanted], parallel(*tallying)]

    def _bind(self, potentials: bool, per_atom: bool) -> list[Stage]:
        """The stages that decide what is due, sum the pairs, and collect the copies' results."""
        lists, unit, dtype = self.lists, self._unit, self.lists.sites.dtype
        chunks, width = lists.chunks, lists.sites.shape[2]
        reactions = self._like_sites("reactions")
        outputs = [(reactions, (unit / self.plan.cutoff, unit))]
        tallies = None
        if per_atom:
            tallies = self._like_sites("tallies", 2)
            outputs += [(half, (unit, unit)) for half in tallies]
            self._rows[1:] = self._rows_named(1), self._rows_named(2)
        scratch = (
            self._workspace.array(
                "staged", dtype, chunks, BATCH + lists.longest + 1, STAGED, width
            ),
            self._workspace.array("own", dtype, chunks, 64, 4),
        )
        edges = lists.pairs.edges, lists.copies.edges
        inputs = lists.rows, edges[0], lists.sites, self._traits, *self.plan.variant
        owned = len(lists.pairs.starts) - 1
        summing = [
            *(clear(*edges, array) for array, _ in outputs),
            sum_pairs(*inputs, *scratch, reactions, potentials or None, tallies, self._totals),
        ]
        virial = sum_virial(*edges, lists.sites, reactions, unit, self._totals)
        collecting = [
            collect(lists.copies, owned, array, units, rows)
            for (array, units), rows in zip(outputs, self._rows, strict=False)
        ]
        deciding, totals_due = [lists.deciding], word_of(self._state, "wants_totals")
        if self._lasts and not per_atom:
            due, totals_due = np.ones((2, 1), np.int64)
            deciding.append(_check_if_due(self._state, self._summed_at, due, totals_due))
            for job in (*summing, *collecting):
                job.when(due)
        return [
            serial(*deciding),
            parallel(*lists.refreshing, *summing, virial.when(totals_due)),
            parallel(*collecting),
        ]

    def _like_sites(self, name: str, *count: int) -> Array:
        return self._workspace.array(name, self.lists.sites.dtype, *count, *self.lists.sites.shape)

    def _rows_named(self, n: int) -> Array:
        return self._workspace.array(f"rows {n}", self.lists.sites.dtype, len(self.lists.atoms), 4)


@task
def _check_if_due(
    chunk: Chunk, state: State, summed_at: Array, due: Array, totals_due: Array
) -> None:
    """A pass is due unless it was last summed for these atoms and this cell, and as fully."""
    due[0] = 0
    for n, now in enumerate((state.changes, state.version, state.wants_totals)):
        due[0], summed_at[n] = due[0] or summed_at[n] != now, now
    totals_due[0] = due[0] and state.wants_totals
