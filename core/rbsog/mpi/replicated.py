"""The driver behind `Engine(comm=...)`, for hosts that hold every atom on every rank."""

import dataclasses
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from rbsog.geometry.tracking import join_molecules
from rbsog.mpi.shares import Migrating
from rbsog.mpi.team import MPITeam
from rbsog.near.region import Clouds
from rbsog.pairs import SpecialPairs, pairs_from_terms
from rbsog.result import Result
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.short_range import ShortRange
from rbsog.step.driver import Driver
from rbsog.step.share import Call

_DRIFTED = (
    "the ranks hold different positions, cells or charges, so they have drifted apart. Run the "
    "same script on every rank, and seed every random generator alike (the thermostat's too)."
)


class _Part(Migrating):
    """A share that can see the whole system, and so can mend split molecules."""

    whole: tuple[Array, Array]  # all positions, and all pairs

    def starting_positions(self, call: Call) -> Array:
        return join_molecules(*self.whole, call.cell)[self._ids]


class ReplicatedDriver(Driver):
    """Takes the whole system's input, steps this rank's part, and gathers the whole result."""

    team: MPITeam

    def __init__(self, comm: Any, keywords: Mapping[str, Any], also: tuple[str, ...]) -> None:
        team = MPITeam(comm)
        super().__init__(team.agree_on_settings(keywords, also), team)
        self._own = SimpleNamespace(ids=None, arrays={})
        self._atoms = -1
        self._gathered_ids: Array | None = None

    def divide(self, special: SpecialPairs, short_range: ShortRange, clouds: Clouds | None) -> None:
        """Take the whole system's interactions."""
        given = [
            special.pairs,
            special.terms(),
            *short_range.columns(),
            clouds.widths if clouds else 0,
            *(t.tail for t in short_range.terms),
        ]
        prints = [special.periodic, *(_fingerprint(np.array(x, float)) for x in given)]
        complaint = "the ranks have different exclusions or Lennard-Jones parameters or widths"
        self.team.sum_if_agreed(np.empty(0), prints, complaint)
        self._special, self._short_range, self._clouds = special, short_range, clouds
        self._part: _Part | None = None

    def step(self, read: Callable[[], Call], renew: Callable[[], bool] | None = None) -> Result:
        prints = None
        with self.team.deferring():
            positions, cell, charges, request, _ = read()
            prints = [_fingerprint(array) for array in (positions, cell.given, charges)]
        self.team.sum_if_agreed(np.empty(0), prints, _DRIFTED)
        own, team = self._own, self.team
        if self._atoms != len(positions):
            own.ids = np.array_split(np.arange(len(positions)), team.size)[team.rank]
            self._atoms, self._part, self._tracker = len(positions), None, None
        if self._part is None:
            self._part = self._share_of(own.ids)
            self.take(self._part)
        self._part.whole = positions, self._special.pairs

        call = Call(positions.take(own.ids, 0), cell, charges.take(own.ids), request)
        result = super().step(lambda: call, renew)
        if self._gathered_ids is not own.ids:  # on all ranks at once: after a migration
            everyone = team.comm.allgather(own.ids)
            self._counts = np.array([len(ids) for ids in everyone])
            self._places = np.empty(len(positions), np.int64)
            self._places[np.concatenate(everyone)] = np.arange(len(positions))
            self._gathered_ids = own.ids
        names = "forces", "potentials", "energies", "virials"
        found = {name: getattr(result, name) for name in names}
        whole: dict[str, Any] = {n: self._gather(v) for n, v in found.items() if v is not None}
        return dataclasses.replace(result, **whole)

    def _share_of(self, ids: Array) -> _Part:
        special, rows = self._special, slice(self.team.rank, None, self.team.size)
        own = pairs_from_terms(special.pairs[rows], special.terms()[rows], special.periodic)
        short_range, clouds = self._short_range.sized(self._atoms).take(ids), self._clouds
        clouds = clouds and clouds._replace(widths=clouds.sized(self._atoms).widths[ids])
        return _Part(self.team, self._own, own, short_range, self.settings.cutoff, clouds)

    def _gather(self, values: Array) -> Array:
        whole = np.empty((self._atoms, *values.shape[1:]))
        counts = self._counts * int(np.prod(values.shape[1:]))
        self.team.comm.Allgatherv(np.ascontiguousarray(values), [whole, counts])
        return whole.take(self._places, 0)


def _fingerprint(array: Array) -> tuple[int, int]:
    return array.size, _weighted_sum(array.ravel().view(np.uint64))


@kernel
def _weighted_sum(words: Array) -> int:
    """It changes with any bit and with the order, and is many times faster than a CRC."""
    total = np.uint64(0)
    for n in range(len(words)):
        total += (words[n] ^ words[n] >> np.uint64(31)) * np.uint64(2 * n + 1)
    return int(total >> np.uint64(1) ^ total & np.uint64(1))
