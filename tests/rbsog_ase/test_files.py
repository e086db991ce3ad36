"""Charges and topology from the files that users bring."""

import subprocess
import sys
from io import StringIO

import numpy as np
import pytest
from ase import Atoms, io

import reference
from rbsog_ase import RBSOGCalculator
from systems import frame_of, rock_salt

EXTXYZ = """2
Lattice="4 0 0 0 4 0 0 0 4" Properties=species:S:1:pos:R:3:{column}:{kind}:1 pbc="T T T"
Cs 0 0 0 1
Cl 2 2 2 -1
"""
CSCL = -1.762674773070988 * reference.COULOMB / (2 * 3**0.5)

CIF = """data_fluorite
_cell_length_a 5.46
_cell_length_b 5.46
_cell_length_c 5.46
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F m -3 m'
_symmetry_Int_Tables_number 225
{types}
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Ca1 {ca} 0 0 0 1.0
F1 {f} 0.25 0.25 0.25 {occupancy}
"""
TYPES = "loop_\n_atom_type_symbol\n_atom_type_oxidation_number\nF -1\nCa 2"
FLUORITE = -4 * 5.038784879848 * reference.COULOMB / (5.46 * 3**0.5 / 4)

# A chain of five atoms that crosses the boundary, listed out of order, and an ion.
LAMMPS = """chain

6 atoms
4 bonds
2 atom types
1 bond types
0 12 xlo xhi
0 12 ylo yhi
0 12 zlo zhi

Masses

1 12.011
2 22.990

Atoms # full

3 1 1 -0.3 0.2 5.1 5.0
1 1 1 0.4 9.8 5.0 5.0
2 1 1 -0.5 11.0 5.9 5.1
4 1 1 0.2 1.4 6.0 5.3
5 1 1 -0.8 2.6 5.2 5.6
6 2 2 1.0 6.0 1.0 9.0

Bonds

1 1 1 2
2 1 3 2
3 1 3 4
4 1 4 5
"""


def energy(atoms, **keywords):
    atoms.calc = RBSOGCalculator(P="all", tolerance=1e-10, **keywords)
    return atoms.get_potential_energy()


def extxyz(column, kind="R"):
    return io.read(StringIO(EXTXYZ.format(column=column, kind=kind)), format="extxyz")


def cif(types="", ca="Ca", f="F", occupancy=1.0, store_tags=True):
    text = CIF.format(types=types, ca=ca, f=f, occupancy=occupancy)
    return io.read(StringIO(text), format="cif", store_tags=store_tags)


def chain():
    return io.read(StringIO(LAMMPS), format="lammps-data")


@pytest.mark.parametrize("kind", "RI")
@pytest.mark.parametrize("column", ["initial_charges", "q"])
def test_extxyz_columns_that_survive(column, kind):
    assert energy(extxyz(column, kind)) == pytest.approx(CSCL, rel=1e-9)


@pytest.mark.parametrize("column", ["charge", "charges"])
def test_extxyz_columns_that_ase_loses_name_the_fix(column):
    with pytest.raises(ValueError, match=r"atoms.set_initial_charges\(atoms.get_charges\(\)\)"):
        energy(extxyz(column))
    atoms = extxyz(column)
    atoms.set_initial_charges(atoms.get_charges())
    assert energy(atoms) == pytest.approx(CSCL, rel=1e-9)


def test_ambiguous_columns_ask_for_a_choice():
    atoms = extxyz("q")
    atoms.set_initial_charges([0.5, -0.5])
    with pytest.raises(ValueError, match="charges='q'"):
        energy(atoms)
    assert energy(atoms, charges="q") == pytest.approx(CSCL, rel=1e-9)


def test_a_changed_column_is_noticed():
    atoms = extxyz("q")
    energy(atoms)
    atoms.arrays["q"] *= 2
    assert atoms.get_potential_energy() == pytest.approx(4 * CSCL, rel=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        {"types": TYPES},
        {"ca": "Ca2+", "f": "F-"},
        {"ca": "Ca+2", "f": "F1-"},
        {"types": "loop_\n_atom_type_symbol\nCa2+\nF1-"},
        {"types": TYPES.replace("Ca 2", "CA 2+")},
    ],
)
def test_cif_oxidation_states(form):
    assert energy(cif(**form)) == pytest.approx(FLUORITE, rel=1e-9)
    assert energy(cif(**form).repeat((2, 1, 1))) == pytest.approx(2 * FLUORITE, rel=1e-9)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"types": TYPES, "store_tags": False}, "store_tags=True"),
        ({}, "no oxidation state for 'Ca'"),
        ({"types": TYPES, "occupancy": 0.5}, "partly occupied"),
        ({"types": TYPES, "occupancy": 0}, "partly occupied"),
    ],
)
def test_cif_without_usable_charges(form, message):
    with pytest.raises(ValueError, match=message):
        energy(cif(**form))
    assert energy(cif(**form), charges={"Ca": 2, "F": -1}) == pytest.approx(FLUORITE, rel=1e-9)


def test_cif_labels_are_not_charges_and_edits_are_noticed():
    labelled, doped = cif(), cif(TYPES)
    labelled.info["_atom_site_label"] = ["Ca-1", "F-2"]
    del labelled.info["_atom_site_type_symbol"]
    doped.symbols[0] = "Na"
    for atoms, message in [(labelled, "no oxidation state"), (doped, "no longer match")]:
        with pytest.raises(ValueError, match=message):
            energy(atoms)


def test_molecule_ids_that_mislead_are_refused():
    with pytest.raises(ValueError, match="repeated"):
        energy(chain().repeat(2), exclusions="molecules")
    salted = chain() + Atoms("NaCl", [[6, 9, 1], [6, 9, 4]], charges=[1, -1])
    with pytest.raises(ValueError, match="molecule id 0"):
        energy(salted, exclusions="molecules")
    ids = salted.arrays["mol-id"]
    expected = reference.ewald(*frame_of(salted), np.transpose(np.triu_indices(5, 1)))[0]
    advised = np.where(ids == 0, -np.arange(len(ids)), ids)
    assert energy(salted, molecules=advised) == pytest.approx(expected, abs=1e-8)


def test_lammps_molecules():
    pairs = np.transpose(np.triu_indices(5, 1))
    expected = reference.ewald(*frame_of(chain()), pairs)[0]
    assert energy(chain(), exclusions="molecules") == pytest.approx(expected, abs=1e-8)
    assert energy(chain(), molecules=list("aaaaab")) == pytest.approx(expected, abs=1e-8)


def test_lammps_bonds_and_types():
    positions, cell, q = frame = frame_of(chain())
    close, third = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 2), (1, 3), (2, 4)], [(0, 3), (1, 4)]
    scaled = reference.coulomb(0.8 * q[[0, 1]] * q[[3, 4]])
    expected = (
        reference.ewald(*frame, close + third)[0]
        + reference.pair_terms(positions, cell, third, scaled)[0]
    )
    options = {"exclusions": "bonds", "scale14": (0.8, 0.5)}
    assert energy(chain(), **options) == pytest.approx(expected, abs=1e-8)
    by_type = energy(chain(), sigma={1: 3.4, 2: 2.2}, epsilon={1: 0.004, 2: 0.01}, **options)
    by_hand = {"exclusions": close, "pairs14": third, "scale14": (0.8, 0.5)}
    assert by_type == energy(
        chain(), sigma={"C": 3.4, "Na": 2.2}, epsilon=[0.004] * 5 + [0.01], **by_hand
    )


@pytest.mark.parametrize(
    "spoil",
    [lambda a: a.repeat(2), lambda a: a[::-1], lambda a: a[1:], lambda a: a[[0, 2, 3, 4, 5]]],
)
def test_bonds_that_ase_has_not_renumbered_are_refused(spoil):
    with pytest.raises(ValueError, match="renumber"):
        energy(spoil(chain()), exclusions="bonds")


def test_rounded_charges_count_as_neutral():
    atoms = rock_salt(2)
    clean = energy(atoms)
    atoms.arrays["initial_charges"][0] += 1e-6
    assert energy(atoms) == pytest.approx(clean, rel=1e-7)
    assert "neutral," in str(atoms.calc.summary())


def magnesia(columns, magnesium, oxygen, types=""):
    text = CIF.format(types=types, ca="", f="", occupancy="").split("_atom_site_label")[0]
    text += "".join(f"_atom_site_{name}\n" for name in ("fract_x", "fract_y", "fract_z"))
    text += "\n".join(columns.split()) + f"\n0 0 0 {magnesium}\n0.5 0.5 0.5 {oxygen}\n"
    return io.read(StringIO(text), format="cif", store_tags=True)


ROCK_SALT = -4 * 1.747564594633 * reference.COULOMB / 2.73
SYMBOL = "_atom_site_type_symbol"
BY_TYPE = "loop_\n_atom_type_symbol\n_atom_type_partial_charge\n_atom_type_oxidation_number\n"


@pytest.mark.parametrize(
    ("form", "charge"),
    [
        ((f"{SYMBOL} _atom_site_charge", "Mg2+ '1.4'", 'O2- "-1.4(1)"'), 1.4),
        ((f"{SYMBOL} _atom_site_partial_charge", "Mg2+ 1.4", "O2- -1.4"), 1.4),
        ((f"{SYMBOL} _atom_type_partial_charge", "Mg2+ 1.4", "O2- -1.4"), 1.4),
        (
            (
                f"{SYMBOL} _atom_type_partial_charge",
                "Mg 1.4",
                "O -1.4",
                TYPES.split("F")[0] + "O -2\nMg 2",
            ),
            1.4,
        ),
        ((SYMBOL, "Mg", "O", BY_TYPE + "O -1.4 -2\nMg 1.4 2"), 1.4),
        ((f"{SYMBOL} _atom_site_charge", "Mg++ ?", "O-- ?"), 2),
        ((SYMBOL, "Mg", "O", TYPES.split("F")[0] + "O '-2'\nMg '2'"), 2),
        (("_atom_site_label _atom_site_charge", "HO1 0.4", "O1 -0.4"), 0.4),
    ],
)
def test_cif_charge_columns(form, charge):
    assert energy(magnesia(*form)) == pytest.approx(charge**2 * ROCK_SALT, rel=1e-9)


@pytest.mark.parametrize(
    ("columns", "magnesium", "oxygen"),
    [
        ("_atom_site_DDEC_charge", "1.4", "-1.4"),
        ("_atom_site_DDEC_charge _atom_site_charge", "1.4 1.2", "-1.4 -1.2"),
    ],
)
def test_a_doubtful_cif_column_must_be_named(columns, magnesium, oxygen):
    atoms = magnesia(f"{SYMBOL} {columns}", f"Mg2+ {magnesium}", f"O2- {oxygen}")
    for keywords in ({}, {"charges": "_atom_site_bader"}):
        with pytest.raises(ValueError, match="_atom_site_ddec_charge"):
            energy(atoms, **keywords)
    assert energy(atoms, charges="_atom_site_DDEC_charge") == pytest.approx(1.96 * ROCK_SALT)


def test_an_oxidation_state_does_not_fill_a_gap_in_partial_charges():
    with pytest.raises(ValueError, match="no _atom_site_charge for 'O2-'"):
        energy(magnesia(f"{SYMBOL} _atom_site_charge", "Mg2+ 1.4", "O2- ?"))


def test_the_column_that_ase_keeps_apart_may_not_disagree():
    def two_columns(second):
        text = EXTXYZ.format(column="initial_charges:R:1:charge", kind="R")
        text = text.replace("0 1\n", f"0 1 {second}\n").replace("-1\n", f"-1 {-second}\n")
        return io.read(StringIO(text), format="extxyz")

    for calculate in (energy, RBSOGCalculator().get_potential_energy):
        with pytest.raises(ValueError, match="'initial_charges' and 'charges'"):
            calculate(two_columns(0.8))
    assert energy(two_columns(1)) == pytest.approx(CSCL)
    assert energy(two_columns(0.8), charges="initial_charges") == pytest.approx(CSCL)
    chosen = two_columns(0.8)
    chosen.set_initial_charges([2, -2])
    assert energy(chosen) == pytest.approx(4 * CSCL)


def test_zeros_are_charges_unless_another_column_has_the_real_ones():
    atoms = extxyz("REF_charges")
    for _ in range(2):
        with pytest.raises(ValueError, match="charges='REF_charges'"):
            energy(atoms)
        atoms.set_initial_charges([0, 0])
    del atoms.arrays["REF_charges"]
    assert energy(atoms) == 0


@pytest.mark.parametrize("unit", [1.602e-19, 4.803e-10, 1.602e-7])
def test_lammps_charges_in_other_units_are_refused(unit):
    atoms = chain()
    for name in ("initial_charges", "mmcharges"):
        atoms.arrays[name] *= unit
    with pytest.raises(ValueError, match="in coulombs"):
        energy(atoms)


def test_types_that_ase_has_dropped_are_explained():
    atoms = chain()
    atoms.arrays["type"][:] = 0
    with pytest.raises(ValueError, match="type labels"):
        energy(atoms, charges={1: 1, 2: -1})


def test_ase_is_left_alone_until_a_calculator_must_find_the_charges():
    program = """if True:
        from ase import Atoms
        original = Atoms.calc
        from rbsog_ase import RBSOGCalculator
        Atoms().calc = RBSOGCalculator(charges={"Na": 1})
        assert Atoms.calc is original
        RBSOGCalculator()
        wrapped = Atoms.calc
        RBSOGCalculator()
        assert Atoms.calc is wrapped is not original
    """
    subprocess.run([sys.executable, "-c", program], check=True)
