"""Collective operations that carry errors along, so that all ranks raise and none waits."""

import collections
import contextlib
import functools
import itertools
import math
import pickle
import secrets
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI, run
from numpy.typing import DTypeLike

from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private[0].Free())
_SWAP, _POST = 1, 10  # tags. `deliver` takes the next one too.
_DIGITS = 14  # bits per number of a fingerprint, so that sums of squares are exact


class MPITeam(Team):
    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}"
            )
        if comm.Get_attr(_PRIVATE) is None:  # our messages must never meet the user's
            duplicate = comm.Dup()
            machines = len(set(duplicate.allgather(MPI.Get_processor_name())))
            comm.Set_attr(_PRIVATE, (duplicate, itertools.count(), machines))
        private: Any = comm.Get_attr(_PRIVATE)
        self.comm, self._rounds, self.machines = private
        self.rank, self.size = comm.rank, comm.size
        self.traffic: collections.Counter[tuple[str, str]] = (
            collections.Counter()
        )  # what this rank has sent
        self._error: Exception | None = None
        self._unfinished: list[MPI.Request] = []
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

    def start_sum(
        self, compute: Callable[[], Array], shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> Callable[[], Array]:
        size = math.prod(shape)
        buffer = np.zeros(size + 1, dtype)  # the last number counts the ranks that have failed
        with self.deferring():
            buffer[:size] = compute().ravel()
        buffer[size] = self._error is not None
        self._unfinished.append(self.comm.Iallreduce(MPI.IN_PLACE, buffer.view(buffer.real.dtype)))
        self.count("reduction", buffer.nbytes)

        def wait() -> Array:
            MPI.Request.Waitall(self._unfinished)
            self._unfinished.clear()
            if buffer[size]:
                self._raise_everywhere()
            return buffer[:size].reshape(shape)

        return wait

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        digest = zlib.crc32(repr(shared).encode())
        digits = np.array([digest % 2**_DIGITS, digest >> 32 - _DIGITS], float)
        totals = self.sum(np.concatenate([values, digits, digits**2]))
        if (totals[-4:-2] ** 2 != self.size * totals[-2:]).any():
            raise ValueError(complaint)
        return totals[:-4]

    def agree_on_settings(self, keywords: Mapping[str, Any], also: tuple[str, ...]) -> Settings:
        """Check the keywords. Without a seed, all ranks take one of rank 0's."""
        seed = self.comm.bcast(secrets.randbits(63))
        with self.together():
            unseeded = keywords.get("seed") is None
            settings = Settings.of({**keywords, "seed": seed} if unseeded else keywords, also)
        shared = vars(settings) | {"threads": None}
        self.sum_if_agreed(np.empty(0), shared, "the ranks were given different keywords or seeds")
        return settings

    def gather(self, values: Array) -> Array:
        everyone = np.empty((self.size, *values.shape), values.dtype)
        self.comm.Allgather(np.ascontiguousarray(values), everyone)
        self.count("gather", values.nbytes)
        return everyone

    def start_exchange(
        self,
        compute: Callable[[], Array],
        outgoing: dict[int, slice],
        incoming: dict[int, slice],
        received: Array,
    ) -> Callable[[], object]:
        requests = [self.comm.Irecv(received[rows], rank, 0) for rank, rows in incoming.items()]
        sent = received[:0]  # after an error, an empty message ends the other's wait
        with self.deferring():
            sent = compute()
        requests += [self.comm.Isend(sent[rows], rank, 0) for rank, rows in outgoing.items()]
        self.count("neighbour", sent.nbytes, len(outgoing))
        self._unfinished += requests
        return functools.partial(MPI.Request.Waitall, requests)

    def swap(self, sent: dict[int, Array], received: dict[int, Array]) -> None:
        requests = [self.comm.Irecv(array, rank, _SWAP) for rank, array in received.items()]
        requests += [self.comm.Isend(array, rank, _SWAP) for rank, array in sent.items()]
        self.count("grid", sum(array.nbytes for array in sent.values()), len(sent))
        MPI.Request.Waitall(requests)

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

    def _post(self, parcels: dict[int, list[Array]]) -> dict[int, list[Array]]:
        """Only ranks that have something for each other talk. A rank whose parcels have all been
        taken enters a barrier, and listens until that ends (Hoefler, Siebert and Lumsdaine's NBX)."""
        tag = _POST + next(self._rounds) % 2  # a quick rank may be a round ahead
        received = {self.rank: parcels.pop(self.rank)} if self.rank in parcels else {}
        sends = [self.comm.issend(parcel, rank, tag) for rank, parcel in parcels.items()]
        for parcel in parcels.values():
            self.count("migration", sum(array.nbytes for array in parcel))
        barrier, status = None, MPI.Status()
        while barrier is None or not barrier.Test():
            if message := self.comm.improbe(tag=tag, status=status):
                received[status.source] = message.recv()
            elif barrier is None and MPI.Request.Testall(sends):
                barrier = self.comm.Ibarrier()
            else:
                time.sleep(0)  # let another rank have this core
        return dict(sorted(received.items()))

    def in_turn(self, draw: Callable[[int], Array], length: int) -> Callable[[int], Array]:
        """The paper's scheme (section 3.4). In each round of `size` steps every rank draws one
        batch, and each batch is broadcast during the step before it is needed."""
        own = functools.lru_cache(maxsize=1)(lambda round_: draw(round_ * self.size + self.rank))
        batches: dict[int, Array] = {}

        def broadcast(step: int) -> MPI.Request:
            round_, root = divmod(step, self.size)
            mine = own(round_)
            batches[step] = mine if root == self.rank else np.empty(length, np.int64)
            self.count("broadcast", mine.nbytes)
            return self.comm.Ibcast(batches[step], root)

        def shared_draw(step: int) -> Array:
            for stale in batches.keys() - {step, step + 1}:
                del batches[stale]
            if step not in batches:
                broadcast(step).Wait()
            if step + 1 not in batches:
                self._unfinished.append(broadcast(step + 1))  # the step's next sum waits for it
            return batches[step]

        return shared_draw

    def count(self, kind: str, size: int, calls: int = 1) -> None:
        self.traffic[kind, "calls"] += calls
        self.traffic[kind, "bytes"] += size

    def _raise_everywhere(self) -> None:
        own, self._error = self._error, None
        try:
            portable = pickle.loads(pickle.dumps(own))
        except Exception:
            portable = RuntimeError(repr(own))
        errors = self.comm.allgather(portable)
        if own is not None:
            raise own
        rank, error = next((rank, error) for rank, error in enumerate(errors) if error is not None)
        error.add_note(f"This happened on rank {rank}.")
        raise error


def rows_by_rank(ranks: Array) -> dict[int, slice]:
    """Each rank's rows, once they are sorted by rank."""
    counts = np.bincount(ranks)
    ends = np.cumsum(counts)
    return {int(r): slice(ends[r] - counts[r], ends[r]) for r in np.flatnonzero(counts)}


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """A rank that dies in the user's code must end the job, or the others would wait forever."""
    previous = sys.excepthook

    def report_and_abort(*details: Any) -> None:
        previous(*details)
        run.set_abort_status(1)

    sys.excepthook = report_and_abort
