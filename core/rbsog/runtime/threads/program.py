"""Programs: stages of jobs that are recorded once, and then run by a single compiled call."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import pool, queue
from rbsog.runtime.threads.tasks import Chunk, Job, task

_NEVER = np.zeros(1, np.int64)


class Stage(NamedTuple):
    """Jobs that run between two barriers. Each chunk does its part of every job in turn."""

    jobs: Sequence[Job]
    serial: bool = False  # the calling thread does it alone, as the only chunk


def parallel(*jobs: Job) -> Stage:
    """A stage for all threads."""
    return Stage(jobs)


def serial(*jobs: Job) -> Stage:
    """A stage for the calling thread: a decision, a small sum, or MPI's messages."""
    return Stage(jobs, serial=True)


def side_by_side(*sequences: Iterable[Stage]) -> list[Stage]:
    """Merge sequences that do not depend on each other, so that they share their barriers.

    Their first parallel stages become one, then their second, and so on. Each keeps its order.
    """
    merged, remaining = [], [iter(stages) for stages in sequences]
    while remaining:
        jobs: list[Job] = []
        for stages in list(remaining):
            for stage in stages:
                if not stage.serial:
                    jobs += stage.jobs
                    break
                merged.append(stage)
            else:
                remaining.remove(stages)
        merged += [Stage(jobs)] * bool(jobs)
    return merged


def timed(stages: list[Stage], clock: Array) -> list[Stage]:
    """Have these stages add their nanoseconds to the int64 ``clock[0]``, which must stay alive."""
    address = address_of(clock)
    for job in itertools.chain.from_iterable(stage.jobs for stage in stages):
        job.clock = address
    return stages


class Program:
    """A fixed list of stages, which one compiled call runs in `threads` chunks.

    A job can end it early by setting `stop`, an int64 array of one element. Jobs that are not
    `timed` otherwise add their nanoseconds to `clock`, if there is one.
    """

    def __init__(
        self,
        stages: Iterable[Stage],
        threads: int,
        stop: Array = _NEVER,
        clock: Array | None = None,
    ) -> None:
        otherwise = 0 if clock is None else address_of(clock)
        self.threads, self._stop, rows = threads, stop, []
        self._jobs: list[Job] = []
        for jobs, alone in stages:
            self._jobs += jobs
            rows += [
                [job.address, job.condition, job.clock or otherwise, queue.CONTINUES]
                for job in jobs
            ]
            if jobs:
                rows[-1][-1] = queue.SERIAL if alone else queue.PARALLEL
        self._rows = np.array(rows, np.int64)
        self._first = address_of(self._rows)
        self._next = np.array([self._first])  # the row at which it last stopped
        self._last, self._stop_at = self._first + self._rows.nbytes, address_of(stop)

    def run(self, resume: bool = False) -> int:
        """Run from the first stage or, to `resume`, from where it stopped. Return `stop`."""
        self._stop[0], first = 0, int(self._next[0]) if resume else self._first
        self._next[0] = row = pool.lead(first, self._last, self.threads, self._stop_at)
        if row < 0:
            job = self._jobs[(-row - self._first) // queue.ROW]
            raise RuntimeError(f"the kernel {job.name} failed in one of its {self.threads} chunks")
        return int(self._stop[0])

    def as_job(self) -> Job:
        """Wrap a single-threaded program as a job that C can call. It raises if it stops early."""
        assert self.threads == 1
        return _run_alone(self._first, self._last, self._stop, self._next).keeping(self)


def run(jobs: Sequence[Job], threads: int) -> None:
    """Run one parallel stage now."""
    Program([Stage(jobs)], threads).run()


@task
def _run_alone(chunk: Chunk, first: int, last: int, stop: Array, stopped_at: Array) -> None:
    stop[0] = 0
    stopped_at[0] = queue.lead(0, first, last, 1, int(np.int64(stop.ctypes.data)))
    if stopped_at[0] < 0 or stop[0]:
        raise RuntimeError
