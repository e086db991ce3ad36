"""Ghost exchange: positions out to the neighbours, forces back. One message per neighbour."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.tracking import Tracked
from rbsog.mpi.communicator import MPICommunicator
from rbsog.near.local_atoms import Halo
from rbsog.runtime.communicator import Exchange, Messages, rows_by_rank
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.triples import plus, row


class GhostCopies(NamedTuple):
    """The copies of this rank's atoms that become ghosts.

    Copy n, of the owned atom ``atoms[n]``, goes to ``ranks[n]``, shifted by ``shifts[n]`` cells.
    """

    atoms: Array
    ranks: Array
    shifts: Array
    clustered: int  # the copies beyond so many serve special pairs only


class MPIHalo(Halo):
    """The ghost exchange of one rebuild: coordinates and charges out, and forces back.

    Making it sends the `copies`, each with its atom's row of `properties` (owned, columns).
    `partners` lists the ranks that may get or send any, or is None if those are unknown. Afterwards
    `properties` has the ghosts' rows too, and its first `clustered` rows are the atoms that enter
    the pair lists.
    """

    def __init__(
        self,
        comm: MPICommunicator,
        copies: GhostCopies,
        properties: Array,
        partners: list[int] | None,
    ) -> None:
        atoms, ranks, shifts, clustered = copies
        self._comm, self._atoms = comm, atoms[np.argsort(ranks, kind="stable")]
        rows = np.column_stack(
            [shifts, np.arange(len(atoms)) < clustered, properties.take(atoms, 0)]
        )
        senders, rows = comm.swap(ranks, rows, partners)
        self._outgoing, self._incoming = rows_by_rank(ranks), rows_by_rank(senders)
        self._shifts, first = rows[:, :3].copy(), rows[:, 3] > 0
        self.clustered = len(properties) + int(first.sum())
        places = np.where(
            first, len(properties) + first.cumsum(), self.clustered + (~first).cumsum()
        )
        self._ghosts = places - 1  # that the arrivals become
        self.properties = np.concatenate([properties, rows[:, 4:]])
        self.properties[self._ghosts] = rows[:, 4:]
        self._filling: tuple[Tracked, Exchange] | None = None

    def filling(self, tracked: Tracked) -> Exchange:
        if self._filling is None or self._filling[0] is not tracked:
            start, wait = self._copying(tracked.fractional, tracked.charges, self._shifts)
            if tracked.with_positions:
                more = self._copying(tracked.positions, tracked.charges, 0 * self._shifts)
                start, wait = start + more.start, wait + more.wait
            self._filling = tracked, Exchange(start, wait)
        return self._filling[1]

    def sending_home(self, values: Array, dtype: DTypeLike) -> list[Job]:
        sent, received = (
            np.empty((len(x), values.shape[1]), dtype) for x in (self._ghosts, self._atoms)
        )
        start, wait = self._comm.exchanging(
            Messages(sent, self._incoming), Messages(received, self._outgoing)
        )
        return [
            _take_rows(values, self._ghosts, sent),
            *start,
            *wait,
            _add_rows(received, self._atoms, values),
        ]

    def _copying(self, points: Array, charges: Array, shifts: Array) -> Exchange:
        """The exchange that writes the ghosts' `points`, plus their `shifts`, and their charges."""
        sent, received = np.empty((len(self._atoms), 4)), np.empty((len(self._ghosts), 4))
        start, wait = self._comm.exchanging(
            Messages(sent, self._outgoing), Messages(received, self._incoming)
        )
        packing = _pack(points, charges, self._atoms, sent)
        return Exchange(
            [packing, *start], [*wait, _unpack(received, self._ghosts, shifts, points, charges)]
        )


@task
def _pack(chunk: Chunk, points: Array, charges: Array, atoms: Array, packed: Array) -> None:
    for n in range(np.uint64(len(atoms))):
        packed[n, 0], packed[n, 1], packed[n, 2] = row(points, atoms[n])
        packed[n, 3] = charges[np.uint64(atoms[n])]


@task
def _unpack(
    chunk: Chunk, packed: Array, ghosts: Array, shifts: Array, points: Array, charges: Array
) -> None:
    for n in range(np.uint64(len(ghosts))):
        at = np.uint64(ghosts[n])
        points[at, 0], points[at, 1], points[at, 2] = plus(row(packed, n), row(shifts, n))
        charges[at] = packed[n, 3]


@task
def _take_rows(chunk: Chunk, values: Array, indices: Array, rows: Array) -> None:
    for column in range(np.uint64(rows.shape[1])):
        for n in range(np.uint64(len(rows))):
            rows[n, column] = values[np.uint64(indices[n]), column]


@task
def _add_rows(chunk: Chunk, rows: Array, indices: Array, total: Array) -> None:
    for column in range(np.uint64(rows.shape[1])):
        for n in range(np.uint64(len(rows))):
            total[np.uint64(indices[n]), column] += rows[n, column]
