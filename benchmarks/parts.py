"""The engine alone on 21,342 atoms, one thread: options, serial share, adapter and start-up."""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft
from ase import Atoms

import water
from common import RESULTS, alternate, print_table, rms, seconds, use_cores
from rbsog import Engine, NoiseWarning, PairPotentials
from rbsog.runtime.memory import Array
from rbsog_ase import RBSOGCalculator

ROUNDS, FRAMES = 11, 50

FIRST_FORCE = """
import sys, numpy as np, rbsog
stored = np.load(sys.argv[1])
oxygens = np.arange(0, len(stored["positions"]), 3)
pairs = (oxygens[:, None, None] + [[0, 1], [0, 2], [1, 2]]).reshape(-1, 2)
lj = rbsog.LennardJones(3.166, np.tile([0.00674, 0, 0], len(oxygens)))
charges = np.tile([-0.8476, 0.4238, 0.4238], len(oxygens))
rbsog.Engine(exclusions=pairs, lennard_jones=lj).compute(
    10 * stored["positions"], 10 * stored["edge"] * np.eye(3), charges)
"""


def replay(
    evaluate: Callable[[Array], Any], frames: list[Array], count: int = FRAMES
) -> Callable[[], float]:
    """A task that returns milliseconds per frame."""
    stream = itertools.cycle(frames)
    evaluate(next(stream))
    return lambda: 1e3 * seconds(lambda: [evaluate(next(stream)) for _ in range(count)]) / count


def options(box: water.Water, frames: list[Array]) -> None:
    _, cell, charges = box.frame
    lj = box.lennard_jones
    sigma = np.where(lj.epsilon > 0, lj.sigma, 0.4)
    table = PairPotentials(
        lj.epsilon == 0, curves={(0, 0): lambda r: 2.7e4 / r**12 - 27.1 / r**6}, inner=1.0
    )
    cases: dict[str, dict[str, Any]] = {
        "the default": {},
        "`coulomb_cutoff=10`": {"coulomb_cutoff": 10},
        "`tolerance=1e-5`": {"tolerance": 1e-5},
        '`precision="double"`': {"precision": "double"},
        '`near_kernel="table"`': {"near_kernel": "table"},
        '`far_sum="direct"`': {"far_sum": "direct"},
        "`P=500`": {"P": 500},
        '`P=500, sampler="metropolis"`': {"P": 500, "sampler": "metropolis"},
        '`P=500, batch_cutoff="auto"`': {"P": 500, "batch_cutoff": "auto"},
        "no Lennard-Jones": {"lennard_jones": None},
        "Lennard-Jones from a table": {"lennard_jones": None, "pair_potentials": table},
        "Lennard-Jones on every atom": {
            "lennard_jones": lj.replace(sigma=sigma, epsilon=lj.epsilon + 0.002)
        },
        "dispersion summed over the lattice": {"lennard_jones": lj.replace(dispersion=True)},
    }
    tasks, errors = {}, {}
    for name, keywords in cases.items():
        model: dict[str, Any] = {"exclusions": box.pairs, "lennard_jones": lj, "threads": 1}
        terms = {
            key: keywords[key] for key in keywords.keys() & {"lennard_jones", "pair_potentials"}
        }
        engine, tight = Engine(**model | keywords), Engine(**model | terms, tolerance=1e-7)
        found, exact = (each.compute(frames[0], cell, charges).forces for each in (engine, tight))
        errors[name] = f"{rms(found - exact) / rms(exact):.1e}"
        step = functools.partial(engine.compute, cell=cell, charges=charges)
        tasks[name] = replay(step, frames)
    times = alternate(tasks, ROUNDS)
    print_table(
        ("case", "ms", "ratio", "force error"),
        ((name, t, t / times["the default"], errors[name]) for name, t in times.items()),
    )


def adapter(box: water.Water, frames: list[Array]) -> None:
    """Timed within the same calls, so the noise of the machine cancels."""
    positions, cell, charges = box.frame
    atoms, lj = (
        Atoms("OHH" * (box.atoms // 3), positions, cell=cell, pbc=True, charges=charges),
        box.lennard_jones,
    )
    atoms.calc = RBSOGCalculator(
        exclusions=box.pairs, sigma=lj.sigma, epsilon=lj.epsilon, threads=1
    )
    atoms.calc.set(precision="single")  # as in dynamics
    atoms.get_forces()
    total = 0.0
    with timed(Engine, "compute") as inside:
        for frame in frames * 3:
            atoms.positions = frame
            total += seconds(lambda: (atoms.get_forces(), atoms.get_potential_energy()))
    print(f"\nThe ASE adapter adds {total / sum(inside.times) - 1:.1%} to the engine's time.")


def timed(owner: Any, name: str) -> Any:
    """A patch that records the `times` of a function."""
    function = getattr(owner, name)

    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        vars(wrapper)["times"].append(time.perf_counter() - start)
        return result

    vars(wrapper)["times"] = []
    return mock.patch.object(owner, name, wrapper)


def serial_share(box: water.Water, frames: list[Array]) -> None:
    """What more threads cannot shorten: the time outside the thread pool's tasks and the FFTs."""
    engine, (_, cell, charges) = box.engine(threads=1), box.frame
    run = replay(lambda x: engine.compute(x, cell, charges), frames, 10 * FRAMES)
    users = [
        m for n, m in sys.modules.items() if n.startswith("rbsog.") and "in_parallel" in vars(m)
    ]
    with contextlib.ExitStack() as stack:
        threaded = [
            (scipy.fft, "rfftn"),
            (scipy.fft, "irfftn"),
            *((m, "in_parallel") for m in users),
        ]
        timers = [stack.enter_context(timed(*each)) for each in threaded]
        total = 1e-3 * 10 * FRAMES * run()
    shared = sum(sum(timer.times) for timer in timers)
    ffts = sum(timers[0].times + timers[1].times)
    print(
        f"\n{1 - shared / total:.1%} of the engine's time is serial, and {ffts / total:.1%} is FFTs."
    )


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", FIRST_FORCE, str(RESULTS / "spce_21342.npz")]
        launch = functools.partial(
            subprocess.run, command, env=os.environ | {"RBSOG_CACHE_DIR": cache}, check=True
        )
        cold, *warm = (seconds(launch) for _ in range(6))
    print(
        f"\nFrom launch to the first force and exit: {cold:.1f} s cold, {np.median(warm):.2f} s warm."
    )


def main() -> None:
    os.environ["OPENMM_CPU_THREADS"] = "1"
    use_cores(1)
    warnings.simplefilter("ignore", NoiseWarning)
    box = water.Water.of(21342)
    frames = box.frames(FRAMES)
    options(box, frames)
    adapter(box, frames)
    serial_share(box, frames)
    start_up()


if __name__ == "__main__":
    main()
