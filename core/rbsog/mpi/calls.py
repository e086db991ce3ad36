"""MPI from compiled code.

A step needs five of the library's functions and a few of its handles, and nothing else of its
binary interface. The tasks are serial, so only the calling thread ever enters MPI.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.threads.machine import call_c

# The entries of `traffic`, which counts what a rank has sent within steps.
COLLECTIVES, COLLECTED_BYTES, MESSAGES, MESSAGE_BYTES = range(4)
STATUS_WORDS = 8  # more than any library's MPI_Status takes
_TAG = 1


class Library(NamedTuple):
    """The addresses of the MPI functions that a step calls, and the handles that they take.

    Handles are integers in MPICH, and pointers in Open MPI.
    """

    isend: int
    irecv: int
    waitall: int
    allreduce: int
    allgatherv: int
    comm: int
    byte: int
    double: int
    sum: int
    in_place: int
    request_size: int

    @classmethod
    def of(cls, comm: Any) -> "Library":
        """Look up the functions and handles for an mpi4py communicator.

        The process's own symbols come first, so that an MPI profiler sees our calls.
        """
        places = ctypes.CDLL(None), ctypes.CDLL(MPI.__file__)
        names = "MPI_Isend", "MPI_Irecv", "MPI_Waitall", "MPI_Allreduce", "MPI_Allgatherv"
        functions = [
            next(getattr(at, name) for at in places if hasattr(at, name)) for name in names
        ]
        addresses = [ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions]
        handles = comm.handle, MPI.BYTE.handle, MPI.DOUBLE.handle, MPI.SUM.handle, int(MPI.IN_PLACE)
        words = [ctypes.c_int64(each).value for each in (*addresses, *handles)]
        return cls._make([*words, MPI._sizeof(MPI.Request)])


@task
def start_messages(
    chunk: Chunk, mpi: Library, table: Array, requests: Array, traffic: Array
) -> None:
    """Post an MPI_Isend or an MPI_Irecv for each row of the `table` (messages, 4).

    A row has a buffer's address, its bytes, the other rank, and 1 if it is sent.
    """
    for n, (address, size, rank, sent) in enumerate(table):
        request = np.int64(requests.ctypes.data) + n * mpi.request_size
        arguments = address, size, mpi.byte, rank, _TAG, mpi.comm, request
        _check(call_c(mpi.isend if sent else mpi.irecv, arguments))
        traffic[MESSAGES] += sent
        traffic[MESSAGE_BYTES] += sent * size


@task
def wait_for_messages(chunk: Chunk, mpi: Library, requests: Array, statuses: Array) -> None:
    """Wait for the messages that `start_messages` posted, by MPI_Waitall."""
    _check(call_c(mpi.waitall, (len(requests), requests.ctypes.data, statuses.ctypes.data)))


@task
def sum_over_ranks(chunk: Chunk, mpi: Library, values: Array, count: Array, traffic: Array) -> None:
    """Sum the first ``count[0]`` doubles in place, by MPI_Allreduce."""
    _check(
        call_c(
            mpi.allreduce,
            (mpi.in_place, values.ctypes.data, count[0], mpi.double, mpi.sum, mpi.comm),
        )
    )
    traffic[COLLECTIVES] += 1
    traffic[COLLECTED_BYTES] += 8 * count[0]


@task
def gather_from_ranks(
    chunk: Chunk, mpi: Library, own: Array, everyone: Array, counts: Array, traffic: Array
) -> None:
    """Gather each rank's doubles `own` into `everyone`, by MPI_Allgatherv.

    `counts` (2, ranks) has their numbers and their starts, as C ints.
    """
    places = everyone.ctypes.data, counts[0].ctypes.data, counts[1].ctypes.data
    _check(
        call_c(
            mpi.allgatherv, (own.ctypes.data, own.size, mpi.double, *places, mpi.double, mpi.comm)
        )
    )
    traffic[COLLECTIVES] += 1
    traffic[COLLECTED_BYTES] += 8 * everyone.size


@inline
def _check(code: int) -> None:
    if code:
        raise RuntimeError
