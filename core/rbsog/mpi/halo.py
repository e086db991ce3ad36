"""Ghost exchange: positions out to the neighbours, forces back. One message per neighbour."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.mpi.team import MPITeam, rows_by_rank
from rbsog.near.region import Halo
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import plus, row
from rbsog.sums import Sums


class MPIHalo(Halo):
    def __init__(
        self, team: MPITeam, owned: int, atoms: Array, ranks: Array, shifts: Array, clustered: Array
    ) -> None:
        """Copy n of owned atom ``atoms[n]`` goes to ``ranks[n]``, shifted by ``shifts[n]``.

        Where it arrives, the `clustered` ghosts come before those that serve special pairs only.
        """
        self._team, self._owned = team, owned
        self._atoms = atoms[np.argsort(ranks, kind="stable")]
        senders = np.full(len(ranks), team.rank)
        senders, shifts, clustered = team.deliver(ranks, senders, shifts, clustered)
        self._outgoing, self._incoming = rows_by_rank(ranks), rows_by_rank(senders)
        self._order = np.argsort(~clustered, kind="stable")
        self._arrival = np.argsort(self._order)
        self._shifts = shifts[self._order]
        self.clustered, count = owned + int(clustered.sum()), owned + len(clustered)
        # They last, so that the jobs that read them stay bound.
        self._fractional, self._charges = np.empty((count, 3)), np.empty(count)
        self._sent, self._received = np.empty((len(atoms), 4)), np.zeros((len(clustered), 4))

    def with_ghosts(self, frame: Frame, positions: bool) -> Frame:
        _pack(frame.fractional, frame.charges, self._atoms, self._sent)
        wait = self._team.start_exchange(
            lambda: self._sent, self._outgoing, self._incoming, self._received
        )
        owned, fractional, charges = self._owned, self._fractional, self._charges
        fractional[:owned], charges[:owned] = frame.fractional, frame.charges
        wait()
        _unpack(self._received, self._order, self._shifts, fractional[owned:], charges[owned:])
        given = self.extend(frame.positions) if positions else frame.positions
        return frame._replace(fractional=fractional, charges=charges, positions=given)

    def send_home(self, sums: Sums) -> None:
        sums.forces = self._fold(sums.forces)
        if sums.with_potentials:
            sums.potentials = self._fold(sums.potentials[:, None])[:, 0]
        if sums.per_atom:
            sums.tallies = self._fold(sums.tallies)

    def extend(self, values: Array) -> Array:
        """The owned atoms' values, followed by the ghosts'."""
        return np.concatenate([values, self._ghost_values(values.take(self._atoms, 0))])

    def _fold(self, values: Array) -> Array:
        """The owned atoms' values, with those of their ghosts everywhere added."""
        sent = values[self._owned :].take(self._arrival, 0)
        returned = self._exchange(sent, self._incoming, self._outgoing, len(self._atoms))
        _add_rows(returned, self._atoms, values)
        return values[: self._owned]

    def _ghost_values(self, sent: Array) -> Array:
        received = self._exchange(sent, self._outgoing, self._incoming, len(self._order))
        return received.take(self._order, 0)

    def _exchange(
        self, sent: Array, targets: dict[int, slice], sources: dict[int, slice], count: int
    ) -> Array:
        received = np.zeros((count, *sent.shape[1:]), sent.dtype)
        self._team.start_exchange(lambda: sent, targets, sources, received)()
        return received


@kernel
def _pack(fractional: Array, charges: Array, atoms: Array, packed: Array) -> None:
    for n, atom in enumerate(atoms):
        packed[n, 0], packed[n, 1], packed[n, 2] = row(fractional, atom)
        packed[n, 3] = charges[atom]


@kernel
def _unpack(packed: Array, order: Array, shifts: Array, fractional: Array, charges: Array) -> None:
    for n, at in enumerate(order):
        fractional[n, 0], fractional[n, 1], fractional[n, 2] = plus(row(packed, at), row(shifts, n))
        charges[n] = packed[at, 3]


@kernel
def _add_rows(rows: Array, indices: Array, total: Array) -> None:
    for n in range(len(rows)):
        for column in range(rows.shape[1]):
            total[indices[n], column] += rows[n, column]
