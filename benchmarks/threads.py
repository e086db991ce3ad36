"""The engine alone on several threads: measured on this machine's cores, and modelled for more.

The model runs a stage's chunks one after another and times each. A step then takes its serial
parts, the longest chunk of every stage, and the measured cost of its forks. It knows nothing of
memory bandwidth, or of data that move between the caches of many cores.
"""

import ctypes
import functools
import operator
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import water
from common import alternate, arguments, print_table, replay, seconds, sized
from rbsog import NoiseWarning
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Program, parallel, queue, rest, run, task
from rbsog.runtime.threads import pool as pools
from rbsog.runtime.threads.machine import nanoseconds

MODELLED, STEPS = (2, 4, 8, 16, 32), sized(120, 3)


@task
def busy(chunk: Chunk, duration: int) -> None:
    end = nanoseconds() + duration
    while nanoseconds() < end:
        pass


def fork_costs() -> tuple[float, float]:
    """Seconds that a stage takes on two threads beyond its chunks: awake, and after a sleep."""
    forked, serial = (Program([parallel(busy(200_000))], threads) for threads in (2, 1))

    def extra(asleep: bool) -> float:
        forked.run()
        if asleep:
            rest()
        alone = seconds(serial.run)
        return seconds(forked.run) - alone

    awake, asleep = (statistics.median(extra(each) for _ in range(300)) for each in (False, True))
    rest()
    return awake, asleep


class InTurns(pools.Pools):
    """Runs the chunks one after another, and notes the `times` between parallel stages and of each
    chunk. What Python takes to go from stage to stage here is left out."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[Array] = []
        self._serial, self._last = 0, time.perf_counter_ns()

    def lead(self, first: int, last: int, chunks: int, stop: int) -> int:
        self._serial += time.perf_counter_ns() - self._last
        clocks = np.zeros(chunks, np.int64)
        while first < last and not ctypes.c_int64.from_address(stop).value:
            first, alone = time_stage(first, clocks)
            if alone:
                self._serial += int(clocks[0])
            else:
                self.times.append(1e-9 * np.append(self._serial, clocks))
                self._serial = 0
        self._last = time.perf_counter_ns()
        return first


@kernel
def time_stage(row: int, clocks: Array) -> tuple[int, bool]:
    """Run a stage's chunks in turn. Return the next stage's row, and whether this one was serial."""
    end, wanted = queue.stage_at(row)
    alone = not wanted or queue.is_serial(end)
    for chunk in range(1 if alone else len(clocks)):
        start = nanoseconds()
        queue.do_chunk(row, chunk, 1 if alone else len(clocks))
        clocks[chunk] = nanoseconds() - start
    return end + queue.ROW, alone


def model(runs: list[list[Array]], fork: float) -> float:
    """The runs did the same work, so the median of each piece leaves out the machine's hiccups."""
    stages = (np.median(stage, axis=0) for stage in zip(*runs, strict=True))
    return sum(times[0] + times[1:].max() + fork for times in stages)


def measure(box: water.Water, frames: list[Array], rounds: int, P: int | str) -> dict[Any, float]:
    """Milliseconds per step. Every task starts a new engine, and so does the same work each time."""
    (_, cell, charges), (fork, waking) = box.frame, fork_costs()
    runs: dict[int, list[list[Array]]] = {threads: [] for threads in MODELLED}

    def started(threads: int) -> Callable[[], float]:
        engine = box.engine(threads=threads, seed=1, P=P)
        step = functools.partial(engine.compute, cell=cell, charges=charges)
        return replay(step, frames, len(frames))

    def side_by_side() -> float:
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(operator.call, [started(1), started(1)])) / 2

    def in_turns(threads: int) -> float:
        steps = started(threads)
        with mock.patch.object(pools, "_pools", all_pools := InTurns()):
            steps()
            run([busy(0)], threads)  # for the end of the last step
        runs[threads].append(all_pools.times)
        return 0.0

    tasks: dict[Any, Callable[[], float]] = {"side by side": side_by_side}
    tasks |= {n: functools.partial(lambda n: started(n)(), n) for n in (1, 2, 8)}
    tasks |= {("model", n): functools.partial(in_turns, n) for n in MODELLED}
    times = alternate(tasks, rounds)
    return times | {("model", n): 1e3 * (model(runs[n], fork) / len(frames) + waking) for n in runs}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[2652, 21342, 72981])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--P", type=lambda P: P if P == "auto" else int(P), nargs="+", default=["auto", 500]
    )
    options = parser.parse_args()
    sizes, rounds = sized((options.atoms, options.rounds), ([1350], 1))
    warnings.simplefilter("ignore", NoiseWarning)
    rows = []
    for box in map(water.Water.of, sizes):
        frames = box.frames(STEPS)[:STEPS]
        for P in options.P:
            times = measure(box, frames, rounds, P)
            gains = [
                times[1] / times[key]
                for key in ("side by side", 2, *(("model", n) for n in MODELLED))
            ]
            rows.append([f"{box.atoms:,}", P, times[1], times[8] / times[2], *gains])
    header = "atoms", "P", "one thread, ms", "time of 8 over 2", "two engines at once", "gain on 2"
    print_table([*header, *(f"model, {threads}" for threads in MODELLED)], rows)
    awake, asleep = fork_costs()
    print(f"\nA fork takes {1e6 * awake:.1f} µs, or {1e6 * asleep:.0f} µs after a sleep.")


if __name__ == "__main__":
    main()
