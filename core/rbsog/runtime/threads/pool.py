"""The thread pool: starting, waking and stopping workers, and surviving a fork.

Numba's own threading layers either kill forked children or abort when two Python threads call in.
Here a worker is a Python thread that stays in one kernel, and a program is one call without the
GIL. So Ctrl-C arrives between programs, when nobody is writing.
"""

import atexit
import os
import threading
from typing import Any

import numpy as np

from rbsog.runtime.cpus import granted_cpus, keep_off, present_cpu, unbind
from rbsog.runtime.memory import Workspace
from rbsog.runtime.threads import queue
from rbsog.runtime.threads.machine import new_lock


class ThreadPool:
    """Worker threads and their queue, which serve one calling thread at a time."""

    def __init__(self) -> None:
        self._words = Workspace().array("queue", np.int64, queue.SIZE // 8)
        self._words[:], self._words[queue.THREADS // 8] = 0, 1
        self.address: int = self._words.ctypes.data
        self.workers: list[threading.Thread] = []
        self.asked_for = 1  # the most threads so far
        self.resting, self._caller_on = True, -1

    def start(self, count: int) -> None:
        """Start `count` more workers, or as many as the system will give."""
        self.resting, self._caller_on = True, -1
        kernels: list[Any] = [queue.serve, queue.set_mode]
        for kernel in kernels:  # here, so that no fork finds a worker compiling
            kernel.compile("int64, int64")
        for thread in range(len(self.workers) + 1, len(self.workers) + 1 + count):
            self._words[(queue.LOCK + thread * queue.LINE) // 8] = new_lock()
            self._words[queue.THREADS // 8] = thread + 1
            worker = threading.Thread(target=self._serve, args=[thread], name="rbsog", daemon=True)
            self.workers.append(worker)
            try:
                worker.start()
            except RuntimeError:  # the system has no thread to give: the others do its chunks
                return
            unbind(worker.native_id)

    def stop(self) -> None:
        """Tell the workers to exit, and wait until they have."""
        self._set_mode(queue.LEAVING)
        for worker in self.workers:
            if worker.is_alive():
                worker.join()

    def wake(self) -> None:
        """Wake the workers, keeping the first two off the caller's CPU.

        If the caller has just slept, as OpenMM's does, Linux tends to wake a worker on the caller's
        own CPU, where it waits for milliseconds. The caller wakes two, and they wake the rest.
        """
        if (cpu := present_cpu()) != self._caller_on:
            for worker in self.workers[:2]:
                if worker.native_id and worker.is_alive():
                    keep_off(cpu, worker.native_id)
        self.resting, self._caller_on = False, cpu
        self._set_mode(queue.ALERT)

    def rest(self) -> None:
        """Let the workers sleep instead of spinning."""
        if not self.resting:
            self.resting = True
            self._set_mode(queue.RESTING)

    def _set_mode(self, mode: int) -> None:
        if self.workers:
            queue.set_mode(self.address, mode)

    def _serve(self, thread: int) -> None:
        queue.serve(self.address, thread)


class Pools:
    """A pool for each Python thread that calls at once. Together they never outnumber the CPUs."""

    def __init__(self) -> None:
        self.pools, self._starting, self._closed = [ThreadPool()], threading.Lock(), False

    def lead(self, first: int, last: int, chunks: int, stop: int) -> int:
        """Run `queue.lead` on the first pool that is free, making a new one if all are busy."""
        for pool in self.pools:
            if pool.asked_for < chunks:
                self._grow(pool, chunks)
            if pool.resting:
                pool.wake()
            if (row := queue.lead(pool.address, first, last, chunks, stop)) != queue.TAKEN:
                return row
            if pool is self.pools[-1]:
                self.pools.append(ThreadPool())
        raise AssertionError("the list grows until a pool is free")

    def close(self) -> None:
        """Stop all workers, which must not outlive the compiled code that they are in."""
        with self._starting:
            self._closed = True
            for pool in self.pools:
                pool.stop()

    def _grow(self, pool: ThreadPool, threads: int) -> None:
        with self._starting:
            spare = granted_cpus() - sum(1 + len(each.workers) for each in self.pools)
            if not self._closed and (count := min(spare, threads - 1 - len(pool.workers))) > 0:
                pool.start(count)
            pool.asked_for = threads


def lead(first: int, last: int, chunks: int, stop: int) -> int:
    """Run a program's stages as `queue.lead` does, on a thread pool if there are several chunks."""
    if chunks == 1:
        return queue.lead(0, first, last, 1, stop)
    return _pools.lead(first, last, chunks, stop)


def wake() -> None:
    """Wake the workers ahead of a step, since they take tens of microseconds to start."""
    if _pools.pools[0].resting:
        _pools.pools[0].wake()


def rest() -> None:
    """Let all workers sleep, to leave the cores to the host until the next step."""
    for pool in _pools.pools:
        pool.rest()


def _start_afresh() -> None:
    """Give a forked child new pools, since it inherits no threads."""
    global _pools
    _pools = Pools()


_pools = Pools()
atexit.register(lambda: _pools.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
