"""The driver behind `Engine(comm=...)`, for hosts that hold every atom on every rank."""

import dataclasses
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from rbsog.geometry.molecules.graphs import join_molecules
from rbsog.geometry.tracking import Tracker
from rbsog.interactions.pairs import SpecialPairs, pairs_from_terms
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.partitions import Migrating
from rbsog.near.local_atoms import GaussianCharges, LocalAtoms
from rbsog.result import Result
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.threads.machine import array_at
from rbsog.runtime.triples import row
from rbsog.state import State
from rbsog.step.driver import Driver, Read, Wanted
from rbsog.step.partition import Call, Reach

_DRIFTED = (
    "the ranks hold different positions, cells or charges, so they have drifted apart. Run the "
    "same script on every rank, and seed every random generator alike (the thermostat's too)."
)


class _Part(Migrating):
    """A rank's domain of a system that it sees whole, so that it can make molecules whole."""

    whole: Call  # as Python last read it
    pairs: Array  # all that are special
    addresses: Array  # of the whole positions and charges

    def starting_positions(self, call: Call) -> Array:
        return join_molecules(self.whole.positions, self.pairs, call.cell)[self._ids]

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        rebuilt = super().rebuild(call, tracker, reach)
        everyone = self._comm.mpi.allgather(self._ids)
        self._counts, self.given_atoms = (
            np.array([len(ids) for ids in everyone]),
            len(self.whole.charges),
        )
        self._places = np.empty(self.given_atoms, np.int64)
        self._places[np.concatenate(everyone)] = np.arange(self.given_atoms)
        self._gathered = np.empty((self.given_atoms, 3))
        return rebuilt

    def point_at(self, state: State, positions: Array, charges: Array) -> None:
        self.addresses[:] = address_of(positions), address_of(charges)

    def reading(self, state: State) -> list[Job]:
        own = np.empty((len(self._ids), 3)), np.empty(len(self._ids))
        return [_take_own(state, self.addresses, self.given_atoms, self._ids, *own)]

    def writing(self, state: State, forces: Array | None) -> list[Job]:
        assert forces is not None
        return self._comm.gathering(forces[: len(self._ids)], self._gathered, 3 * self._counts)

    def forces_of(self, forces: Array) -> Array:
        return self._gathered.take(self._places, 0)

    def gather(self, values: Array) -> Array:
        """Every atom's row, from each rank's rows of its own atoms."""
        whole = np.empty((self.given_atoms, *values.shape[1:]))
        counts = self._counts * int(np.prod(values.shape[1:]))
        self._comm.mpi.Allgatherv(np.ascontiguousarray(values), [whole, counts])
        return whole.take(self._places, 0)


class ReplicatedDriver(Driver):
    """A driver that takes the whole system, steps this rank's part, and gathers the results."""

    comm: MPICommunicator

    def __init__(self, comm: Any, keywords: Mapping[str, Any], also: tuple[str, ...]) -> None:
        comm = MPICommunicator(comm)
        super().__init__(comm.agree_on_settings(keywords, also), comm)
        self._own = SimpleNamespace(ids=np.empty(0, np.int64), arrays={})
        self._atoms, self._rejoined = -1, False
        self._addresses = np.zeros(2, np.int64)

    def divide(
        self,
        special: SpecialPairs,
        short_range: ShortRange,
        smeared: GaussianCharges | None,
        rejoined: bool,
    ) -> None:
        """Take the whole system's interactions. They are divided at the next step."""
        given = [
            special.pairs,
            special.terms(),
            *short_range.columns(),
            smeared.widths if smeared else 0,
            *(t.tail for t in short_range.terms),
        ]
        prints = [special.periodic, *(_fingerprint(np.array(x, float)) for x in given)]
        complaint = "the ranks have different exclusions or Lennard-Jones parameters or widths"
        self.comm.sum_if_agreed(np.empty(0), prints, complaint)
        self._special, self._short_range, self._smeared = special, short_range, smeared
        self._part: _Part | None = None
        self._recorded, self._rejoined = {}, self._rejoined or rejoined

    def compute(
        self,
        read: Read,
        positions: Any,
        cell: Any,
        charges: Any,
        step: Any,
        wanted: Wanted,
        fingerprint: int = 0,
    ) -> Result:
        result = super().compute(read, positions, cell, charges, step, wanted)
        if result.potentials is None:
            return result
        assert self._part is not None
        found = {name: getattr(result, name) for name in ("potentials", "energies", "virials")}
        whole: dict[str, Any] = {n: self._part.gather(v) for n, v in found.items() if v is not None}
        return dataclasses.replace(result, **whole)

    def _own_input(self, read: Read) -> Read:
        """Check that the ranks hold one system, divide it if need be, and read this rank's part."""
        prints, comm, own = None, self.comm, self._own
        with comm.deferring():
            whole = read()
            prints = [
                _fingerprint(array) for array in (whole.positions, whole.cell.given, whole.charges)
            ]
        comm.sum_if_agreed(np.empty(0), prints, _DRIFTED)
        if self._atoms != len(whole.charges):
            own.ids = np.array_split(np.arange(len(whole.charges)), comm.size)[comm.rank]
            self._atoms, self._part, self._tracker = len(whole.charges), None, None
        if self._part is None:
            self._part = self._part_of(own.ids)
            self.take(self._part, rejoined=self._rejoined)
            self._part.pairs, self._part.addresses, self._rejoined = (
                self._special.pairs,
                self._addresses,
                False,
            )
        self._part.whole = whole
        self._part.point_at(self.state, whole.positions, whole.charges)
        return lambda: whole._replace(
            positions=whole.positions.take(own.ids, 0), charges=whole.charges.take(own.ids)
        )

    def _check_input(self, read: Read) -> Any:
        return super()._check_input(self._own_input(read))

    def _part_of(self, ids: Array) -> _Part:
        special, rows = self._special, slice(self.comm.rank, None, self.comm.size)
        own = pairs_from_terms(special.pairs[rows], special.terms()[rows], special.periodic)
        short_range, smeared = self._short_range.sized(self._atoms).take(ids), self._smeared
        smeared = smeared and smeared._replace(widths=smeared.sized(self._atoms).widths[ids])
        return _Part(self.comm, self._own, own, short_range, self.settings.cutoff, smeared)


def _fingerprint(array: Array) -> tuple[int, int]:
    return array.size, _weighted_sum(array.ravel().view(np.int64))


@kernel
def _weighted_sum(words: Array) -> int:
    """A checksum of int64 words that depends on their order, many times faster than a CRC."""
    total = 0
    for n in range(len(words)):
        total += (words[n] ^ words[n] >> 31) * (2 * n + 1)
    return total


@task
def _take_own(
    chunk: Chunk,
    state: State,
    addresses: Array,
    atoms: int,
    ids: Array,
    positions: Array,
    charges: Array,
) -> None:
    """Point the state at copies of this rank's rows, and write a digest of the whole arrays."""
    whole = array_at(addresses[0], (atoms, 3), positions), array_at(addresses[1], (atoms,), charges)
    for n, atom in enumerate(ids):
        (positions[n, 0], positions[n, 1], positions[n, 2]) = row(whole[0], atom)
        charges[n] = whole[1][atom]
    state.positions, state.charges = positions.ctypes.data, charges.ctypes.data
    state.digest = _weighted_sum(array_at(addresses[0], (3 * atoms,), ids))
    state.digest += 48271 * _weighted_sum(array_at(addresses[1], (atoms,), ids))
