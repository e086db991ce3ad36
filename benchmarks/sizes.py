"""Time per atom and peak memory, from 21,342 atoms to a million: whole OpenMM steps, one thread.

The large boxes are tiled from the small one, and stirred until the copies have parted ways. Each
takes turns with the small box, in a process of its own.
"""

import argparse
import functools
import json
import resource
import warnings
from typing import Any

import numpy as np

import water
from common import alternate, in_subprocess, print_table, use_cores
from peers import OpenMM
from rbsog import NoiseWarning
from rbsog_openmm import get_summary, replace_pme

REPEATS = ((2, 2, 2), (4, 4, 3))


def measure(repeats: tuple[int, int, int], P: Any, rounds: int) -> dict[str, Any]:
    use_cores(1)
    warnings.simplefilter("ignore", NoiseWarning)
    small = water.Water.of(21342)
    large = small.tiled(repeats)
    random = np.random.default_rng(0)
    velocities = random.permutation(large.velocities.reshape(-1, 3, 3)).reshape(-1, 3)
    boxes = {"small": small, "large": water.Water(large.positions, velocities, large.edges)}
    runs = {
        name: OpenMM(replace_pme(box.system(), P=P, threads=1), box, 1)
        for name, box in boxes.items()
    }
    for run in runs.values():
        run.context.applyVelocityConstraints(1e-6)
        run.run(40)
    steps = {"small": 200, "large": 20}
    times = alternate(
        {name: functools.partial(runs[name].run, steps[name]) for name in runs}, rounds
    )
    summary = get_summary(runs["large"].context)
    return {
        **{name: 1e3 * times[name] / boxes[name].atoms for name in runs},
        "atoms": large.atoms,
        "method": f"{summary.method}, P={summary.batch_size or 'all'}",
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def engine_memory(repeats: tuple[int, int, int], P: Any) -> float:
    """The peak of a process that holds the engine and no host, over several pair searches."""
    warnings.simplefilter("ignore", NoiseWarning)
    box = water.Water.of(21342).tiled(repeats)
    engine, (positions, cell, charges) = box.engine(P=P, threads=1), box.frame
    positions = positions + np.random.default_rng(0).normal(0, 0.03, positions.shape)
    for step in range(5):
        engine.compute(positions + step, cell, charges)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        with_host, repeats, P = json.loads(options.child)
        print(
            json.dumps(
                measure(repeats, P, options.rounds) if with_host else engine_memory(repeats, P)
            )
        )
        return
    rows = []
    for P in (500, "auto"):
        for repeats in REPEATS:
            r, alone = (
                in_subprocess(
                    __file__, "--rounds", options.rounds, "--child", json.dumps([host, repeats, P])
                )
                for host in (True, False)
            )
            growth = f"{r['large'] / r['small'] - 1:+.0%}"
            rows.append(
                (P, f"{r['atoms']:,}", r["method"], r["large"], r["small"], growth, alone, r["GiB"])
            )
    header = (
        "P",
        "atoms",
        "far field",
        "µs/atom",
        "at 21,342",
        "growth",
        "GiB, engine",
        "GiB with OpenMM",
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
