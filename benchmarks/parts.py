"""The engine alone on 21,342 atoms, one thread: options, adapter and start-up."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
from ase import Atoms

import water
from common import (
    BOXES,
    QUICK,
    alternate,
    arguments,
    print_table,
    replay,
    rms,
    seconds,
    sized,
    use_cores,
)
from rbsog import Engine, NoiseWarning, PairPotentials
from rbsog.runtime.memory import Array
from rbsog_ase import RBSOGCalculator

ROUNDS, FRAMES = sized((5, 120), (1, 2))
INTERACTIONS = {"lennard_jones", "pair_potentials", "widths"}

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
        "Gaussian charges of 0.5 Å": {"widths": 0.5},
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
        terms = {key: keywords[key] for key in keywords.keys() & INTERACTIONS}
        engine, tight = Engine(**model | keywords), Engine(**model | terms, tolerance=1e-7)
        found, exact = (each.compute(frames[0], cell, charges).forces for each in (engine, tight))
        errors[name] = f"{rms(found - exact) / rms(exact):.1e}"
        step = functools.partial(engine.compute, cell=cell, charges=charges)
        tasks[name] = replay(step, frames, FRAMES)
    for keyword in ("potentials", "per_atom"):
        name, asked = f"`{keyword}=True`", {keyword: True}
        step = functools.partial(box.engine(threads=1).compute, cell=cell, charges=charges, **asked)
        tasks[name], errors[name] = replay(step, frames, FRAMES), errors["the default"]
    times = alternate(tasks, ROUNDS)
    print_table(
        ("case", "ms", "ratio", "force error"),
        ((name, t, t / times["the default"], errors[name]) for name, t in times.items()),
    )


def adapter(box: water.Water, frames: list[Array]) -> None:
    """Timed within the same calls, so the noise of the machine cancels."""
    positions, cell, charges = box.frame
    atoms = Atoms("OHH" * (box.atoms // 3), positions, cell=cell, pbc=True, charges=charges)
    lj = box.lennard_jones
    atoms.calc = RBSOGCalculator(
        exclusions=box.pairs, sigma=lj.sigma, epsilon=lj.epsilon, threads=1
    )
    atoms.get_forces()
    total = 0.0
    with timed(Engine, "compute") as inside:
        for frame in frames * 3:
            atoms.positions = frame
            total += seconds(atoms.get_forces)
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


def start_up(box: water.Water) -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", FIRST_FORCE, str(BOXES / f"spce_{box.atoms}.npz")]
        empty = {} if QUICK else {"RBSOG_CACHE_DIR": cache}
        launch = functools.partial(subprocess.run, command, env=os.environ | empty, check=True)
        cold, *warm = (seconds(launch) for _ in range(sized(6, 2)))
    print(
        f"\nFrom launch to the first force and exit: {cold:.1f} s cold, {np.median(warm):.2f} s warm."
    )


def main() -> None:
    arguments(__doc__).parse_args()
    os.environ["OPENMM_CPU_THREADS"] = "1"
    use_cores(1)
    warnings.simplefilter("ignore", NoiseWarning)
    box = water.Water.sized(21342)
    frames = box.frames(FRAMES)
    options(box, frames)
    adapter(box, frames)
    start_up(box)


if __name__ == "__main__":
    main()
