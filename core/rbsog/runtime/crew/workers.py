"""The threads themselves: hiring them, forking, and leaving.

Numba's own threading layers either kill forked children or abort when two Python threads call in.
Here a worker is a Python thread that stays in one kernel, and a program is one call without the GIL.
So Ctrl-C arrives between programs, when nobody is writing.
"""

import atexit
import os
import threading
from typing import Any

import numpy as np

from rbsog.runtime.cpus import granted_cpus, keep_off, present_cpu, unbind
from rbsog.runtime.crew import board
from rbsog.runtime.crew.machine import new_lock
from rbsog.runtime.memory import Workspace


class Crew:
    """Workers who serve one caller at a time."""

    def __init__(self) -> None:
        self._words = Workspace().array("board", np.int64, board.SIZE // 8)
        self._words[:], self._words[board.HANDS // 8] = 0, 1
        self.address: int = self._words.ctypes.data
        self.workers: list[threading.Thread] = []
        self.asked_for = 1  # the most hands so far
        self.resting, self._caller_on = True, -1

    def hire(self, count: int) -> None:
        self.resting, self._caller_on = True, -1
        kernels: list[Any] = [board.serve, board.set_mood]
        for kernel in kernels:  # here, so that no fork finds a worker compiling
            kernel.compile("int64, int64")
        for hand in range(len(self.workers) + 1, len(self.workers) + 1 + count):
            self._words[(board.LOCK + hand * board.LINE) // 8] = new_lock()
            self._words[board.HANDS // 8] = hand + 1
            worker = threading.Thread(target=self._serve, args=[hand], name="rbsog", daemon=True)
            self.workers.append(worker)
            try:
                worker.start()
            except RuntimeError:  # the system has no thread to give: the others do its shares
                return
            unbind(worker.native_id)

    def dismiss(self) -> None:
        self._set_mood(board.LEAVING)
        for worker in self.workers:
            if worker.is_alive():
                worker.join()

    def wake(self) -> None:
        """If the caller has just slept, as OpenMM's does, Linux tends to wake a worker on the
        caller's own CPU, where it waits for milliseconds. So the two that it wakes are kept off."""
        if (cpu := present_cpu()) != self._caller_on:
            for worker in self.workers[:2]:
                if worker.native_id and worker.is_alive():
                    keep_off(cpu, worker.native_id)
        self.resting, self._caller_on = False, cpu
        self._set_mood(board.ALERT)

    def rest(self) -> None:
        if not self.resting:
            self.resting = True
            self._set_mood(board.RESTING)

    def _set_mood(self, mood: int) -> None:
        if self.workers:
            board.set_mood(self.address, mood)

    def _serve(self, hand: int) -> None:
        board.serve(self.address, hand)


class Roster:
    """A crew for each Python thread that calls at once. Together they never outnumber the CPUs."""

    def __init__(self) -> None:
        self.crews, self._hiring, self._closed = [Crew()], threading.Lock(), False

    def lead(self, first: int, last: int, shares: int, stop: int) -> int:
        for crew in self.crews:
            if crew.asked_for < shares:
                self._staff(crew, shares)
            if crew.resting:
                crew.wake()
            if (row := board.lead(crew.address, first, last, shares, stop)) != board.TAKEN:
                return row
            if crew is self.crews[-1]:
                self.crews.append(Crew())
        raise AssertionError("the list grows until a crew is free")

    def close(self) -> None:
        """A worker must not outlive the compiled code that it is in."""
        with self._hiring:
            self._closed = True
            for crew in self.crews:
                crew.dismiss()

    def _staff(self, crew: Crew, hands: int) -> None:
        with self._hiring:
            spare = granted_cpus() - sum(1 + len(each.workers) for each in self.crews)
            if not self._closed and (count := min(spare, hands - 1 - len(crew.workers))) > 0:
                crew.hire(count)
            crew.asked_for = hands


def lead(first: int, last: int, shares: int, stop: int) -> int:
    """`board.lead`, with workers if there are several shares."""
    if shares == 1:
        return board.lead(0, first, last, 1, stop)
    return _roster.lead(first, last, shares, stop)


def wake() -> None:
    """A stage is coming. Workers take some tens of microseconds to get up."""
    if _roster.crews[0].resting:
        _roster.crews[0].wake()


def rest() -> None:
    """No stage is coming soon, so leave the cores to the host."""
    for crew in _roster.crews:
        crew.rest()


def _start_afresh() -> None:
    """A forked child inherits no threads."""
    global _roster
    _roster = Roster()


_roster = Roster()
atexit.register(lambda: _roster.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
