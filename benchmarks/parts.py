"""The engine alone on 21,342 atoms, one thread: options, adapter, start-up, and the kernels' pace."""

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
from ase import Atoms

import water
from common import RESULTS, alternate, print_table, seconds, use_cores
from rbsog import Engine, NoiseWarning
from rbsog.far import direct
from rbsog.near import field
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.target import lane_count
from rbsog.runtime.vector import fma, join, load, store
from rbsog_ase import RBSOGCalculator

ROUNDS, FRAMES = 7, 40

# Multiplications and fused multiply-adds per vector, counted in the source. Additions have units
# of their own on recent cores.
PAIR_OPERATIONS, LENNARD_JONES_OPERATIONS = 33, 13
PRODUCT_OPERATIONS, FIELD_OPERATIONS = (8, 4), (16, 20)  # per family, and per column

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
    shared: dict[str, Any] = {"exclusions": box.pairs, "lennard_jones": lj, "threads": 1, "P": 500}

    def engine(vectors: Array = cell, **keywords: Any) -> Callable[[], float]:
        solver = Engine(**shared | keywords)
        return replay(lambda x: solver.compute(x, vectors, charges), frames)

    pme = water.start(box.system(), water.langevin(), box)
    everywhere = lj.replace(
        sigma=np.where(lj.epsilon > 0, lj.sigma, 0.4), epsilon=lj.epsilon + 0.002
    )
    tasks = {
        "P=500": engine(),
        "OpenMM's PME": replay(
            lambda x: (pme.setPositions(x / 10), pme.getState(forces=True)), frames, 15
        ),
        'near_kernel="table"': engine(near_kernel="table"),
        'sampler="metropolis"': engine(sampler="metropolis"),
        'P="auto"': engine(P="auto"),
        'P="all", direct': engine(P="all", far_sum="direct"),
        'P="all", FINUFFT': engine(P="all", far_sum="nufft"),
        'precision="double"': engine(precision="double"),
        "no Lennard-Jones": engine(lennard_jones=None),
        "Lennard-Jones on every atom": engine(lennard_jones=everywhere),
        "a slab with twice its height of vacuum": engine(cell * [1, 1, 3], boundary="slab"),
    }
    times = alternate(tasks, ROUNDS)
    print_table(
        ("one evaluation", "ms", "ratio"), ((k, t, t / times["P=500"]) for k, t in times.items())
    )


def adapter(box: water.Water, frames: list[Array]) -> None:
    """Timed within the same calls, so the noise of the machine cancels."""
    positions, cell, charges = box.frame
    atoms, lj = (
        Atoms("OHH" * (box.atoms // 3), positions, cell=cell, pbc=True, charges=charges),
        box.lennard_jones,
    )
    atoms.calc = RBSOGCalculator(
        P=500, exclusions=box.pairs, sigma=lj.sigma, epsilon=lj.epsilon, threads=1
    )
    atoms.get_forces()
    total = 0.0
    with timed(Engine, "compute") as inside:
        for frame in frames * 3:
            atoms.positions = frame
            total += seconds(lambda: (atoms.get_forces(), atoms.get_potential_energy()))
    print(f"\nThe ASE adapter adds {total / sum(inside.times) - 1:.1%} to the engine's time.")


def timed(owner: Any, name: str) -> Any:
    """A patch that records the `times` of a function, and its last `arguments`."""
    function = getattr(owner, name)

    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        vars(wrapper)["times"].append(time.perf_counter() - start)
        vars(wrapper)["arguments"] = arguments
        return result

    vars(wrapper)["times"] = []
    return mock.patch.object(owner, name, wrapper)


@kernel
def _multiply_add(numbers: Array, count: int) -> None:
    """Twelve independent chains, enough to fill the units."""
    two = join(load(numbers, 0), load(numbers, 16))
    factor = join(two, join(load(numbers, 32), load(numbers, 48)))
    a, b, c = factor + 1, factor + 2, factor + 3
    for _ in range(count):
        a, b, c = fma(a, factor, factor), fma(b, factor, factor), fma(c, factor, factor)
    store(numbers, 64, a + b + c)


def kernels(box: water.Water) -> None:
    engine = box.engine(threads=1, seed=1)
    with (
        timed(field, "sum_pairs") as pairs,
        timed(direct, "sum_products") as products,
        timed(direct, "sum_field") as fields,
    ):
        engine.compute(*box.frame)
    entries, families, width = (
        np.diff(pairs.arguments[0].bounds).sum(),
        products.arguments[2],
        lane_count(np.float32),
    )
    sizes = np.array([len(families), len(fields.arguments[2]) - 1]) * box.atoms / width
    work = {
        "peak": (
            functools.partial(_multiply_add, np.linspace(0.1, 0.9, 128, dtype=np.float32), 10**6),
            12e6,
        ),
        "pair loop": (
            functools.partial(field.sum_pairs, *pairs.arguments),
            entries * (PAIR_OPERATIONS + LENNARD_JONES_OPERATIONS / 3),
        ),
        "structure factors": (
            functools.partial(direct.sum_products, *products.arguments),
            sizes @ PRODUCT_OPERATIONS,
        ),
        "far forces": (
            functools.partial(direct.sum_field, *fields.arguments),
            sizes @ FIELD_OPERATIONS,
        ),
    }
    times = alternate(
        {name: functools.partial(seconds, task) for name, (task, _) in work.items()}, 101
    )
    rates = {name: operations / times[name] for name, (_, operations) in work.items()}
    rows = (
        (name, 2e-9 * width * rate, f"{rate / rates['peak']:.0%}") for name, rate in rates.items()
    )
    print_table(("kernel", "GFLOP/s, as if all fused", "of the peak"), rows)
    within = box.atoms**2 / np.prod(10 * box.edges) * 2 / 3 * np.pi * 10**3
    print(
        f"\n{within / (entries * width):.0%} of the pair loop's lanes hold a pair within the cutoff."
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
    kernels(box)
    start_up()


if __name__ == "__main__":
    main()
