"""Pair potentials through the calculator, against LAMMPS and closed forms."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, io, units
from ase.calculators.lammps import Prism

from rbsog_ase import RBSOGCalculator
from reference import rms
from systems import rock_salt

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
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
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


@pytest.mark.parametrize("ending", [{"tail": True}, {"dispersion": True}], ids=str)
def test_potentials_survive_a_trajectory_a_pickle_and_set(ending, tmp_path):
    own = {"form": "function", "function": lambda r: 900 / r**9 - 20 / r**6, "C": 20}
    atoms = rock_salt(2, rattle=0.1)
    atoms.calc = RBSOGCalculator(
        pair_potentials={"Na-Cl": own, "Cl-Cl": BUCKINGHAM, "Na-Na": None}, **ending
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


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ({"Na-Cl": BUCKINGHAM, "Na-Na": None}, "leaves Cl-Cl undefined"),
        ({"Na-Cl": BUCKINGHAM, "Cl-Na": None}, "twice"),
        ({"Na-Xx": None}, "name two elements"),
        ({"1-2": None}, "LAMMPS types, which these atoms lack"),
        ({"*-*": {"form": "buckingham", "A": 1}}, "needs rho"),
        ({"*-*": BUCKINGHAM | {"Rho": 1}}, "Did you mean 'rho'"),
        ({"*-*": lambda r: np.log(r - 2)}, "Cl and Cl is not finite at"),
        ({"*-*": {"form": "table", "r": R[:99], "energy": R[:99]}}, "short of the cutoff"),
        ({"*-*": BUCKINGHAM}, "atoms 0 and 1 are 0.5 A apart.*barrier"),
    ],
)
def test_bad_potentials(listed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RBSOGCalculator(pair_potentials=listed).get_forces(dimer(0.5))
