"""The default keywords against OpenMM's PME, in water and on a protein.

It measures single points, energy drift, and the differences of energy that hosts take. Run it again
to resume.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

import paths  # noqa: F401

# isort: split
import molecules
import water
from common import QUICK, arguments, print_table, remembered, rms, sized
from drift import drift
from peers import converged
from rbsog_openmm import get_virial, replace_pme

DURATION = sized(10.0, 0.08)  # ps
BAR = 16.6054  # in a kJ/mol/nm^3
SOLVERS: dict[str, Callable[[openmm.System], openmm.System]] = {
    "PME": lambda system: system,
    "RBSOG": functools.partial(replace_pme, threads=1),
}


def energy_of(context: openmm.Context) -> float:
    return context.getState(energy=True).getPotentialEnergy()._value


def nonbonded(system: openmm.System) -> openmm.NonbondedForce:
    return next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))


def single_point(name: str) -> list[str]:
    box = water.Water.sized(21342)
    system, state = (box.system(), box) if name == "water" else molecules.build(name)[1:]
    (energy, forces), row = converged(system, state.positions), [name]
    for swap in SOLVERS.values():
        found = water.start(swap(system), water.langevin(), state).getState(
            energy=True, forces=True
        )
        error = rms(found.getForces(asNumpy=True)._value - forces) / rms(forces)
        row.append(f"{abs(found.getPotentialEnergy()._value / energy - 1):.0e} / {error:.1e}")
    return row


def pressure_error() -> float:
    """In bar, against finite differences of a tight PME. Lennard-Jones is switched, for those."""
    box, strain = water.Water.sized(21342), 1e-4
    system = box.system()
    nonbonded(system).setUseSwitchingFunction(True)
    nonbonded(system).setSwitchingDistance(0.9)
    virial = np.trace(get_virial(water.start(replace_pme(system), water.langevin(), box))._value)
    nonbonded(system).setPMEParameters(4.0, *[sized(216, 72)] * 3)
    energies = []
    for scale in (1 - strain, 1 + strain):
        system.setDefaultPeriodicBoxVectors(*np.diag(scale * box.edges))
        energies.append(converged(system, scale * box.positions)[0])
    return BAR * (virial + (energies[1] - energies[0]) / (2 * strain)) / (3 * box.edges.prod())


def water_drift(solver: str, timestep: float) -> list[float]:
    box = water.Water.sized(8100)
    return [
        3 * x / box.atoms for x in drift(SOLVERS[solver](box.system()), box, timestep, DURATION)
    ]


def protein_drift(solver: str) -> list[float]:
    _, system, state = molecules.build("villin")
    return [
        3 * x / system.getNumParticles()
        for x in drift(SOLVERS[solver](system), state, 0.002, DURATION)
    ]


def lambda_error() -> float:
    """The worst error in kJ/mol, mid-run, of the energy to add a unit charge to one water."""
    box, errors = water.Water.sized(8100), []
    system = box.system()
    nonbonded(system).addGlobalParameter("lambda", 0.5)
    nonbonded(system).addParticleParameterOffset("lambda", 0, 1.0, 0, 0)
    context = water.start(replace_pme(system), water.langevin(), box)
    for _ in range(sized(5, 1)):
        context.setParameter("lambda", 0.5)
        context.getIntegrator().step(100)
        positions, gaps = context.getState(positions=True).getPositions(), []
        for value in (0.0, 0.5, 1.0):
            context.setParameter("lambda", value)
            nonbonded(system).setGlobalParameterDefaultValue(0, value)
            gaps.append(energy_of(context) - converged(system, positions)[0])
        errors.append(np.ptp(gaps))
    return float(max(errors))


def rerun_error() -> float:
    """The worst gap in kJ/mol between a stepped and a fresh Context, over stored NPT frames."""
    box, frames = water.Water.sized(8100), []
    system = replace_pme(box.system())
    system.addForce(openmm.MonteCarloBarostat(1, water.TEMPERATURE, 5))
    stepped = water.start(system, water.langevin(), box)
    for _ in range(sized(10, 1)):
        stepped.getIntegrator().step(200)
        frames.append(stepped.getState(positions=True))

    def energy(context: openmm.Context, frame: openmm.State) -> float:
        context.setPeriodicBoxVectors(*frame.getPeriodicBoxVectors())
        context.setPositions(frame.getPositions(asNumpy=True))
        return energy_of(context)

    def fresh() -> openmm.Context:
        return water.start(replace_pme(box.system()), water.langevin(), box)

    return max(abs(energy(stepped, frame) - energy(fresh(), frame)) for frame in frames)


def main() -> None:
    arguments(__doc__).parse_args()

    def stored(function: Callable[..., Any], *arguments: Any) -> Any:
        name = "-".join([f"default/{function.__name__}", *map(str, arguments)])
        return remembered(name, functools.partial(function, *arguments))

    names = "water", *sized(list(molecules.SHIPPED), [])
    print_table(("energy / force error", *SOLVERS), [stored(single_point, n) for n in names])
    print(f"\nThe pressure of water is off by {stored(pressure_error):.1f} bar.")
    print(f"Differences between lambda states are off by {stored(lambda_error):.3f} kJ/mol.")
    print(f"Stepped and fresh Contexts differ by {stored(rerun_error):.3f} kJ/mol.")
    drifts = {
        "water, 2 fs": [stored(water_drift, solver, 0.002) for solver in SOLVERS],
        "water, 4 fs": [stored(water_drift, solver, 0.004) for solver in SOLVERS],
    }
    if not QUICK:
        drifts["villin, 2 fs"] = [stored(protein_drift, solver) for solver in SOLVERS]
    rows = ([name, *(f"{a:.4f} ± {b:.4f}" for a, b in row)] for name, row in drifts.items())
    print_table(("drift, kJ/mol per three atoms per ps", *SOLVERS), rows)


if __name__ == "__main__":
    main()
