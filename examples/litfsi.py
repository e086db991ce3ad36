"""LiTFSI in water: radial distributions, energy and displacement with RBSOG and with PME.

The paper's run is `--ions 320 --P 500`, and nanoseconds long. Run it again to resume.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from matplotlib.figure import Figure

from blocks import Block, mean_and_error
from liquid import RADII, analyse, band, diffusion, run_context
from litfsi_model import CPU, Solution

TIMESTEP, FRAMES = 0.002, 40
PAIRS = {
    "N-N": ("N", "N"),
    "Li-O(water)": ("Li", "Ow"),
    "O-O(water)": ("Ow", "Ow"),
    "H-H": ("Hw", "Hw"),
}


def equilibrate(solution: Solution, folder: Path, steps: int) -> openmm.State:
    """Pack, then cool from 600 K."""
    integrator = openmm.LangevinMiddleIntegrator(600, 10, TIMESTEP)
    context = openmm.Context(solution.with_rbsog(), integrator, CPU)
    temperatures = [600, 600, 500, 400, 298, 298]

    def cool() -> Block:
        if context.getStepCount() == 0:
            context.setPositions(solution.pack(np.random.default_rng(1)))
            openmm.LocalEnergyMinimizer.minimize(context, maxIterations=50)
        integrator.setTemperature(temperatures[context.getStepCount() // steps])
        integrator.step(steps)
        return {}

    context.loadCheckpoint(run_context(folder, len(temperatures), context, cool)["state"].tobytes())
    return context.getState(positions=True, velocities=True)


def observe(solution: Solution, context: openmm.Context, stride: int) -> Block:
    frames, energies = [], []
    for _ in range(FRAMES):
        context.getIntegrator().step(stride)
        state = context.getState(positions=True, energy=True)
        frames.append(state.getPositions(asNumpy=True)._value)
        energies.append(state.getPotentialEnergy()._value / len(solution.types))
    pairs = {name: [solution.atoms(kind) for kind in kinds] for name, kinds in PAIRS.items()}
    return analyse(np.array(frames), solution.edge, pairs, solution.atoms("Ow"), 4) | {
        "energy": energies
    }


def plot(runs: dict[str, Block], interval: float, path: Path) -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    axes: Any = figure.subplots(2, 3).ravel()
    for (name, run), line in zip(runs.items(), ("-", "--"), strict=True):
        for axis, pair in zip(axes, PAIRS, strict=False):
            band(axis, (RADII[1:] + RADII[:-1]) / 2, run[pair], label=name, linestyle=line)
            axis.set(xlabel="r (Å)", ylabel=f"g(r), {pair}")
        axes[4].hist(run["energy"].ravel(), bins=15, density=True, histtype="step", linestyle=line)
        band(axes[5], interval * np.arange(FRAMES), run["msd"], linestyle=line)
    axes[4].set(xlabel="potential energy (kJ/mol per atom)", ylabel="probability density")
    axes[4].locator_params("x", nbins=4)
    axes[5].set(xlabel="time (ps)", ylabel="MSD of water oxygen (Å²)")
    axes[0].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ions", type=int, default=80, help="ion pairs")
    parser.add_argument("--P", type=int, default=200)
    parser.add_argument("--blocks", type=int, default=6)
    parser.add_argument(
        "--stride", type=int, default=50, help=f"steps per frame; {FRAMES} frames make a block"
    )
    parser.add_argument("--folder", type=Path, default=Path("litfsi-blocks"))
    options = parser.parse_args()

    solution, runs = Solution(options.ions), {}
    folder = options.folder / f"{options.ions}-{options.stride}"
    start = equilibrate(solution, folder / "equilibration", 100 * options.stride)
    systems = {f"RBSOG P={options.P}": solution.with_rbsog(P=options.P), "PME": solution.with_pme()}
    print(
        f"{len(solution.types)} atoms: energy (kJ/mol per atom), D of water (1e-5 cm^2/s), Li-O peak"
    )
    for name, system in systems.items():
        context = openmm.Context(system, openmm.NoseHooverIntegrator(298, 10, TIMESTEP), CPU)
        context.setPositions(start.getPositions())
        context.setVelocities(start.getVelocities())
        block = functools.partial(observe, solution, context, options.stride)
        runs[name] = run = run_context(folder / name, options.blocks, context, block)
        peak = run["Li-O(water)"][:, run["Li-O(water)"].mean(axis=0).argmax()]
        mobility = diffusion(run["msd"], options.stride * TIMESTEP)
        columns = (run["energy"].mean(axis=1), 3), (mobility, 2), (peak, 1)
        print(f"{name:<14}", *(f"{mean_and_error(*column):>18}" for column in columns))
    plot(runs, options.stride * TIMESTEP, options.folder / "litfsi.png")
    print(f"wrote {options.folder / 'litfsi.png'}")


if __name__ == "__main__":
    main()
