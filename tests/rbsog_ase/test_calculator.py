"""The calculator in ASE's own pipelines."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from ase import Atoms, io, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.filters import FrechetCellFilter
from ase.md import Langevin, VelocityVerlet
from ase.md.bussi import Bussi
from ase.md.nose_hoover_chain import MTKNPT, IsotropicMTKNPT, NoseHooverChainNVT
from ase.md.nptberendsen import NPTBerendsen
from ase.optimize import LBFGS
from scipy.optimize import minimize_scalar

from processes import DATA
from rbsog_ase import RBSOGCalculator
from reference import ewald
from systems import IONS, RANDOM, frame_of, rock_salt

# Joung and Cheatham, J. Phys. Chem. B 112, 9020: the ions for SPC/E


def warm_salt(**keywords):
    atoms = rock_salt(3)
    random = np.random.default_rng(0)
    atoms.set_momenta(
        random.normal(size=(len(atoms), 3)) * np.sqrt(atoms.get_masses() * units.kB * 1000)[:, None]
    )
    atoms.calc = RBSOGCalculator(**IONS, **keywords)
    return atoms


def test_properties_are_consistent():
    atoms = rock_salt((1, 1, 2), rattle=0.2)
    atoms.set_cell(atoms.cell @ [[1, 0.1, 0], [0, 1, -0.2], [0.05, 0, 1]], scale_atoms=True)
    atoms.calc = RBSOGCalculator(P="all", tolerance=1e-10)
    assert atoms.get_potential_energy() == pytest.approx(ewald(*frame_of(atoms))[0], rel=1e-9)
    atoms.calc.set(**IONS, switch=8)
    energy, stress = atoms.get_potential_energy(force_consistent=True), atoms.get_stress()
    assert atoms.get_potential_energies().sum() == pytest.approx(energy)
    assert atoms.get_stresses().sum(axis=0) == pytest.approx(stress)
    assert atoms.get_dipole_moment() == pytest.approx(atoms.get_initial_charges() @ atoms.positions)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-5), abs=1e-6)
    assert stress == pytest.approx(calculate_numerical_stress(atoms, 1e-5), abs=1e-8)


def test_later_properties_reuse_the_batch():
    atoms = rock_salt(3, rattle=0.2)
    atoms.calc = RBSOGCalculator(**RANDOM)
    forces, energy = atoms.get_forces(), atoms.get_potential_energy()
    assert "energies" not in atoms.calc.results
    assert atoms.get_potential_energies().sum() == pytest.approx(energy, rel=1e-6)
    assert atoms.calc.get_potentials(atoms) @ atoms.get_initial_charges() / 2 == pytest.approx(
        energy, rel=1e-6
    )
    assert np.array_equal(atoms.get_forces(), forces)
    assert atoms.get_properties(["energy", "energies"])["energy"] == energy
    assert atoms.calc.noise > 0
    assert not atoms.calc.exact
    assert "stratified batches of P = 25" in str(atoms.calc.summary())
    atoms.calc.reset()
    assert not np.array_equal(atoms.get_forces(), forces)


def test_exact_dynamics_conserves_energy():
    atoms = warm_salt(P="all", switch=8)
    before = atoms.get_total_energy()
    VelocityVerlet(atoms, units.fs).run(300)
    assert abs(atoms.get_total_energy() - before) < 1e-3 * atoms.get_kinetic_energy()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("dynamics", "options"),
    [
        (Langevin, {"friction": 0.02 / units.fs, "rng": np.random.default_rng(1)}),
        (Bussi, {"taut": 30 * units.fs, "rng": np.random.default_rng(1)}),
        (NoseHooverChainNVT, {"tdamp": 50 * units.fs}),
        (IsotropicMTKNPT, {"tdamp": 50 * units.fs, "pdamp": 300 * units.fs, "pressure_au": 0}),
        (MTKNPT, {"tdamp": 50 * units.fs, "pdamp": 300 * units.fs, "pressure_au": 0}),
        (NPTBerendsen, {"taut": 30 * units.fs, "pressure_au": 0, "compressibility_au": 6}),
    ],
)
def test_thermostats_hold_their_temperature(dynamics, options):
    atoms = warm_salt(**RANDOM, shift=True)
    temperatures = [
        atoms.get_temperature()
        for _ in dynamics(atoms, 4 * units.fs, temperature_K=600, **options).irun(500)
    ]
    # One frame scatters by T sqrt(2 / 3N), and the 1.2 ps hold ten or more independent ones.
    assert np.mean(temperatures[200:]) == pytest.approx(
        600, abs=4 * 600 * np.sqrt(2 / (3 * 216 * 10))
    )
    assert ("NPT" in dynamics.__name__) == (atoms.get_volume() != rock_salt(3).get_volume())


def test_a_cell_filter_finds_the_lattice_constant():
    calculator = RBSOGCalculator(P="all", switch=8, **IONS)

    def energy(scale):
        atoms = rock_salt(1)
        atoms.set_cell(atoms.cell * scale, scale_atoms=True)
        return calculator.get_potential_energy(atoms)

    best = 5.64 * minimize_scalar(energy, bounds=(0.9, 1.1)).x
    atoms = rock_salt(1, rattle=0.05)
    atoms.calc = calculator
    assert LBFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=100)
    assert atoms.cell.lengths() == pytest.approx([best] * 3, abs=5e-3)


def test_sum_calculator_equals_the_built_in_lennard_jones():
    atoms = rock_salt(2, rattle=0.1)
    summed = SumCalculator([RBSOGCalculator(P="all"), LennardJones(sigma=2.5, epsilon=0.02, rc=10)])
    built_in = RBSOGCalculator(P="all", sigma=2.5, epsilon=0.02, shift=True)
    for name in ("energy", "forces", "stress", "energies", "stresses"):
        assert built_in.get_property(name, atoms) == pytest.approx(
            summed.get_property(name, atoms), abs=1e-4
        )


def test_a_trajectory_stores_results_and_parameters(tmp_path):
    atoms = warm_salt(P=25, noise=1, exclusions={(0, 1), (2, 5)}, charges=np.tile([1, -1], 108))
    start = atoms.copy()
    with VelocityVerlet(atoms, units.fs, trajectory=tmp_path / "run.traj") as dynamics:
        dynamics.run(3)
    last = io.read(tmp_path / "run.traj")
    assert np.array_equal(last.get_forces(), atoms.get_forces())
    start.calc = RBSOGCalculator(**last.calc.parameters)
    VelocityVerlet(start, units.fs).run(3)
    assert np.array_equal(start.positions, atoms.positions)


def test_a_trajectory_of_the_first_release_still_opens():
    atoms = io.read(DATA / "calculator-1.traj")
    calculator = RBSOGCalculator(**atoms.calc.parameters)
    assert calculator.get_forces(atoms) == pytest.approx(atoms.get_forces(), abs=1e-3)
    assert calculator.seed == 11


def test_set_discards_results_and_keeps_the_seed():
    atoms = rock_salt(2, rattle=0.1)
    atoms.calc = RBSOGCalculator(P="all")
    seed, energy = atoms.calc.seed, atoms.get_potential_energy()
    assert atoms.calc.set(P="all") == {}
    assert atoms.calc.set(charges={"Na": 2, "Cl": -2}).keys() == {"charges"}
    assert atoms.get_potential_energy() == pytest.approx(4 * energy)
    assert atoms.calc.seed == seed


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_carries_on_alone(duplicate):
    atoms = warm_salt(**RANDOM)
    atoms.get_forces()
    twin = duplicate(atoms.calc)
    atoms.rattle(0.01)
    assert twin.get_forces(atoms) == pytest.approx(atoms.get_forces(), abs=1e-4)
    twin.set(P=7)
    assert atoms.calc.parameters["P"] == 25


def test_one_calculator_follows_any_change():
    calculator = RBSOGCalculator(P="all", exclusions="molecules", **IONS)
    atoms = rock_salt(2, rattle=0.1)
    atoms.set_array("mol-id", np.arange(64))
    for change in (
        lambda: atoms.set_initial_charges(0.9 * atoms.get_initial_charges()),
        lambda: atoms.set_array("mol-id", np.arange(64) // 2),
        lambda: atoms.numbers.__setitem__(0, 17),
        lambda: atoms.set_cell(atoms.cell * 1.2),
        lambda: atoms.set_pbc([True, False, True]),
        lambda: atoms.pop(),
    ):
        before = calculator.get_potential_energy(atoms)
        change()
        fresh = RBSOGCalculator(**calculator.todict()).get_potential_energy(atoms)
        assert calculator.get_potential_energy(atoms) == pytest.approx(fresh, rel=1e-6)
        assert fresh != pytest.approx(before, rel=1e-4)


def test_no_atoms_and_one_atom():
    calculator = RBSOGCalculator()
    assert calculator.get_potential_energy(Atoms(cell=[9, 9, 9], pbc=True)) == 0
    assert calculator.get_forces(
        Atoms("Na", cell=[9, 9, 9], pbc=True, charges=[1])
    ) == pytest.approx(0, abs=1e-6)
    assert "net charge +1 e in a neutralising background" in str(calculator.summary())


def test_the_signature_shows_every_keyword():
    shown = inspect.signature(RBSOGCalculator).parameters
    defaults = RBSOGCalculator.default_parameters
    assert defaults.keys() <= shown.keys()
    assert shown.keys() - defaults.keys() == {"atoms", "comm"}
    for name in defaults.keys() & shown.keys():
        assert shown[name].default == defaults[name]
        assert shown[name].annotation is not inspect.Parameter.empty
    assert RBSOGCalculator(**defaults).todict().keys() == {"seed"}


@pytest.mark.parametrize("name", ["calculator", "slab-calculator"])
def test_an_old_pickle_gains_newer_keywords(name, monkeypatch):
    monkeypatch.setitem(RBSOGCalculator.default_parameters, "newer", 7)
    old = pickle.loads((DATA / f"{name}-1.pickle").read_bytes())
    assert (old.parameters["newer"], old.parameters["P"]) == (7, "all")
    assert vars(old).keys() == vars(RBSOGCalculator()).keys()


@pytest.mark.parametrize("keywords", [{}, RANDOM])
def test_a_subclass_adds_its_term_once_however_often_it_is_asked(keywords):
    class WithTerm(RBSOGCalculator):
        def calculate(self, atoms, properties, system_changes):
            super().calculate(atoms, properties, system_changes)
            self.results["energy"] += 100
            self.results["forces"] += 1

    def script(calculator):
        atoms = rock_salt(2, rattle=0.1)
        atoms.calc = calculator
        atoms.get_forces()
        atoms.get_potential_energies()
        calculator.get_potentials()
        atoms.get_dipole_moment()
        return atoms.get_potential_energy(), atoms.get_forces()

    (energy, forces), added = script(RBSOGCalculator(**keywords)), script(WithTerm(**keywords))
    assert added[0] == energy + 100
    assert np.array_equal(added[1], forces + 1)
