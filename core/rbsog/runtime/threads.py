"""Threads for kernels, which release the GIL.

Numba's own threading layers either kill forked children or abort when two Python threads call in.
A plain pool does neither.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

_ATOMS_PER_THREAD = 1000  # a smaller share is done before a thread has woken up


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


def in_parallel(task: Callable[[int], T], threads: int) -> list[T]:
    """Return ``[task(0), ..., task(threads - 1)]``, each computed on its own thread."""
    if threads == 1:
        return [task(0)]
    others = [_pool(os.getpid()).submit(task, thread) for thread in range(1, threads)]
    try:
        first = task(0)
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def share(items: int, thread: int, threads: int) -> tuple[int, int]:
    """The start and stop of one thread's equal share."""
    return items * thread // threads, items * (thread + 1) // threads


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits no threads. They start on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="rbsog")
