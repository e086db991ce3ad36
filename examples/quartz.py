"""Relax alpha-quartz, atoms and cell, with the silica potential of van Beest, Kramer and van Santen."""

from typing import Any

from ase import Atoms
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from ase.spacegroup import crystal

from rbsog_ase import RBSOGCalculator

# Phys. Rev. Lett. 64, 1955 (1990), in e, angstrom and eV
MODEL: dict[str, Any] = {
    "charges": {"Si": 2.4, "O": -1.2},
    "pair_potentials": {
        "Si-O": {"form": "buckingham", "A": 18003.7572, "rho": 1 / 4.87318, "C": 133.5381},
        "O-O": {"form": "buckingham", "A": 1388.7730, "rho": 1 / 2.76, "C": 175.0},
        "Si-Si": None,
    },
}


def quartz() -> Atoms:
    """Roughly the measured structure."""
    sites, cell = [(0.47, 0, 2 / 3), (0.414, 0.267, 0.786)], [4.92, 4.92, 5.41, 90, 90, 120]
    return crystal(["Si", "O"], sites, spacegroup=154, cellpar=cell)


def main() -> None:
    atoms = quartz()
    atoms.calc = RBSOGCalculator(**MODEL, dispersion=True, tolerance=1e-5)
    LBFGS(FrechetCellFilter(atoms)).run(fmax=1e-3, steps=200)
    a, _, c = atoms.cell.lengths()
    print(f"\n{atoms.calc.summary()}\n")
    print(f"a = {a:.3f} A, c = {c:.3f} A, {atoms.get_potential_energy() / 3:.3f} eV per SiO2")


if __name__ == "__main__":
    main()
