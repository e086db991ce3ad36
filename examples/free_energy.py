"""The hydration free energy of N-methylacetamide in OpenMM, by soft-core alchemy and MBAR.

One line differs from a PME script. It needs pymbar.
"""

import argparse
import logging

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import app, unit

from rbsog_openmm import get_summary, replace_pme

TEMPERATURE = 298.15 * unit.kelvin
KT = (unit.MOLAR_GAS_CONSTANT_R * TEMPERATURE).value_in_unit(unit.kilojoule_per_mole)
# (lambda_charges, lambda_sterics), from the coupled molecule to the decoupled one
STATES = [(x, 1.0) for x in (1, 0.75, 0.5, 0.25, 0)] + [
    (0, x) for x in (0.7, 0.5, 0.37, 0.27, 0.15, 0)
]
SOLUTE = range(12)
# Amber's two capping residues make the molecule. Rough positions, in angstrom:
ATOMS = {
    "ACE": {"CH3": (-1.9, 0.4, 0), "C": (-0.5, -0.1, 0), "O": (-0.3, -1.3, 0)}
    | {"H1": (-2.6, -0.4, 0), "H2": (-2.1, 1, 0.9), "H3": (-2.1, 1, -0.9)},
    "NME": {"N": (0.5, 0.8, 0), "H": (0.2, 1.8, 0), "C": (1.9, 0.5, 0)}
    | {"H1": (2.5, 1.4, 0), "H2": (2.2, -0.1, 0.9), "H3": (2.2, -0.1, -0.9)},
}


def molecule(edge: float | None) -> tuple[openmm.System, unit.Quantity]:
    """In a box of TIP3P water with this edge in nm, or in vacuum."""
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for name, atoms in ATOMS.items():
        residue = topology.addResidue(name, chain)
        for atom, position in atoms.items():
            topology.addAtom(atom, app.element.get_by_symbol(atom[0]), residue)
            positions.append(openmm.Vec3(*position) / 10)
    topology.createStandardBonds()
    forcefield = app.ForceField("amber14/protein.ff14SB.xml", "amber14/tip3p.xml")
    box = app.Modeller(topology, positions * unit.nanometer)
    if edge:
        box.addSolvent(forcefield, boxSize=[edge] * 3)
    method = app.PME if edge else app.NoCutoff
    system = forcefield.createSystem(
        box.topology, method, 0.9, app.HBonds, hydrogenMass=3 * unit.amu
    )
    return system, box.positions


def make_alchemical(system: openmm.System) -> None:
    """Offsets scale the solute's charges, and a soft core couples it to the water."""
    plain = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    soft = openmm.CustomNonbondedForce(
        "4*epsilon*coupling*(1/d^2 - 1/d); d = (1 - coupling)/2 + (r/sigma)^6;"
        "coupling = select(solute1*solute2, 1, lambda_sterics);"
        "sigma = (sigma1 + sigma2)/2; epsilon = sqrt(epsilon1*epsilon2)"
    )
    soft.setNonbondedMethod(
        soft.CutoffPeriodic if plain.usesPeriodicBoundaryConditions() else soft.NoCutoff
    )
    soft.setCutoffDistance(plain.getCutoffDistance())
    soft.setUseLongRangeCorrection(True)
    soft.addInteractionGroup(SOLUTE, range(system.getNumParticles()))
    soft.addGlobalParameter("lambda_sterics", 1)
    plain.addGlobalParameter("lambda_charges", 1)
    for name in ("sigma", "epsilon", "solute"):
        soft.addPerParticleParameter(name)
    for n in range(system.getNumParticles()):
        charge, sigma, epsilon = plain.getParticleParameters(n)
        soft.addParticle([sigma, epsilon, float(n in SOLUTE)])
        if n in SOLUTE:
            plain.setParticleParameters(n, 0, sigma, 0)
            plain.addParticleParameterOffset("lambda_charges", n, charge, 0, 0)
    for n in range(plain.getNumExceptions()):
        i, j, product, sigma, epsilon = plain.getExceptionParameters(n)
        soft.addExclusion(i, j)
        if i in SOLUTE and product._value:
            plain.setExceptionParameters(n, i, j, 0, sigma, epsilon)
            plain.addExceptionParameterOffset("lambda_charges", n, product, 0, 0)
    system.addForce(soft)


def start(system: openmm.System, positions: unit.Quantity, seed: int = 1) -> openmm.Context:
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 2, 0.004)
    integrator.setRandomNumberSeed(seed)
    platform = "CPU" if system.usesPeriodicBoundaryConditions() else "Reference"
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=50)
    context.setVelocitiesToTemperature(TEMPERATURE, seed)
    return context


def enter(context: openmm.Context, state: tuple[float, float]) -> openmm.Context:
    context.setParameter("lambda_charges", state[0])
    context.setParameter("lambda_sterics", state[1])
    return context


def reduced_energies(context: openmm.Context) -> list[float]:
    """Of the present frame, at every state."""
    energies = (enter(context, s).getState(energy=True).getPotentialEnergy() for s in STATES)
    return [energy.value_in_unit(unit.kilojoule_per_mole) / KT for energy in energies]


def sample(
    context: openmm.Context, frames: int, steps: int, visited: list[openmm.State] | None = None
) -> NDArray[np.float64]:
    """Reduced energies, (sampled state, frame, state). Each state first settles for a fifth as long."""
    found = []
    for state in STATES:
        enter(context, state).getIntegrator().step(frames * steps // 5)
        for _ in range(frames):
            enter(context, state).getIntegrator().step(steps)
            found.append(reduced_energies(context))
            if visited is not None:
                visited.append(context.getState(positions=True))
    return np.reshape(found, (len(STATES), frames, len(STATES)))


def free_energies(energies: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each state above the first, and their standard errors, in kJ/mol."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import pymbar

    # Each state's errors are widened by the correlation of its frames.
    gaps = [u[:, min(n + 1, len(u.T) - 1)] - u[:, max(n - 1, 0)] for n, u in enumerate(energies)]
    slowness = [
        pymbar.timeseries.statistical_inefficiency(x) if x.std() > 1e-6 else 1 for x in gaps
    ]
    frames = np.concatenate(energies - energies.min(axis=2, keepdims=True))
    mbar = pymbar.MBAR(frames.T, [len(u) for u in energies], solver_protocol="robust")
    found = mbar.compute_free_energy_differences()
    return KT * np.array([found["Delta_f"][0], found["dDelta_f"][0] * np.sqrt(np.mean(slowness))])


def in_vacuum(frames: int, steps: int) -> NDArray[np.float64]:
    """Removing the charges also removes the molecule's own Coulomb energy, which this gives back."""
    system, positions = molecule(None)
    make_alchemical(system)
    return free_energies(sample(start(system, positions), frames, steps))


def in_water(edge: float) -> tuple[openmm.System, unit.Quantity]:
    system, positions = molecule(edge)
    make_alchemical(system)
    system.addForce(openmm.MonteCarloBarostat(1 * unit.bar, TEMPERATURE, 50))
    return system, positions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    frames, steps = (8, 5) if parser.parse_args().quick else (40, 100)

    system, positions = in_water(2.1)
    replace_pme(system, in_place=True)
    context = start(system, positions)
    water, vacuum = free_energies(sample(context, frames, steps)), in_vacuum(frames, steps)
    print(get_summary(context))
    value, error = vacuum[0, -1] - water[0, -1], np.hypot(vacuum[1, -1], water[1, -1])
    print(f"\nhydration free energy: {value:.1f} +- {error:.1f} kJ/mol")


if __name__ == "__main__":
    main()
