"""Melt 5,832 ions of NaCl under an ASE thermostat, with random batches of 500 modes.

The exact sum, which is the default, is shown beside them.
"""

import argparse
import time
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.md.bussi import Bussi
from tqdm import tqdm

from rbsog_ase import RBSOGCalculator

# The ions of Joung and Cheatham (J. Phys. Chem. B 112, 9020), in e, angstrom and eV
MODEL: dict[str, Any] = {
    "charges": {"Na": 1, "Cl": -1},
    "sigma": {"Na": 2.160, "Cl": 4.830},
    "epsilon": {"Na": 0.01529, "Cl": 0.000554},
    "shift": True,
}
TEMPERATURE, TIMESTEP = 1400, 4 * units.fs


def hot_crystal(cells: int, random: np.random.Generator) -> Atoms:
    """Rock salt at the density of the melt, with enough kinetic energy to melt."""
    atoms = bulk("NaCl", "rocksalt", a=6.7, cubic=True).repeat(cells)
    spread = np.sqrt(atoms.get_masses() * units.kB * 3 * TEMPERATURE)
    momenta = spread[:, None] * random.normal(size=(len(atoms), 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))
    return atoms


def race(dynamics: Bussi, solvers: dict[str, RBSOGCalculator], steps: int) -> dict[str, float]:
    """The median seconds per step of each. They take turns, since a machine's pace varies."""
    times: dict[str, list[float]] = {name: [] for name in solvers}
    for name in [*solvers] * 5:
        dynamics.atoms.calc = solvers[name]
        dynamics.run(1)
        start = time.perf_counter()
        dynamics.run(steps)
        times[name].append((time.perf_counter() - start) / steps)
    return {name: float(np.median(each)) for name, each in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=9, help="unit cells along an edge")
    parser.add_argument("--steps", type=int, default=6000)
    options = parser.parse_args()

    random = np.random.default_rng(1)
    atoms = hot_crystal(options.cells, random)
    # Heavy, hot ions under a firm thermostat can take far more noise than the default allows.
    atoms.calc = RBSOGCalculator(P=500, noise=0.1, seed=1, precision="single", **MODEL)
    exact = RBSOGCalculator(precision="single", **MODEL)
    dynamics = Bussi(atoms, TIMESTEP, temperature_K=TEMPERATURE, taut=300 * units.fs, rng=random)
    lattice = atoms.get_positions()
    atoms.get_forces()  # a first run compiles here

    print("time (ps)  temperature (K)  energy (eV/ion)      exact sum  RMS displacement (A)")
    steps = dynamics.irun(options.steps)
    for _ in tqdm(steps, total=options.steps + 1, unit="step", leave=False, disable=None):
        if dynamics.nsteps % max(1, options.steps // 6) == 0:
            energies = atoms.get_potential_energy(), exact.get_potential_energy(atoms)
            tqdm.write(
                f"{dynamics.get_time() / units.fs / 1000:9.1f}{atoms.get_temperature():17.0f}"
                f"{energies[0] / len(atoms):17.5f}{energies[1] / len(atoms):15.5f}"
                f"{np.sqrt(3 * np.mean((atoms.positions - lattice) ** 2)):22.1f}"
            )

    print(f"\n{atoms.calc.summary()}\n")
    solvers = {"random batch, P=500": atoms.calc, "exact sum (the default)": exact}
    final = {name: calc.get_potential_energy(atoms) / len(atoms) for name, calc in solvers.items()}
    print(f"{'':24}energy (eV/ion)  ms per step  ns/day")
    for name, seconds in race(dynamics, solvers, max(1, options.steps // 120)).items():
        nanoseconds_per_day = TIMESTEP / units.fs * 0.0864 / seconds
        print(f"{name:24}{final[name]:15.5f}{1e3 * seconds:13.1f}{nanoseconds_per_day:8.0f}")


if __name__ == "__main__":
    main()
