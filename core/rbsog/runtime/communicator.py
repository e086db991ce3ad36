"""The communicator interface, implemented for a single process. `rbsog.mpi` overrides it.

Under MPI a process that raised alone would leave the others waiting. So an error is held back until
the next sum, which carries it to every process.
"""

import contextlib
import itertools
import warnings
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job


class Messages(NamedTuple):
    """The send or the receive side of an exchange: a buffer, and each other rank's rows of it."""

    buffer: Array
    rows: dict[int, slice]


class Exchange(NamedTuple):
    """The serial jobs that start a round of nonblocking messages, and that wait for it.

    Between the two, the buffers belong to MPI.
    """

    start: list[Job]
    wait: list[Job]


class Communicator:
    """The ranks of a calculation. This base class is a single rank, and sends nothing."""

    size, rank = 1, 0

    def sum(self, values: Array) -> Array:
        """The sum over processes. An error that any of them has deferred is raised on all."""
        return values

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        """`sum`, and in the same message a check that every process has the same `shared`."""
        return values

    def gather(self, values: Array) -> Array:
        """Gather a small array from every rank, as (ranks, *values.shape), on all of them."""
        return values[None]

    def summing(self, values: Array, count: Array | None = None) -> list[Job]:
        """Serial jobs that sum doubles over the ranks in place: all, or the first ``count[0]``."""
        return []

    def exchanging(self, sent: Messages, received: Messages) -> Exchange:
        """The jobs of one round of messages. All processes must start their rounds in one order."""
        return Exchange([], [])

    def deferring(self) -> AbstractContextManager[None]:
        """Hold back an error in this block until the next sum."""
        return contextlib.nullcontext()

    def together(self) -> AbstractContextManager[None]:
        """A block whose error, on any process, is raised on all as they leave it."""
        return contextlib.nullcontext()

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn collectively, since a filter may turn the warning into an error on some ranks."""
        with self.together():
            warnings.warn(message, category, stacklevel=2)


def rows_by_rank(ranks: Array) -> dict[int, slice]:
    """The slice that each rank's rows take, once the rows are sorted by their `ranks` (n,)."""
    counts = np.bincount(ranks)
    used = np.flatnonzero(counts)
    edges = itertools.pairwise([0, *counts[used].cumsum().tolist()])
    return dict(zip(used.tolist(), itertools.starmap(slice, edges), strict=True))
