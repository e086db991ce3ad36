"""Pair potentials through the calculator, against LAMMPS and closed forms."""

import pickle

import numpy as np
import pytest
from ase import Atoms, io, units
from ase.calculators.lammps import Prism
from numpy.polynomial.polynomial import polyval

from processes import DATA, ROOT
from rbsog import Engine
from rbsog.split import base_for
from rbsog_ase import RBSOGCalculator
from reference import pair_sum, rms
from systems import frame_of, rock_salt

BUCKINGHAM = {"form": "buckingham", "A": 1800.0, "rho": 0.3, "C": 30.0}
R = np.linspace(1.5, 10, 900)
FORMS = {
    "lennard-jones": (
        {"sigma": 2.5, "epsilon": 0.1},
        lambda r: 0.4 * ((2.5 / r) ** 12 - (2.5 / r) ** 6),
    ),
    "buckingham": (BUCKINGHAM, lambda r: 1800 * np.exp(-r / 0.3) - 30 / r**6),
    "born-mayer-huggins": (
        {"A": 0.21, "rho": 0.317, "sigma": 2.755, "C": 7.0, "D": -8.7},
        lambda r: 0.21 * np.exp((2.755 - r) / 0.317) - 7 / r**6 - 8.7 / r**8,
    ),
    "morse": (
        {"D": 0.3, "alpha": 1.4, "r0": 3.0},
        lambda r: 0.3 * (np.exp(-2.8 * (r - 3)) - 2 * np.exp(-1.4 * (r - 3))),
    ),
    "power": ({"A": 9, "n": 4}, lambda r: 9 / r**4),
    "polynomial": ({"coefficients": [3, -1, 0.1]}, lambda r: 3 - r + 0.1 * r * r),
    "function": ({"function": lambda r: 9 / r**4}, lambda r: 9 / r**4),
    "table": ({"r": R, "energy": 9 / R**4}, lambda r: 9 / r**4),
}


def dimer(r):
    return Atoms("NaCl", [[0, 0, 0], [r, 0, 0]], cell=[30] * 3, pbc=True, charges=[0, 0])


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form):
    parameters, curve = FORMS[form]
    calculator = RBSOGCalculator(
        pair_potentials={("Na", "Cl"): {"form": form} | parameters, "*-*": None}
    )
    for r in (2.2, 3.3, 6.0):
        assert calculator.get_potential_energy(dimer(r)) == pytest.approx(curve(r), rel=1e-4)


def test_listed_pairs_override_the_mixing_rule_and_terms_add_up():
    atoms, ions = rock_salt(2, rattle=0.1), {"sigma": {"Na": 2.2, "Cl": 4.4}, "epsilon": 0.01}
    half = {"form": "lennard-jones", "sigma": 3.3, "epsilon": 0.005}
    mixed, same, other = (
        RBSOGCalculator(**ions, pair_potentials=listed, tail=True).get_potential_energy(atoms)
        for listed in (None, {"Na-Cl": [half, half]}, {"Na-Cl": half})
    )
    assert same == pytest.approx(mixed, rel=1e-9)
    assert abs(other - mixed) > 1


def test_quartz_matches_lammps(monkeypatch, tmp_path):
    from mpi4py import MPI  # before LAMMPS, which needs its library

    lammps = pytest.importorskip("lammps")
    monkeypatch.syspath_prepend(ROOT / "examples")
    from quartz import MODEL, quartz

    atoms = quartz().repeat(2)
    atoms.rattle(0.05, seed=1)
    atoms.set_initial_charges(np.where(atoms.numbers == 14, 2.4, -1.2))
    io.write(
        tmp_path / "data",
        atoms,
        format="lammps-data",
        atom_style="charge",
        specorder=["Si", "O"],
        masses=True,
    )
    host = lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"], comm=MPI.COMM_SELF)
    host.commands_string(f"""
        units metal
        atom_style charge
        atom_modify sort 0 0
        read_data {tmp_path / "data"}
        pair_style buck/coul/long 10
        pair_modify table 0
        pair_coeff 1 1 0 1 0
        pair_coeff 1 2 18003.7572 {1 / 4.87318} 133.5381
        pair_coeff 2 2 1388.773 {1 / 2.76} 175
        kspace_style ewald 1e-9
        thermo_style custom pe pxx pyy pzz pyz pxz pxy
        run 0
    """)
    forces = Prism(atoms.cell).vector_to_ase(host.numpy.extract_atom("f")[: len(atoms)].copy())
    stress = [
        -host.get_thermo(f"p{axes}") * units.bar for axes in ("xx", "yy", "zz", "yz", "xz", "xy")
    ]
    atoms.calc = RBSOGCalculator(**MODEL, tolerance=1e-7)
    # LAMMPS's erfc is good to 1e-7 of each pair's Coulomb energy.
    assert atoms.get_potential_energy() == pytest.approx(host.get_thermo("pe"), rel=3e-6)
    assert rms(atoms.get_forces() - forces) < 2e-5 * rms(forces)
    assert atoms.get_stress() == pytest.approx(stress, abs=1e-4 * np.abs(stress).max())
    host.close()


@pytest.mark.parametrize("modifier", [{"tail": True}, {"dispersion": True}], ids=str)
def test_potentials_survive_a_trajectory_a_pickle_and_set(modifier, tmp_path):
    own = {"form": "function", "function": lambda r: 900 / r**9 - 20 / r**6, "C": 20}
    atoms = rock_salt(2, rattle=0.1)
    atoms.calc = RBSOGCalculator(
        pair_potentials={"Na-Cl": own, "Cl-Cl": BUCKINGHAM, "Na-Na": None}, **modifier
    )
    energy, forces = atoms.get_potential_energy(), atoms.get_forces()
    io.write(tmp_path / "salt.traj", atoms)
    restored = RBSOGCalculator(**io.read(tmp_path / "salt.traj").calc.parameters)
    for calculator in (restored, pickle.loads(pickle.dumps(atoms.calc))):
        assert calculator.get_potential_energy(atoms) == pytest.approx(energy, rel=1e-7)
        assert rms(calculator.get_forces(atoms) - forces) < 1e-5 * rms(forces)
    assert atoms.calc.set(pair_potentials={"Cl-Na": own, "Cl-Cl": BUCKINGHAM, "Na-Na": None}) == {}
    atoms.calc.set(pair_potentials={"*-*": None})
    assert atoms.get_potential_energy() == pytest.approx(
        RBSOGCalculator().get_potential_energy(atoms)
    )


# The O-O curve of Morelon et al., Phil. Mag. 83, 1533, with polynomials that are rounded to six digits
QUINTIC = [479.955, -1372.53, 1562.22, -881.969, 246.435, -27.2447]
CUBIC = [42.8917, -55.4965, 23.0774, -3.13140]


def four_ranges(r):
    pieces = [11272.6 * np.exp(-r / 0.1363), polyval(r, QUINTIC), polyval(r, CUBIC)]
    return np.select([r.real < 1.2, r.real < 2.1, r.real < 2.6], pieces, -134.0 / r**6)


def cut_and_shifted(r):
    return (FORMS["buckingham"][1](r) - FORMS["buckingham"][1](5.5)) * (r.real < 5.5)


RANGES = [
    {"form": "buckingham", "A": 11272.6, "rho": 0.1363, "cutoff": 1.2},
    {"form": "polynomial", "coefficients": QUINTIC, "start": 1.2, "cutoff": 2.1},
    {"form": "polynomial", "coefficients": CUBIC, "start": 2.1, "cutoff": 2.6},
    {"form": "power", "A": -134.0, "n": 6, "start": 2.6},
]
SHORT = np.linspace(1, 5.5, 900)
EARLY = {"form": "table", "r": SHORT, "energy": FORMS["buckingham"][1](SHORT)}
PRINTED = {
    "piecewise function": (four_ranges, {}, four_ranges),
    "named breaks": (
        {"form": "function", "function": four_ranges, "breaks": [1.2, 2.1, 2.6]},
        {},
        four_ranges,
    ),
    "ranges": (RANGES, {}, four_ranges),
    "function that ends": (cut_and_shifted, {}, cut_and_shifted),
    "own cutoff and shift": (BUCKINGHAM | {"cutoff": 5.5, "shift": True}, {}, cut_and_shifted),
    "own cutoff": (BUCKINGHAM | {"cutoff": 5.5}, {"shift": True}, cut_and_shifted),
    "before a switch": (
        BUCKINGHAM | {"cutoff": 5.5, "shift": True},
        {"switch": 9},
        cut_and_shifted,
    ),
    "Coulomb longer": (
        BUCKINGHAM,
        {"cutoff": 5.5, "shift": True, "coulomb_cutoff": 10},
        cut_and_shifted,
    ),
    "table that ends": (EARLY, {"shift": True}, cut_and_shifted),
    "table of zeros": (
        {"form": "table", "r": [*SHORT, 7, 9, 11], "energy": [*cut_and_shifted(SHORT), 0, 0, 0]},
        {},
        cut_and_shifted,
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("way", PRINTED)
def test_potentials_as_papers_print_them_and_as_a_pickle_keeps_them(way):
    given, keywords, curve = PRINTED[way]
    atoms = rock_salt(2, rattle=0.4)
    energy, forces, _ = pair_sum(*frame_of(atoms)[:2], 10, lambda i, j, r: curve(r))
    calculator = RBSOGCalculator(charges=0, pair_potentials={"*-*": given}, **keywords)
    for each in (calculator, pickle.loads(pickle.dumps(calculator))):
        assert each.get_potential_energy(atoms) == pytest.approx(energy, rel=1e-5)
        assert rms(each.get_forces(atoms) - forces) < 1e-4 * rms(forces)
    for r in np.add.outer([1.2, 2.1, 2.6, 5.5], [-1e-7, 1e-7]).ravel():
        expected = curve(np.array(r))
        assert each.get_potential_energy(dimer(r)) == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_a_table_that_ends_in_a_jump_warns_once_for_all_structures():
    calculator = RBSOGCalculator(pair_potentials={"Na-Cl": EARLY, "*-*": None})
    with pytest.warns(UserWarning, match="Na and Cl jumps by 0.00106 eV at 5.5 A") as told:
        found = [calculator.get_potential_energy(dimer(r)[::n]) for r, n in ((5.49, 1), (5.6, -1))]
    assert len(told) == 1
    assert found == pytest.approx([FORMS["buckingham"][1](5.49), 0], rel=1e-4)


def test_potentials_that_the_first_release_stored_open_whole():
    atoms = io.read(DATA / "potentials-calculator-1.traj")
    pickled = pickle.loads((DATA / "potentials-calculator-1.pickle").read_bytes())
    for calculator in (pickled, RBSOGCalculator(**atoms.calc.parameters)):
        assert calculator.seed == 12
        calculator.set(base=base_for(1e-5))  # as the stored results had it
        energy, forces = calculator.get_potential_energy(atoms), calculator.get_forces(atoms)
        assert energy == pytest.approx(atoms.get_potential_energy(), rel=1e-7)
        assert forces == pytest.approx(atoms.get_forces(), abs=1e-5)

    potentials = pickle.loads((DATA / "pair-potentials-1.pickle").read_bytes())
    engine = Engine(pair_potentials=potentials.for_atoms(potentials.types), tolerance=1e-8)
    assert engine.compute(*frame_of(atoms)).energy == pytest.approx(-265.16301468, rel=1e-8)


def test_a_terms_own_cutoff_has_its_tail():
    atoms = rock_salt(2, rattle=0.1)
    own, common = (
        RBSOGCalculator(charges=0, pair_potentials={"*-*": term}, cutoff=cutoff, tail=True)
        for term, cutoff in ((BUCKINGHAM | {"cutoff": 6}, 10), (BUCKINGHAM, 6))
    )
    assert own.get_stress(atoms) == pytest.approx(common.get_stress(atoms), rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("modifier", [{}, {"tail": True}, {"dispersion": True}], ids=str)
def test_each_composition_is_tabulated_once(modifier):
    calls = []
    own = {"form": "function", "function": lambda r: calls.append(1) or 900 / r**9, "C": 0}
    model = {"pair_potentials": {"Na-Cl": BUCKINGHAM, "*-*": own}, **modifier}
    calculator, random, structures = RBSOGCalculator(**model), np.random.default_rng(0), []
    for n in range(6):
        structures.append(rock_salt(2, rattle=0.1)[random.permutation(64)[: 60 - n]])
        structures[-1].numbers[0] = (11, 19)[n % 2]
    found = [calculator.get_potential_energy(atoms) for atoms in structures[:2]]
    calls.clear()
    found += [calculator.get_potential_energy(atoms) for atoms in structures[2:]]
    assert not calls
    fresh = [RBSOGCalculator(**model).get_potential_energy(atoms) for atoms in structures]
    assert found == pytest.approx(fresh, rel=1e-12)


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ({"Na-Cl": BUCKINGHAM, "Na-Na": None}, "leaves Cl-Cl undefined"),
        ({"Na-Cl": BUCKINGHAM, "Cl-Na": None}, "twice"),
        ({"Na-Xx": None}, "name two elements"),
        ({"1-2": None}, "LAMMPS types, which these atoms lack"),
        ({"*-*": {"form": "buckingham", "A": 1}}, "needs rho"),
        ({"*-*": BUCKINGHAM | {"Rho": 1}}, "Did you mean 'rho'"),
        ({"*-*": lambda r: np.log(r - 2)}, "Na and Na is not finite at"),
        ({"*-*": {"form": "table", "r": [1, 2, 2, 2], "energy": R[:4]}}, "in rising order"),
        ({"*-*": BUCKINGHAM | {"cutoff": 12}}, "beyond the cutoff of 10 A: pass cutoff=12"),
        ({"*-*": BUCKINGHAM | {"start": 5, "cutoff": 4}}, "no range"),
        ({"*-*": [BUCKINGHAM | {"shift": s} for s in (True, False)]}, "must agree"),
        ({"*-*": BUCKINGHAM}, "atoms 0 and 1 are 0.5 A apart.*barrier"),
    ],
)
def test_bad_potentials(listed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RBSOGCalculator(pair_potentials=listed).get_forces(dimer(0.5))
