"""Oxides with formal charges, and how far a calculator is from their exact Coulomb sums."""

import functools

from ase.build import bulk
from ase.spacegroup import crystal
from ase.units import GPa

from reference import COULOMB, ewald, numerical_virial

FORMAL = {"O": -2, "Mg": 2, "Sr": 2, "Zn": 2, "Al": 3, "Si": 4, "Ti": 4, "U": 4, "Re": 6}
CUBE = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
OXIDES = {
    "SrTiO3": crystal("SrTiO", CUBE, spacegroup=221, cellpar=3.905),
    "ReO3": crystal("ReO", CUBE[1:], spacegroup=221, cellpar=3.75),
    "MgO": bulk("MgO", "rocksalt", a=4.21),
    "UO2": bulk("UO2", "fluorite", a=5.47),
    "stishovite": crystal(
        "SiO",
        [(0, 0, 0), (0.306, 0.306, 0)],
        spacegroup=136,
        cellpar=[4.18, 4.18, 2.667, 90, 90, 90],
    ),
    "corundum": crystal(
        "AlO",
        [(0, 0, 0.352), (0.306, 0, 0.25)],
        spacegroup=167,
        cellpar=[4.76, 4.76, 12.99, 90, 90, 120],
        primitive_cell=True,
    ),
}


@functools.cache
def _stress(name):
    cell = OXIDES[name]
    charges = [FORMAL[symbol] for symbol in cell.symbols]
    virial = numerical_virial(lambda x, h: ewald(x, h, charges)[0], cell.positions, cell.cell.array)
    return -virial / cell.get_volume()


def stress_error(calculator, name, scale, repeat, momentum=0.0):
    """In GPa. It oscillates with the lattice constant, of which the energy is the inverse."""
    atoms = OXIDES[name].repeat(repeat)
    atoms.set_cell(atoms.cell * scale, scale_atoms=True)
    atoms.set_momenta(momentum + 0 * atoms.positions)
    atoms.calc = calculator
    return abs(atoms.get_stress(voigt=False) - _stress(name) / scale**4).max() / GPa


def gap_error(calculator, bond, repeat):
    """Of ideal wurtzite less zinc blende, relative to the gap between their Madelung constants."""
    wurtzite = bulk("ZnO", "wurtzite", a=bond * (8 / 3) ** 0.5, c=bond * 8 / 3, u=3 / 8)
    blende = bulk("ZnO", "zincblende", a=bond * 4 / 3**0.5)
    first, second = (
        2 * calculator.get_potential_energy(atoms) / len(atoms)
        for atoms in (wurtzite.repeat(repeat), blende.repeat(repeat))
    )
    return abs((first - second) / (-4 * (1.6413216 - 1.6380551) * COULOMB / bond) - 1)
