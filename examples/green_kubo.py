"""Viscosity and thermal conductivity of molten NaCl in ASE, random batch beside deterministic.

docs/validation.md says what the noise does, and what is not converged. Run it again to resume.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.bussi import Bussi
from ase.stress import voigt_6_to_full_3x3_stress
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from blocks import Block, autocorrelation, mean_and_error, run_blocks
from molten_salt import MODEL, TEMPERATURE, TIMESTEP, hot_crystal
from rbsog_ase import RBSOGCalculator

LAGS = 250  # steps over which the correlations are integrated
WATTS_PER_METRE_KELVIN = units.J / (units.second * units.m)


def fluxes(atoms: Atoms) -> NDArray[Any]:
    """Rows: the shear stresses, and the energy and charge currents times the volume."""
    virials = -atoms.get_volume() * voigt_6_to_full_3x3_stress(atoms.get_stresses())
    v = atoms.get_velocities()
    energies = atoms.get_potential_energies() + atoms.get_masses() * (v**2).sum(axis=1) / 2
    energy_current = energies @ v + np.einsum("iab,ib->a", virials, v)
    charge_current = np.where(atoms.numbers == 11, 1, -1) @ v
    return np.array([atoms.get_stress(include_ideal_gas=True)[3:], energy_current, charge_current])


def simulate(
    P: int | str, cells: int, blocks: int, steps: int, folder: Path
) -> dict[str, NDArray[Any]]:
    """Per block: the stress correlation, and the two coefficients against their upper limit."""
    random = np.random.default_rng()
    atoms = hot_crystal(cells, random)
    atoms.calc = RBSOGCalculator(P=P, noise=0.1, **MODEL)

    def thermostat(picoseconds: float) -> Bussi:
        return Bussi(atoms, TIMESTEP, TEMPERATURE, 1000 * picoseconds * units.fs, rng=random)

    def advance() -> Block:
        if not atoms.info.get("molten"):
            thermostat(0.3).run(steps // 2)
            atoms.info["molten"] = True
        series = [fluxes(atoms) for _ in thermostat(2.0).irun(steps)]
        return {"fluxes": series, "state": [atoms.positions, atoms.get_momenta()]}

    def resume(last: Block) -> None:
        atoms.positions, atoms.info["molten"] = last["state"][0], True
        atoms.set_momenta(last["state"][1])

    series = run_blocks(folder, blocks, advance, resume)["fluxes"]
    shear, energy, charge = np.moveaxis(series, 2, 0)

    def correlation(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
        return np.array([autocorrelation(x, LAGS + 1, y) for x, y in zip(a, b, strict=True)])

    def integral(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
        return cumulative_trapezoid(correlation(a, b) + correlation(b, a), dx=TIMESTEP / 2)

    # Heat is conducted at zero electric current, so the part that the current carries is taken out.
    heat = (
        energy
        - charge * integral(energy, charge)[:, -1].mean() / integral(charge, charge)[:, -1].mean()
    )
    volume, kT = atoms.get_volume(), units.kB * TEMPERATURE
    return {
        "stress correlation (GPa²)": correlation(shear, shear)[:, :LAGS] / units.GPa**2,
        "viscosity (mPa s)": 1e3
        * volume
        / kT
        * integral(shear, shear)
        / (units.Pascal * units.second),
        "conductivity (W/m/K)": integral(heat, heat)
        / (volume * kT * TEMPERATURE)
        / WATTS_PER_METRE_KELVIN,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=5, help="unit cells along an edge")
    parser.add_argument("--P", type=int, default=200)
    parser.add_argument("--blocks", type=int, default=10)
    parser.add_argument("--steps", type=int, default=4000, help="per block")
    parser.add_argument("--folder", type=Path, default=Path("green-kubo-blocks"))
    options = parser.parse_args()

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    axes: Any = figure.subplots(1, 3)
    for P in ("all", options.P):
        folder = options.folder / f"{options.cells}-{options.steps}-{P}"
        curves = simulate(P, options.cells, options.blocks, options.steps, folder)
        for axis, (name, blocks), at in zip(axes, curves.items(), (0, -1, -1), strict=True):
            print(
                f"P={P}: {name} {'at the limit' if at else 'at lag zero'}",
                mean_and_error(blocks[:, at], 4),
            )
            times = np.arange(blocks.shape[1]) * TIMESTEP / units.fs / 1000
            error = blocks.std(axis=0, ddof=1) / np.sqrt(len(blocks))
            axis.errorbar(
                times, blocks.mean(axis=0), error, errorevery=20, label=f"P={P}", linewidth=1
            )
            axis.set(xlabel="time (ps)", ylabel=name)
    axes[0].legend()
    figure.savefig(options.folder / "green-kubo.png", dpi=90)
    print(f"wrote {options.folder / 'green-kubo.png'}")


if __name__ == "__main__":
    main()
