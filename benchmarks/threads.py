"""The engine alone on several threads: measured on this machine's cores, and modelled for more.

The model runs a stage's shares one after another and times each. A step then takes its serial
parts, the longest share of every stage, and the measured cost of its forks. It knows nothing of
memory bandwidth, or of data that move between the caches of many cores.
"""

import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import water
from common import alternate, arguments, print_table, replay, seconds
from rbsog import NoiseWarning
from rbsog.runtime.crew import Share, board, rest, run, task, workers
from rbsog.runtime.crew.machine import nanoseconds
from rbsog.runtime.memory import Array

MODELLED = (2, 4, 8, 16, 32)


@task
def busy(share: Share, duration: int) -> None:
    end = nanoseconds() + duration
    while nanoseconds() < end:
        pass


def fork_costs() -> tuple[float, float]:
    """Seconds that a stage takes on two threads beyond its shares: awake, and after a sleep."""
    stage = [busy(200_000)]

    def extra(asleep: bool) -> float:
        run(stage, 2)
        if asleep:
            rest()
        alone = seconds(lambda: run(stage, 1))
        return seconds(lambda: run(stage, 2)) - alone

    awake, asleep = (statistics.median(extra(each) for _ in range(300)) for each in (False, True))
    rest()
    return awake, asleep


class InTurns(workers.Roster):
    """Runs the shares one after another, and notes the time that threads would have `saved`."""

    def __init__(self, fork: float) -> None:
        super().__init__()
        self.saved, self._fork = 0.0, fork

    def lead(self, jobs: int, shares: int) -> int:
        clock = [time.perf_counter()]
        for share in range(shares):
            board.alone(jobs, share, shares)
            clock.append(time.perf_counter())
        longest = max(after - before for before, after in itertools.pairwise(clock))
        self.saved += time.perf_counter() - clock[0] - longest - self._fork
        return 0


def modelled(real: Callable[[], float], frames: int, forks: tuple[float, float]) -> float:
    with mock.patch.object(workers, "_roster", roster := InTurns(forks[0])):
        return real() + 1e3 * (forks[1] - roster.saved / frames)


def measure(
    box: water.Water, frames: list[Array], rounds: int, **keywords: Any
) -> dict[Any, float]:
    _, cell, charges = box.frame
    count, forks = len(frames) // 2, fork_costs()

    def steps(threads: int) -> Callable[[], float]:
        engine = box.engine(threads=threads, seed=1, **keywords)
        return replay(functools.partial(engine.compute, cell=cell, charges=charges), frames, count)

    tasks: dict[Any, Callable[[], float]] = {threads: steps(threads) for threads in (1, 2, 8)}
    for threads in MODELLED:
        tasks["model", threads] = functools.partial(modelled, steps(threads), count, forks)
    return alternate(tasks, rounds)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[2652, 21342, 72981])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    sizes, rounds, steps = ([1350], 1, 2) if options.quick else (options.atoms, options.rounds, 50)
    warnings.simplefilter("ignore", NoiseWarning)
    rows = []
    for box in map(water.Water.of, sizes):
        frames = box.frames(steps)
        for P in ("auto", 500):
            times = measure(box, frames, rounds, P=P)
            gains = [times[1] / times[key] for key in (2, *(("model", n) for n in MODELLED))]
            rows.append([f"{box.atoms:,}", P, times[1], times[8] / times[2], *gains])
    header = "atoms", "P", "one thread, ms", "time of 8 over 2", "gain on 2"
    print_table([*header, *(f"model, {threads}" for threads in MODELLED)], rows)
    awake, asleep = fork_costs()
    print(f"\nA fork takes {1e6 * awake:.1f} µs, or {1e6 * asleep:.0f} µs after a sleep.")


if __name__ == "__main__":
    main()
