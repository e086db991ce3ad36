"""Crystals in ASE with the default keywords.

First the Coulomb stress of oxides with formal charges, against an Ewald sum. Then lattice constants,
elastic constants and bulk moduli from published potentials, beside LAMMPS's tight Ewald sum.
"""

import itertools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.lammpslib import LAMMPSlib
from ase.eos import EquationOfState
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import GPa
from mpi4py import MPI  # before LAMMPS, which needs its library
from numpy.polynomial import Polynomial

import paths  # noqa: F401

# isort: split
from common import arguments, print_table
from oxides import FORMAL, OXIDES, gap_error, stress_error
from rbsog.split import base_for
from rbsog_ase import RBSOGCalculator

CUTOFF, STRAIN = 10.0, 1e-3


def buckingham(A: float, rho: float, C: float = 0.0) -> dict[str, Any]:
    return {"form": "buckingham", "A": A, "rho": rho, "C": C}


QUINTIC = [479.955, -1372.53, 1562.22, -881.969, 246.435, -27.2447]
CUBIC = [42.8917, -55.4965, 23.0774, -3.13140]
FOUR_RANGES = [
    buckingham(11272.6, 0.1363) | {"cutoff": 1.2},
    {"form": "polynomial", "coefficients": QUINTIC, "start": 1.2, "cutoff": 2.1},
    {"form": "polynomial", "coefficients": CUBIC, "start": 2.1, "cutoff": 2.6},
    {"form": "power", "A": -134.0, "n": 6, "start": 2.6},
]


class Model(NamedTuple):
    """Rigid ions in a cubic cell."""

    atoms: Atoms
    charges: dict[str, float]
    terms: dict[str, Any]


MODELS = {
    # Lewis and Catlow, J. Phys. C 18, 1149
    "MgO": Model(
        bulk("MgO", "rocksalt", a=4.21, cubic=True),
        {"Mg": 2, "O": -2},
        {"Mg-O": buckingham(821.6, 0.3242), "O-O": buckingham(22764.0, 0.149, 27.88)},
    ),
    # Morelon et al., Phil. Mag. 83, 1533
    "UO2": Model(
        bulk("UO2", "fluorite", a=5.47, cubic=True),
        {"U": 3.227252, "O": -1.613626},
        {"U-O": buckingham(566.498, 0.42056), "O-O": FOUR_RANGES},
    ),
    # Thomas, Marks and Begg, Nucl. Instrum. Methods B 228, 288
    "SrTiO3": Model(
        OXIDES["SrTiO3"],
        {"Sr": 1.84, "Ti": 2.36, "O": -1.40},
        {
            "Sr-O": buckingham(1769.51, 0.319894),
            "Ti-O": buckingham(14567.4, 0.197584),
            "O-O": buckingham(6249.17, 0.231472),
        },
    ),
}


def ours(model: Model, **keywords: Any) -> RBSOGCalculator:
    terms = model.terms | {"*-*": None}
    return RBSOGCalculator(charges=model.charges, pair_potentials=terms, shift=True, **keywords)


def lammps(model: Model, folder: Path) -> LAMMPSlib:
    types = {symbol: n for n, symbol in enumerate(model.charges, 1)}
    tabulated = FOUR_RANGES in model.terms.values()
    commands = [
        f"pair_style hybrid/overlay coul/long {CUTOFF} buck {CUTOFF}"
        + " table spline 9000" * tabulated,
        "pair_modify table 0 shift yes",
        "pair_coeff * * coul/long",
        *(f"set type {types[symbol]} charge {q}" for symbol, q in model.charges.items()),
        "kspace_style ewald 1e-10",
    ]
    for pair, term in model.terms.items():
        a, b = sorted(types[symbol] for symbol in pair.split("-"))
        if term is FOUR_RANGES:
            commands.append(f"pair_coeff {a} {b} table {write_four_ranges(folder)} OO")
        else:
            commands.append(f"pair_coeff {a} {b} buck {term['A']} {term['rho']} {term['C']}")
    header = ["units metal", "atom_style charge", "atom_modify map array sort 0 0"]
    return LAMMPSlib(lmpcmds=commands, atom_types=types, lammps_header=header, comm=MPI.COMM_SELF)


def write_four_ranges(folder: Path) -> Path:
    def curve(r: Any) -> Any:
        pieces = [11272.6 * np.exp(-r / 0.1363), Polynomial(QUINTIC)(r), Polynomial(CUBIC)(r)]
        return np.select([r.real < 1.2, r.real < 2.1, r.real < 2.6], pieces, -134.0 / r**6)

    r = np.linspace(1, CUTOFF, 9000)
    columns = 1 + np.arange(len(r)), r, curve(r) - curve(r[-1]), -curve(r + 1e-30j).imag * 1e30
    header, formats = f"OO\nN {len(r)}\n", ["%d"] + ["%.15g"] * 3
    np.savetxt(path := folder / "table", np.transpose(columns), formats, header=header, comments="")
    return path


def properties(start: Atoms, calculator: Any) -> list[str]:
    """The lattice constant, C11, C12, C44, and the bulk modulus from an equation of state."""
    relaxed = start.copy()
    relaxed.calc = calculator
    relax(FrechetCellFilter(relaxed, hydrostatic_strain=True))

    def strained(strain: Any) -> Atoms:
        atoms = relaxed.copy()
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        atoms.calc = calculator
        relax(atoms)
        return atoms

    stretch_and_shear = STRAIN * np.array([[1, 0, 0], [0, 0, 0.5], [0, 0.5, 0]])
    stresses = [strained(sign * stretch_and_shear).get_stress() for sign in (1, -1)]
    c11, c12, _, c44, *_ = (stresses[0] - stresses[1]) / (2 * STRAIN)
    scaled = [strained(x * np.eye(3)) for x in STRAIN * np.linspace(-2, 2, 7)]
    points = np.transpose([(atoms.get_volume(), atoms.get_potential_energy()) for atoms in scaled])
    modulus = EquationOfState(*points).fit()[2]
    return [f"{relaxed.cell[0, 0]:.5f}", *(f"{x / GPa:.2f}" for x in (c11, c12, c44, modulus))]


def relax(target: Any) -> None:
    if not BFGS(target, logfile=None).run(fmax=1e-5, steps=200):
        raise RuntimeError("a relaxation did not converge")


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    bases: dict[str, dict[str, Any]] = {"default": {}, "the paper's base": {"base": base_for(1e-4)}}

    rows, count, repeats = [], 2 if quick else 25, (1,) if quick else (1, 6)
    for label, keywords in bases.items():
        calculator = RBSOGCalculator(charges=FORMAL, **keywords)
        cells = list(itertools.product(np.linspace(0.94, 1.06, count), repeats))
        stresses = [max(stress_error(calculator, name, *c) for c in cells) for name in OXIDES]
        bonds = itertools.product(np.linspace(1.6, 2.7, count), repeats)
        gap = max(gap_error(calculator, *each) for each in bonds)
        rows.append([label, *(f"{error:.3f}" for error in stresses), f"{gap:.2%}"])
    print_table(["worst error of the stress (GPa)", *OXIDES, "wurtzite less zinc blende"], rows)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, model in list(MODELS.items())[: 1 if quick else None]:
            rows.append([name, "rbsog", *properties(model.atoms, ours(model))])
            if not quick:
                tight = ours(model, tolerance=1e-7)
                rows.append(["", "rbsog, `tolerance=1e-7`", *properties(model.atoms, tight)])
            rows.append(["", "LAMMPS", *properties(model.atoms, lammps(model, Path(folder)))])
    print_table(["", "", "a (Å)", "C11 (GPa)", "C12", "C44", "B"], rows)


if __name__ == "__main__":
    main()
