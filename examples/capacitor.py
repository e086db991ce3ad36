"""Charging a capacitor: salt water between two metal plates, with OpenMM's ConstantPotentialForce.

The cell rests at 0 V, and then gets a voltage. The water's dipoles answer within picoseconds, and the
ions follow far more slowly. It writes capacitor.png.
"""

import argparse

import numpy as np
import openmm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from openmm import app, unit

from rbsog_openmm import get_charges, replace_pme, update_parameters

VOLT = 96.485332  # kJ/mol per e
SPACING, LAYERS, WALL = 0.25, 3, 0.28  # nm between metal atoms; layers a plate; nm from the water
WIDTH, TIMESTEP = 0.055, 0.002  # of the metal's Gaussian charges, in nm; ps


def capacitor(edge: float, gap: float, molar: float) -> tuple[openmm.System, NDArray[np.float64]]:
    """The System, whose last force has the electrodes, and its positions. Lengths are in nm."""
    forcefield = app.ForceField("amber14/spce.xml")
    box = app.Modeller(app.Topology(), [])
    box.addSolvent(forcefield, "spce", [edge, edge, gap], ionicStrength=molar * unit.molar)
    system = forcefield.createSystem(box.topology, app.CutoffPeriodic, removeCMMotion=False)
    pairs = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    pairs.setUseDispersionCorrection(False)

    # Coulomb's whole term moves to the new force, and the old one keeps Lennard-Jones.
    force = openmm.ConstantPotentialForce()
    for n in range(pairs.getNumParticles()):
        charge, sigma, epsilon = pairs.getParticleParameters(n)
        force.addParticle(charge)
        pairs.setParticleParameters(n, 0, sigma, epsilon)
    for n in range(pairs.getNumExceptions()):
        force.addException(*pairs.getExceptionParameters(n)[:3])

    liquid, side = np.array(box.positions.value_in_unit(unit.nanometer)), round(edge / SPACING)
    plate = np.indices((side, side, LAYERS)).reshape(3, -1).T * [edge / side, edge / side, SPACING]
    heights = liquid[:, 2].min() - WALL - plate[:, 2].max(), liquid[:, 2].max() + WALL
    for _ in heights:
        atoms = [system.addParticle(0) for _ in plate]  # which stand still
        for _ in atoms:
            force.addParticle(0)
            pairs.addParticle(0, 0.26, 1.0)
        force.addElectrode(set(atoms), 0, WIDTH, 0)
    force.setUseChargeConstraint(True)
    force.setConstantPotentialMethod(force.Matrix)
    system.addForce(force)
    positions = np.vstack([liquid, *(plate + [0, 0, height] for height in heights)])
    system.setDefaultPeriodicBoxVectors(*np.diag([edge, edge, np.ptp(positions[:, 2]) + 1.0]))
    return system, positions


def set_voltage(force: openmm.ConstantPotentialForce, volts: float, height: float) -> None:
    """The field cancels the voltage between a plate and the other's image, in a box of this height."""
    for n, sign in enumerate((1, -1)):
        atoms, _, width, screening = force.getElectrodeParameters(n)
        force.setElectrodeParameters(n, set(atoms), sign * volts * VOLT / 2, width, screening)
    force.setExternalField([0, 0, volts * VOLT / height])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volts", type=float, default=2.0)
    parser.add_argument("--steps", type=int, default=10_000, help="a fifth of them at 0 V")
    parser.add_argument("--quick", action="store_true", help="a small cell and a few steps")
    options = parser.parse_args()
    edge, gap, steps = (2.05, 1.2, 250) if options.quick else (3.0, 3.0, options.steps)

    system, positions = capacitor(edge, gap, molar=1.0)
    force, height = system.getForces()[-1], system.getDefaultPeriodicBoxVectors()[2].z
    integrator = openmm.LangevinMiddleIntegrator(300, 5, TIMESTEP)
    cpu = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(replace_pme(system), integrator, cpu)
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=10)
    context.setVelocitiesToTemperature(300)

    anode, charges, rest = list(force.getElectrodeParameters(0)[0]), [], steps // 50
    for sample in range(steps // 10):
        if sample == rest:
            set_voltage(force, options.volts, height)
            update_parameters(context, force)
        integrator.step(10)
        charges.append(get_charges(context)._value[anode].sum())
    before, after = np.mean(charges[:rest]), np.mean(charges[-rest:])
    print(f"The positive plate goes from {before:.2f} e to {after:.2f} e at {options.volts:g} V.")

    axes = (figure := Figure(figsize=(5, 3.2), layout="constrained")).subplots()
    axes.plot(10 * TIMESTEP * (np.arange(len(charges)) + 1 - rest), charges, linewidth=0.8)
    axes.set(xlabel=f"time since {options.volts:g} V, ps", ylabel="charge of the positive plate, e")
    figure.savefig("capacitor.png", dpi=100)


if __name__ == "__main__":
    main()
