"""Collective operations that carry errors along, so that all ranks raise and none waits."""

import collections
import contextlib
import functools
import pickle
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI, run

from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.team import Team

_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
_DIGITS = 14  # bits per number of a fingerprint, so that sums of squares are exact


class MPITeam(Team):
    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}"
            )
        if comm.Get_attr(_PRIVATE) is None:  # our messages must never meet the user's
            comm.Set_attr(_PRIVATE, comm.Dup())
        self.comm: Any = comm.Get_attr(_PRIVATE)
        self.rank, self.size = comm.rank, comm.size
        self.traffic: collections.Counter[str] = collections.Counter()  # what this rank has sent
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

    def start_sum(self, values: Array) -> Callable[[], Array]:
        buffer = np.append(values.ravel().view(float), self._error is not None)
        self._unfinished.append(self.comm.Iallreduce(MPI.IN_PLACE, buffer))
        self.count("reduction", buffer.nbytes)

        def wait() -> Array:
            MPI.Request.Waitall(self._unfinished)
            self._unfinished.clear()
            if buffer[-1]:
                self._raise_everywhere()
            return buffer[:-1].view(values.dtype).reshape(values.shape)

        return wait

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        """`sum`, and in the same message a check that every rank has the same `shared`."""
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

    def deliver(self, ranks: Array, *arrays: Array) -> list[Array]:
        """Send row n of each array to ``ranks[n]``. Rows arrive in order of sender, then of n."""
        order = np.argsort(ranks.astype(np.min_scalar_type(self.size)), kind="stable")
        ends = np.cumsum(np.bincount(ranks, minlength=self.size))
        parcels = [[array.take(rows, 0) for array in arrays] for rows in np.split(order, ends[:-1])]
        own, parcels[self.rank] = parcels[self.rank], []
        self.count("all-to-all", sum(array.nbytes for parcel in parcels for array in parcel))
        received = self.comm.alltoall(parcels)
        received[self.rank] = own
        return [np.concatenate(pieces) for pieces in zip(*received, strict=True)]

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

    def count(self, kind: str, size: int) -> None:
        self.traffic.update({f"{kind} calls": 1, f"{kind} bytes": size})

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


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """A rank that dies in the user's code must end the job, or the others would wait forever."""
    previous = sys.excepthook

    def report_and_abort(*details: Any) -> None:
        previous(*details)
        run.set_abort_status(1)

    sys.excepthook = report_and_abort
