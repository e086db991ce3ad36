"""The processes that share a calculation. `rbsog.mpi` overrides the communicator of one that is here.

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
    """One side of an exchange: for each other rank, its rows of a buffer."""

    buffer: Array
    rows: dict[int, slice]


class Exchange(NamedTuple):
    """Serial jobs. Between the two, the buffers belong to MPI."""

    start: list[Job]
    wait: list[Job]


class Communicator:
    size, rank = 1, 0

    def sum(self, values: Array) -> Array:
        """The sum over processes. An error that any of them has deferred is raised on all."""
        return values

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        """`sum`, and in the same message a check that every process has the same `shared`."""
        return values

    def gather(self, values: Array) -> Array:
        """Every process's few `values`, a row for each."""
        return values[None]

    def summing(self, values: Array, count: Array | None = None) -> list[Job]:
        """Serial jobs that sum doubles over the processes, in place: all, or the first ``count[0]``."""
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
        """A warning, which a filter may turn into an error on some processes only."""
        with self.together():
            warnings.warn(message, category, stacklevel=2)


def rows_by_rank(ranks: Array) -> dict[int, slice]:
    """Each rank's rows, once they are sorted by rank."""
    counts = np.bincount(ranks)
    used = np.flatnonzero(counts)
    edges = itertools.pairwise([0, *counts[used].cumsum().tolist()])
    return dict(zip(used.tolist(), itertools.starmap(slice, edges), strict=True))
