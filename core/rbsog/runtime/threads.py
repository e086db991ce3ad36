"""Threads for kernels, which release the GIL.

Numba's own threading layers either kill forked children or abort when two Python threads call in.
A plain pool does neither.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_ATOMS_PER_THREAD = 1000  # a smaller share is done before a thread has woken up
_NUMBERS_PER_THREAD = 50_000  # likewise, for a pass that does little with each


def available_threads() -> int:
    """The CPUs this process may use, or fewer if the environment asks for fewer."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdigit() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def useful_threads(threads: int, atoms: int) -> int:
    """How many of `threads` so many atoms can keep busy."""
    return max(1, min(threads, atoms // _ATOMS_PER_THREAD))


def threads_to_stream(threads: int, numbers: int) -> int:
    """The same for one quick pass over so many numbers."""
    return max(1, min(threads, numbers // _NUMBERS_PER_THREAD))


def in_parallel(task: Callable[[int], T], threads: int) -> list[T]:
    """Return ``[task(0), ..., task(threads - 1)]``, each computed on its own thread."""
    if threads == 1:
        return [task(0)]
    outcomes: SimpleQueue[None] = SimpleQueue()
    jobs = [_Job(task, thread, outcomes) for thread in range(1, threads)]
    _start_workers(len(jobs))
    try:
        for job in jobs:
            _jobs.put(job)
        first = task(0)
        for _ in jobs:
            outcomes.get()
    except BaseException:  # the others must not write to buffers that the next step is using
        for job in jobs:
            job.cancel()
        raise
    return [first, *(job.result() for job in jobs)]


def in_shares(task: Callable[[int, int], T], items: int, threads: int) -> list[T]:
    """`task(start, stop)` on each thread's equal share of so many items."""
    return in_parallel(lambda thread: task(*share(items, thread, threads)), threads)


def share(items: int, thread: int, threads: int) -> tuple[int, int]:
    """The start and stop of one thread's equal share."""
    return items * thread // threads, items * (thread + 1) // threads


class _Job:
    """A future, at a fraction of the cost of those in `concurrent.futures`."""

    def __init__(self, task: Callable[[int], Any], thread: int, done: SimpleQueue[None]) -> None:
        self._task: Callable[[int], Any] | None = task
        self._thread, self._done, self._running = thread, done, threading.Lock()
        self._value: Any = None
        self._error: BaseException | None = None

    def run(self) -> None:
        with self._running:
            try:
                self._value = self._task and self._task(self._thread)
            except BaseException as error:
                self._error = error
            self._task = None
        self._done.put(None)

    def cancel(self) -> None:
        """Return when the task has ended, or will never start."""
        with self._running:
            self._task = None

    def result(self) -> Any:
        if self._error:
            raise self._error
        return self._value


def _start_workers(count: int) -> None:
    def work(jobs: SimpleQueue[_Job]) -> None:
        while True:
            jobs.get().run()

    while len(_workers) < count:
        worker = threading.Thread(target=work, args=(_jobs,), name="rbsog", daemon=True)
        worker.start()
        _workers.append(worker)


def _forget_workers() -> None:
    """A forked child inherits no threads."""
    global _jobs, _workers
    _jobs, _workers = SimpleQueue(), []


_jobs: SimpleQueue[_Job] = SimpleQueue()
_workers: list[threading.Thread] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
