"""Salt water in OpenMM, under its own PME and under rbsog: the time, the error and the structure."""

import argparse
import random
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from openmm import app, unit
from scipy.spatial import KDTree

from rbsog_openmm import compare_with_pme, replace_pme

RADII = np.linspace(0.2, 0.8, 61)  # the edges of the bins of g(r), in nm
STRIDE = 10  # steps between frames


def start(system: openmm.System, positions: Any, friction: float = 1.0) -> openmm.Context:
    integrator = openmm.LangevinMiddleIntegrator(300, friction, 0.002)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
    context.setPositions(positions)
    return context


def radial_distribution(
    context: openmm.Context, oxygens: list[int], edge: float, steps: int
) -> NDArray[Any]:
    counts = []
    for _ in range(steps // STRIDE):
        context.getIntegrator().step(STRIDE)
        positions = context.getState(positions=True).getPositions(asNumpy=True) / unit.nanometer
        tree = KDTree(positions[oxygens] % edge, boxsize=edge)
        counts.append(np.diff(tree.count_neighbors(tree, RADII)))
    uniform = len(oxygens) ** 2 / edge**3 * 4 / 3 * np.pi * np.diff(RADII**3)
    return np.mean(counts, axis=0) / uniform


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edge", type=float, default=4.0, help="of the box, in nm")
    parser.add_argument("--steps", type=int, default=400, help="of each solver")
    parser.add_argument("--plot", type=Path, default=Path("structure.png"))
    options = parser.parse_args()

    random.seed(1)  # which places the ions
    forcefield, box = app.ForceField("amber14/tip3p.xml"), app.Modeller(app.Topology(), [])
    box.addSolvent(forcefield, boxSize=[options.edge] * 3, ionicStrength=0.5 * unit.molar)
    system = forcefield.createSystem(box.topology, nonbondedMethod=app.PME)
    print(f"NaCl in water, {system.getNumParticles():,} atoms. Warming up.", flush=True)
    context = start(replace_pme(system), box.positions, friction=20)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=20)
    context.getIntegrator().step(2 * options.steps)
    warm = context.getState(positions=True, velocities=True)
    print(f"\n{compare_with_pme(system, warm.getPositions(), P=['auto', 500])}\n", flush=True)

    solvers = {
        "OpenMM's PME": (system, "k-"),
        "rbsog": (replace_pme(system), "C0o"),
        "rbsog, P=500": (replace_pme(system, P=500), "C1+"),
    }
    oxygens = [atom.index for atom in box.topology.atoms() if atom.element.symbol == "O"]
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axis, middles = figure.subplots(), 10 * (RADII[1:] + RADII[:-1]) / 2
    for name, (each, style) in solvers.items():
        context = start(each, warm.getPositions())
        context.setVelocities(warm.getVelocities())
        g = radial_distribution(context, oxygens, options.edge, options.steps)
        axis.plot(middles, g, style, label=name, fillstyle="none", linewidth=1)
        print(f"{name:<14} g(r) of oxygen peaks at {g.max():.2f}", flush=True)
    axis.set(xlabel="distance between oxygens (Å)", ylabel="g(r)")
    axis.legend()
    figure.savefig(options.plot, dpi=100)
    print(f"\nThe three curves are in {options.plot}.")


if __name__ == "__main__":
    main()
