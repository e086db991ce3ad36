"""Charges that change at every step in OpenMM, beside its CPU platform, and probes. One thread."""

import copy
import functools
import itertools
import os
import tracemalloc
from collections.abc import Callable, Iterable, Mapping

os.environ["OPENMM_CPU_THREADS"] = "1"

import numpy as np
import openmm

import water
from capacitor import capacitor, set_voltage
from common import alternate, arguments, print_table, rms, seconds, sized, use_cores
from rbsog_openmm import get_charges, replace_pme, set_charges

REPEATS, ROUNDS = sized(20, 2), sized(9, 1)
Work = Callable[[int], object]  # of the number of the repeat


def race(works: Mapping[str, Work]) -> dict[str, float]:
    """Milliseconds for each."""
    repeats = {name: itertools.count() for name in works}

    def repeat(name: str) -> None:
        for number in itertools.islice(repeats[name], REPEATS):
            works[name](number)

    tasks = {name: functools.partial(seconds, functools.partial(repeat, name)) for name in works}
    return {name: 1e3 * time / REPEATS for name, time in alternate(tasks, ROUNDS).items()}


def nonbonded(context: openmm.Context) -> openmm.NonbondedForce:
    return next(f for f in context.getSystem().getForces() if isinstance(f, openmm.NonbondedForce))


def updates() -> None:
    box = water.Water.sized(2652)
    systems = box.system(), replace_pme(box.system(), in_place=True)
    theirs, ours = (water.start(system, water.langevin(), box) for system in systems)
    force, charges = nonbonded(theirs), box.charges

    def with_pme(number: int) -> None:
        force.setParticleParameters(
            0, water.CHARGES[0] + number % 2 / 100, water.SIGMA, water.EPSILON
        )
        force.updateParametersInContext(theirs)
        theirs.getIntegrator().step(1)

    def with_rbsog(number: int) -> None:
        charges[0] = water.CHARGES[0] + number % 2 / 100
        set_charges(ours, charges)
        ours.getIntegrator().step(1)

    def switch_a_water(context: openmm.Context, force: openmm.NonbondedForce, number: int) -> None:
        for atom, charge in enumerate(water.CHARGES):
            epsilon = 0 if atom else water.EPSILON
            force.setParticleParameters(
                atom, number % 2 * charge, water.SIGMA, number % 2 * epsilon
            )
        force.updateParametersInContext(context)
        context.getState(energy=True)

    switching = (
        functools.partial(switch_a_water, each, nonbonded(each)) for each in (theirs, ours)
    )
    cases: dict[str, Iterable[Work]] = {
        "new charges and a step": (with_pme, with_rbsog),
        "a water off or on, and the energy": switching,
    }
    rows = []
    for name, works in cases.items():
        slow, quick = race(dict(zip(("PME", "rbsog"), works, strict=True))).values()
        rows.append([name, slow, quick, slow / quick])
    print_table([f"{box.atoms} atoms", "PME, ms", "rbsog, ms", "speed-up"], rows)


def electrodes() -> None:
    system, positions = capacitor(*sized((3.0, 3.0), (2.05, 0.6)), molar=0)
    set_voltage(force := system.getForces()[-1], 1.0, system.getDefaultPeriodicBoxVectors()[2].z)
    cpu = openmm.Platform.getPlatformByName("CPU")
    settling = openmm.Context(replace_pme(system), water.langevin(), cpu)
    settling.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(settling, maxIterations=sized(30, 3))
    settling.getIntegrator().step(sized(200, 1))
    state, systems = settling.getState(positions=True, velocities=True), {}
    for method in sized(("Matrix", "CG"), ("CG",)):
        force.setConstantPotentialMethod(getattr(force, method))
        systems[f"OpenMM, {method}"] = copy.deepcopy(system)
        systems[f"rbsog, {method}"] = replace_pme(system)
        systems[f"rbsog in place, {method}"] = replace_pme(copy.deepcopy(system), in_place=True)
    systems["exact"] = replace_pme(system, tolerance=1e-7)
    contexts, found = {}, {}
    for name, each in systems.items():
        contexts[name] = context = openmm.Context(each, water.langevin(), cpu)
        context.setState(state)
        own = each.getForces()[-1].getCharges if "OpenMM" in name else get_charges
        forces = context.getState(forces=True).getForces(asNumpy=True)._value
        found[name] = forces, np.array(own(context)._value)
    del contexts["exact"]
    works = {name: functools.partial(step, context) for name, context in contexts.items()}
    times, (forces, charges) = race(works), found["exact"]
    best = min(time for name, time in times.items() if "OpenMM" in name)
    rows = [
        [
            name,
            time,
            best / time,
            rms(found[name][0] - forces) / rms(forces),
            abs(found[name][1] - charges).max(),
        ]
        for name, time in times.items()
    ]
    metal = 2 * len(force.getElectrodeParameters(0)[0])
    title = f"{len(positions) - metal} atoms of water, {metal} of metal"
    print_table([title, "ms a step", "speed-up", "force error", "largest error of a charge"], rows)


def probes() -> None:
    box, side = water.Water.sized(2652), sized(32, 4)
    (engine := box.engine(threads=1)).compute(*box.frame)
    grid = np.moveaxis(np.indices((side,) * 3), 0, -1) / side @ box.frame[1]
    engine.probe(grid[0, 0])  # which loads the kernels
    first, again = (seconds(functools.partial(engine.probe, grid + shift)) for shift in (0, 0.1))
    (fresh := box.engine(threads=1)).compute(*box.frame)
    tracemalloc.start()
    fresh.probe(grid)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    header = [f"points among {box.atoms} atoms", "first map, s", "the next, s", "MB at most"]
    print_table(header, [[side**3, first, again, megabytes]])


def step(context: openmm.Context, number: int) -> None:
    context.getIntegrator().step(1)


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["updates", "electrodes", "probes"])
    only = parser.parse_args().only
    use_cores(1)
    for benchmark in (updates, electrodes, probes):
        if only in (None, benchmark.__name__):
            benchmark()
