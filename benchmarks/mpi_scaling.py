"""Strong and weak scaling of a force evaluation, and the messages of a step.

    mpiexec -n 2 python benchmarks/mpi_scaling.py

The yardstick is the same ranks running serial engines side by side, which share the memory and
clock of the machine as the parallel run does. With more ranks than cores, pass --count-only.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

import water
from common import alternate, arguments, print_table, sized
from rbsog import NoiseWarning
from rbsog.mpi import Domain
from rbsog.runtime.memory import Array

WORLD = MPI.COMM_WORLD
FRAMES = sized(50, 2)
OPTIONS: dict[str, Any] = {"seed": 1, "threads": 1}


def task(evaluate: Callable[[Array], float], frames: list[Array]) -> Callable[[], float]:
    """Milliseconds per frame, of the slowest rank. `evaluate` returns its own seconds."""
    stream = itertools.cycle(frames)
    evaluate(next(stream))

    def run() -> float:
        WORLD.Barrier()
        return (
            1e3
            * WORLD.allreduce(sum(evaluate(next(stream)) for _ in range(FRAMES)), MPI.MAX)
            / FRAMES
        )

    return run


def whole(box: water.Water, comm: Any) -> Callable[[Array], float]:
    engine, (_, cell, charges) = box.engine(comm=comm, **OPTIONS), box.frame

    def evaluate(frame: Array) -> float:
        start = time.perf_counter()
        engine.compute(frame, cell, charges)
        return time.perf_counter() - start

    return evaluate


def distributed(box: water.Water, copies: int) -> tuple[Domain, Callable[[Array], float]]:
    """`copies` of the box in a row."""
    row = box.tiled((copies, 1, 1))
    (positions, cell, charges), lj = row.frame, row.lennard_jones
    ids = np.array_split(np.arange(row.atoms), WORLD.size)[WORLD.rank]
    own: dict[str, Any] = {
        "lennard_jones": lj.replace(sigma=lj.sigma[ids], epsilon=lj.epsilon[ids]),
        "exclusions": row.pairs[ids],
    }
    domain = Domain(WORLD, ids, positions[ids], cell, charges[ids], **own, **OPTIONS)

    def evaluate(frame: Array) -> float:
        copy, atom = np.divmod(domain.ids, box.atoms)
        domain.positions = frame[atom] + np.outer(copy, [10 * box.edges[0], 0, 0])
        start = time.perf_counter()
        domain.compute()
        return time.perf_counter() - start

    return domain, evaluate


def traffic(domain: Domain, evaluate: Callable[[Array], float], frame: Array) -> list[int]:
    """The reductions that rank 0 takes part in during a plain step, its messages, and their bytes."""
    evaluate(frame)
    before = domain._comm.traffic.copy()
    evaluate(frame)
    return (domain._comm.traffic - before).tolist()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=int, default=72981)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--count-only", action="store_true")
    parser.add_argument("--P", type=int, help="by default, auto")
    options = parser.parse_args()
    OPTIONS["P"] = options.P or "auto"
    warnings.simplefilter("ignore", NoiseWarning)
    show = print_table if WORLD.rank == 0 else lambda *_: None

    box, tiny = WORLD.bcast(
        [water.Water.sized(options.atoms), water.Water.of(192)] if WORLD.rank == 0 else None
    )
    frames = WORLD.bcast(box.frames(FRAMES) if WORLD.rank == 0 else None)
    domain, strong = distributed(box, 1)
    show(("reductions", "bytes", "messages", "bytes"), [traffic(domain, strong, frames[-1])])
    if options.count_only:
        return

    tasks = {
        "serial, side by side": task(whole(box, None), frames),
        "Domain, strong": task(strong, frames),
        "Domain, weak": task(distributed(box, WORLD.size)[1], frames),
        "Engine(comm), strong": task(whole(box, WORLD), frames),
        "Domain, 192 atoms": task(distributed(tiny, 1)[1], [tiny.frame[0]]),
    }
    times = alternate(tasks, options.rounds)
    serial, fixed = times["serial, side by side"], times.pop("Domain, 192 atoms")
    error = box.force_error(box.engine(comm=WORLD, **OPTIONS).compute(*box.frame).forces)
    show(
        ("run", "ms", "efficiency"),
        (
            (k, t, f"{serial / t / (WORLD.size if 'strong' in k else 1):.0%}")
            for k, t in times.items()
        ),
    )
    if WORLD.rank == 0:
        print(f"\nThe force error is {error:.1e}. A step of 192 atoms takes {fixed:.2f} ms.")


if __name__ == "__main__":
    main()
