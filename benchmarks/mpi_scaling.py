"""Strong and weak scaling of a force evaluation, the messages per step, and a model beyond that.

    mpiexec -n 2 python benchmarks/mpi_scaling.py

The yardstick is the same ranks running serial engines side by side, which share the memory and
clock of the machine as the parallel run does. With more ranks than cores, pass --count-only.
"""

import argparse
import collections
import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

import water
from common import alternate, print_table
from rbsog import NoiseWarning
from rbsog.mpi import Domain
from rbsog.mpi.grid import best_shape
from rbsog.near.lists import OUTER_RADIUS
from rbsog.runtime.memory import Array

WORLD = MPI.COMM_WORLD
FRAMES = 40
OPTIONS: dict[str, Any] = {"P": 500, "seed": 1, "threads": 1}
LATENCY, BANDWIDTH = 2e-6, 5e9  # assumed for the model: seconds per message, bytes per second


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


def traffic(
    domain: Domain, evaluate: Callable[[Array], float], frames: list[Array]
) -> list[tuple[Any, ...]]:
    """What rank 0 sends in a step with and without a migration."""
    totals: dict[bool, collections.Counter[str]] = {
        True: collections.Counter(),
        False: collections.Counter(),
    }
    for frame in frames:
        before = domain._driver.team.traffic.copy()
        evaluate(frame)
        sent = domain._driver.team.traffic - before
        totals[sent["migration calls"] > 0].update(sent, steps=1)
    return [
        (f"{'migrating' if migrating else 'plain'} ({count['steps']} of {len(frames)})", kind)
        + tuple(f"{count[f'{kind} {what}'] / count['steps']:,.0f}" for what in ("calls", "bytes"))
        for migrating, count in sorted(totals.items())
        for kind in ("reduction", "neighbour", "migration")
        if count[f"{kind} calls"]
    ]


def model(atoms: int, ranks: int, per_atom: float, fixed: float, period: float) -> float:
    """Seconds per step. `period` is the number of steps between migrations."""
    reach = np.full(3, 10 * OUTER_RADIUS / (10 * (atoms / 3 / water.MOLECULES_PER_NM3) ** (1 / 3)))
    shape = np.array(best_shape(ranks, reach))
    ghosts = atoms * (np.prod(np.where(shape > 1, 1 / shape + 2 * reach, 1)) - 1 / ranks) / 2
    neighbours = min(
        ranks - 1, (np.prod(np.where(shape > 1, 2 * np.ceil(reach * shape) + 1, 1)) - 1) / 2
    )
    reductions = (
        3 * math.log2(ranks) * LATENCY + 8 * 2 * OPTIONS["P"] * math.log2(ranks) / BANDWIDTH
    )
    exchange = 2 * neighbours * 2 * LATENCY + 56 * ghosts / BANDWIDTH
    migration = 5 * 2 * ranks * LATENCY / period
    # A ghost is placed, clustered and searched, which is about a sixth of an owned atom's work.
    return fixed + per_atom * (atoms / ranks + ghosts / 6) + reductions + exchange + migration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, default=72981)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--count-only", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)
    show = print_table if WORLD.rank == 0 else lambda *_: None

    box, tiny = WORLD.bcast(
        [water.Water.of(n) for n in (options.atoms, 192)] if WORLD.rank == 0 else None
    )
    frames = WORLD.bcast(box.frames(FRAMES) if WORLD.rank == 0 else None)
    domain, strong = distributed(box, 1)
    strong(frames[-1])
    show((f"step, {WORLD.size} ranks", "kind", "calls", "bytes"), traffic(domain, strong, frames))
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
    show(
        ("run", "ms", "efficiency"),
        (
            (k, t, f"{serial / t / (WORLD.size if 'strong' in k else 1):.0%}")
            for k, t in times.items()
        ),
    )
    predict = functools.partial(
        model, per_atom=1e-3 * serial / box.atoms, fixed=1e-3 * fixed, period=18
    )
    sizes = (box.atoms, 10**6, 10**7)

    def projection(atoms: int, ranks: int) -> str:
        seconds = predict(atoms, ranks)
        return f"{1e3 * seconds:.3g} ms, {1e-3 * serial * atoms / box.atoms / ranks / seconds:.0%}"

    show(
        (f"ranks (model; fixed cost {fixed:.2f} ms)", *(f"{atoms:,} atoms" for atoms in sizes)),
        ([ranks, *(projection(n, ranks) for n in sizes)] for ranks in (2, 8, 32, 128, 512, 2048)),
    )


if __name__ == "__main__":
    main()
