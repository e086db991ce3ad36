"""Collective operations that carry errors along, so that all ranks raise and none waits."""

import contextlib
import functools
import itertools
import math
import pickle
import secrets
import sys
import time
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI, run

from rbsog.mpi.calls import (
    STATUS_WORDS,
    Library,
    gather_from_ranks,
    start_messages,
    sum_over_ranks,
    wait_for_messages,
)
from rbsog.runtime.communicator import Communicator, Exchange, Messages, rows_by_rank
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Job
from rbsog.settings import Settings

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private[0].Free())
_SWAP, _POST = 2, 10  # tags. `deliver` takes the next one too.
_NO_ROWS = slice(0)
_DIGITS = 14  # bits per number of a fingerprint, so that sums of squares are exact


class MPICommunicator(Communicator):
    """The `Communicator` over MPI. It works on a private duplicate of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}"
            )
        if comm.Get_attr(_PRIVATE) is None:  # our messages must never meet the user's
            duplicate = comm.Dup()
            comm.Set_attr(_PRIVATE, (duplicate, itertools.count(), Library.of(duplicate)))
        private: Any = comm.Get_attr(_PRIVATE)
        self.mpi, self._rounds, self._library = private
        self.rank, self.size = comm.rank, comm.size
        # The collectives, messages and bytes of this rank's compiled jobs, as `mpi.calls` counts them.
        self.traffic = np.zeros(4, np.int64)
        self._error: Exception | None = None
        if self.size > 1:
            _abort_on_uncaught_errors()

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._error = self._error or error

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        with self.deferring():
            yield
        self.sum(np.empty(0))

    def sum(self, values: Array) -> Array:
        buffer = np.append(values, float(self._error is not None))  # which counts the failed ranks
        self.mpi.Allreduce(MPI.IN_PLACE, buffer)
        if buffer[-1]:
            self._raise_everywhere()
        return buffer[:-1].reshape(values.shape)

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        digest = zlib.crc32(repr(shared).encode())
        digits = np.array([digest % 2**_DIGITS, digest >> 32 - _DIGITS], float)
        totals = self.sum(np.concatenate([values, digits, digits**2]))
        if (totals[-4:-2] ** 2 != self.size * totals[-2:]).any():
            raise ValueError(complaint)
        return totals[:-4]

    def agree_on_settings(self, keywords: Mapping[str, Any], also: tuple[str, ...]) -> Settings:
        """Check the keywords, and that all ranks have the same. Rank 0 draws any missing seed."""
        seed = self.mpi.bcast(secrets.randbits(63))
        with self.together():
            unseeded = keywords.get("seed") is None
            settings = Settings.of({**keywords, "seed": seed} if unseeded else keywords, also)
        shared = vars(settings) | {"threads": None}
        self.sum_if_agreed(np.empty(0), shared, "the ranks were given different keywords or seeds")
        return settings

    def gather(self, values: Array) -> Array:
        everyone = np.empty((self.size, *values.shape), values.dtype)
        self.mpi.Allgather(np.ascontiguousarray(values), everyone)
        return everyone

    def summing(self, values: Array, count: Array | None = None) -> list[Job]:
        count = np.array([len(values)]) if count is None else count
        return [sum_over_ranks(self._library, values, count, self.traffic)] if self.size > 1 else []

    def exchanging(self, sent: Messages, received: Messages) -> Exchange:
        table = []
        for is_sent, (buffer, rows) in enumerate((received, sent)):
            address, size = address_of(buffer), buffer.itemsize * math.prod(buffer.shape[1:])
            table += [
                (address + size * own.start, size * (own.stop - own.start), rank, is_sent)
                for rank, own in rows.items()
            ]
        if not table:
            return Exchange([], [])
        requests = np.zeros(len(table), np.int64)
        statuses = np.zeros((len(table), STATUS_WORDS), np.int64)
        start = start_messages(self._library, np.array(table, np.int64), requests, self.traffic)
        wait = wait_for_messages(self._library, requests, statuses)
        return Exchange([start.keeping((sent, received))], [wait])

    def gathering(self, own: Array, everyone: Array, counts: Array) -> list[Job]:
        """The serial job that gathers ``counts[rank]`` doubles from each rank into `everyone`."""
        places = np.array([counts, np.cumsum(counts) - counts], np.intc)
        return [gather_from_ranks(self._library, own, everyone, places, self.traffic)]

    def deliver(self, ranks: Array, *arrays: Array) -> list[Array]:
        """Send row n of each array to ``ranks[n]``. Rows arrive in order of sender, then of n."""
        order = np.argsort(ranks.astype(np.min_scalar_type(self.size)), kind="stable")
        parcels = {
            rank: [array.take(order[rows], 0) for array in arrays]
            for rank, rows in rows_by_rank(ranks).items()
        }
        received = self._post(parcels).values()
        return [
            np.concatenate(pieces)
            for pieces in zip([a[:0] for a in arrays], *received, strict=True)
        ]

    def swap(self, ranks: Array, rows: Array, partners: list[int] | None) -> tuple[Array, Array]:
        """Send row n of a table of doubles to ``ranks[n]``. Return the senders and their rows.

        Those come in order of sender, and then of n. It is quicker than `deliver` if every rank
        knows its `partners`: the others that it may hear from, which are those that may hear from
        it.
        """
        if partners is None:
            senders, rows = self.deliver(ranks, np.full(len(ranks), self.rank), rows)
            return senders, rows
        rows = rows.take(np.argsort(ranks.astype(np.min_scalar_type(self.size)), kind="stable"), 0)
        parts, status, everyone = rows_by_rank(ranks), MPI.Status(), sorted([*partners, self.rank])
        sends = [self.mpi.Isend(rows[parts.get(rank, _NO_ROWS)], rank, _SWAP) for rank in everyone]
        messages, counts = [], []
        for rank in everyone:
            messages.append(self.mpi.Mprobe(rank, _SWAP, status))
            counts.append(status.Get_count(MPI.DOUBLE) // rows.shape[1])
        received = np.empty((sum(counts), rows.shape[1]))
        for message, count, end in zip(messages, counts, itertools.accumulate(counts), strict=True):
            message.Recv(received[end - count : end])
        MPI.Request.Waitall(sends)
        return np.repeat(everyone, counts), received

    def _post(self, parcels: dict[int, list[Array]]) -> dict[int, list[Array]]:
        """Send each parcel to its rank, and return those that arrive, by sender.

        Only ranks that have something for each other talk. A rank whose parcels have all been taken
        enters a barrier, and listens until that ends (Hoefler, Siebert and Lumsdaine's NBX).
        """
        tag = _POST + next(self._rounds) % 2  # a quick rank may be a round ahead
        received = {self.rank: parcels.pop(self.rank)} if self.rank in parcels else {}
        sends = [self.mpi.issend(parcel, rank, tag) for rank, parcel in parcels.items()]
        barrier, status = None, MPI.Status()
        while barrier is None or not barrier.Test():
            if message := self.mpi.improbe(tag=tag, status=status):
                received[status.source] = message.recv()
            elif barrier is None and MPI.Request.Testall(sends):
                barrier = self.mpi.Ibarrier()
            else:
                time.sleep(0)  # let another rank have this core
        return dict(sorted(received.items()))

    def _raise_everywhere(self) -> None:
        """Raise this rank's deferred error or, if it has none, that of the lowest failed rank."""
        own, self._error = self._error, None
        try:
            portable = pickle.loads(pickle.dumps(own))
        except Exception:
            portable = RuntimeError(repr(own))
        errors = self.mpi.allgather(portable)
        if own is not None:
            raise own
        rank, error = next((rank, error) for rank, error in enumerate(errors) if error is not None)
        error.add_note(f"This happened on rank {rank}.")
        raise error


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """Have an uncaught exception abort the job, or the other ranks would wait forever."""
    previous = sys.excepthook

    def report_and_abort(*details: Any) -> None:
        previous(*details)
        run.set_abort_status(1)

    sys.excepthook = report_and_abort
