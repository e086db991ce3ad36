"""Ghost exchange: positions out to the neighbours, forces back. One message per neighbour."""

import numpy as np
from mpi4py import MPI

from rbsog.mpi.team import MPITeam
from rbsog.region import Halo
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array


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
        self._outgoing, self._incoming = _slices(ranks, team.size), _slices(senders, team.size)
        self._order = np.argsort(~clustered, kind="stable")
        self._arrival = np.argsort(self._order)
        self._shifts = shifts[self._order]
        self.clustered = owned + int(clustered.sum())

    def extend(self, values: Array) -> Array:
        return np.concatenate([values, self._ghost_values(values.take(self._atoms, 0))])

    def extend_atoms(self, fractional: Array, charges: Array) -> tuple[Array, Array]:
        sent = np.column_stack([fractional.take(self._atoms, 0), charges.take(self._atoms)])
        ghosts = self._ghost_values(sent)
        moved = ghosts[:, :3] + self._shifts
        return np.concatenate([fractional, moved]), np.concatenate([charges, ghosts[:, 3]])

    def fold(self, values: Array) -> Array:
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
        comm, received = self._team.comm, np.empty((count, *sent.shape[1:]), sent.dtype)
        requests = [comm.Irecv(received[rows], rank) for rank, rows in sources.items()]
        for rank, rows in targets.items():
            requests.append(comm.Isend(sent[rows], rank))
            self._team.count("neighbour", sent[rows].nbytes)
        MPI.Request.Waitall(requests)
        return received


def _slices(ranks: Array, size: int) -> dict[int, slice]:
    """Each rank's rows in an array that is sorted by rank."""
    counts = np.bincount(ranks, minlength=size)
    ends = np.cumsum(counts)
    return {int(r): slice(ends[r] - counts[r], ends[r]) for r in np.flatnonzero(counts)}


@kernel
def _add_rows(rows: Array, indices: Array, total: Array) -> None:
    for n in range(len(rows)):
        for column in range(rows.shape[1]):
            total[indices[n], column] += rows[n, column]
