"""Ghost exchange: positions out to the neighbours, forces back. One message per neighbour."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.mpi.team import MPITeam, rows_by_rank
from rbsog.near.region import Halo
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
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
        self.clustered = owned + int(clustered.sum())

    def with_ghosts(self, frame: Frame, positions: bool) -> Frame:
        columns = frame.fractional, frame.charges, *[frame.positions] * positions
        ghosts = self._ghost_values(np.column_stack([c.take(self._atoms, 0) for c in columns]))
        return frame._replace(
            fractional=np.concatenate([frame.fractional, ghosts[:, :3] + self._shifts]),
            charges=np.concatenate([frame.charges, ghosts[:, 3]]),
            positions=np.concatenate([frame.positions, ghosts[:, 4:]])
            if positions
            else frame.positions,
        )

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
def _add_rows(rows: Array, indices: Array, total: Array) -> None:
    for n in range(len(rows)):
        for column in range(rows.shape[1]):
            total[indices[n], column] += rows[n, column]
