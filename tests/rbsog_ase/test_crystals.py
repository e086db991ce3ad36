"""Crystals with the default keywords, against an Ewald sum and published Madelung constants."""

import numpy as np
import pytest
from ase import Atoms
from scipy.special import erfc

from oxides import FORMAL, OXIDES, gap_error, stress_error
from rbsog import Engine
from rbsog.near.layout import LATTICE_BASE
from rbsog.split import base_for
from rbsog_ase import RBSOGCalculator
from reference import COULOMB, ewald, pair_sum
from systems import frame_of, rock_salt


@pytest.mark.parametrize("name", OXIDES)
def test_the_stress_of_an_oxide(name):
    calculator = RBSOGCalculator(charges=FORMAL)
    for scale in np.random.default_rng(0).uniform(0.94, 1.06, 5):
        assert stress_error(calculator, name, scale, 1) < 0.02
        assert stress_error(calculator, name, scale, 6) < 0.02
    assert stress_error(calculator, name, 1.0, 6, momentum=1.0) < 0.02  # as a step of dynamics
    assert calculator.summary().precision == "single"


@pytest.mark.parametrize("repeat", [1, 6])
def test_the_gap_between_wurtzite_and_zinc_blende(repeat):
    calculator = RBSOGCalculator(charges=FORMAL)
    for bond in np.random.default_rng(repeat).uniform(1.6, 2.7, 8):
        assert gap_error(calculator, bond, repeat) < 0.003


@pytest.mark.parametrize(
    ("keywords", "base"),
    [
        ({}, LATTICE_BASE),
        ({"tolerance": 1e-10}, base_for(1e-10)),
        ({"tolerance": 1e-3}, base_for(1e-3)),
        ({"P": 500}, base_for(1e-4)),
        ({"part": "near"}, base_for(1e-4)),
        ({"base": 1.5}, 1.5),
    ],
)
def test_only_an_exact_sum_in_ase_gets_the_finer_base(keywords, base):
    atoms, calculator, engine = rock_salt(1), RBSOGCalculator(**keywords), Engine()
    calculator.get_forces(atoms)
    engine.compute(*frame_of(atoms))
    assert (calculator.summary().base, engine.summary().base) == (base, base_for(1e-4))


def test_gaussian_charges():
    atoms, widths = rock_salt(2, rattle=0.1), {"Na": 0.5, "Cl": 1.2}
    positions, cell, q = frame = frame_of(atoms)
    s = np.array([widths[symbol] for symbol in atoms.symbols])

    def overlap(i, j, r):
        return -COULOMB * q[i] * q[j] * erfc(r / np.sqrt(2 * (s[i] ** 2 + s[j] ** 2))) / r

    (energy, forces), lost = ewald(*frame), pair_sum(positions, cell, 13, overlap)
    atoms.calc = RBSOGCalculator(widths=widths, tolerance=1e-8)
    assert atoms.get_potential_energy() == pytest.approx(energy + lost[0], rel=1e-7)
    assert atoms.get_forces() == pytest.approx(forces + lost[1], abs=1e-6)
    assert atoms.calc.get_potentials(atoms) @ q / 2 == pytest.approx(energy + lost[0], rel=1e-7)
    atoms.calc.set(widths=0)
    assert atoms.get_potential_energy() == pytest.approx(energy, rel=1e-7)
    with pytest.raises(ValueError, match="widths"):
        RBSOGCalculator(widths=-1).get_forces(Atoms("Na", cell=[9] * 3, pbc=True, charges=[1]))
