"""Static work is exact and in double precision, while dynamics keeps its speed."""

import warnings

import numpy as np
import pytest
from ase import io, units
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.md import Langevin, VelocityVerlet
from ase.md.nose_hoover_chain import MTKNPT
from ase.md.nptberendsen import NPTBerendsen
from ase.optimize import FIRE, QuasiNewton
from ase.phonons import Phonons
from ase.vibrations import Vibrations

from rbsog import Engine, NoiseWarning
from rbsog_ase import RBSOGCalculator, binding
from systems import IONS, RANDOM, rock_salt

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
MODEL = {**IONS, "switch": 8}
STEP, BATH = 2 * units.fs, {"temperature_K": 300}
DYNAMICS = {
    "verlet": lambda atoms: VelocityVerlet(atoms, STEP),
    "langevin": lambda atoms: Langevin(
        atoms, STEP, friction=0.1, rng=np.random.default_rng(0), **BATH
    ),
    "mtk": lambda atoms: MTKNPT(atoms, STEP, tdamp=9, pdamp=90, pressure_au=0, **BATH),
    "berendsen": lambda atoms: NPTBerendsen(
        atoms, STEP, pressure_au=0, compressibility_au=6, **BATH
    ),
}


@pytest.fixture
def engines(monkeypatch):
    """The precision of each engine that is built to calculate with."""
    built, real = [], binding.Engine
    monkeypatch.setattr(binding, "Engine", lambda **k: built.append(k["precision"]) or real(**k))
    return built


def salt(size=1, warm=False, **keywords):
    atoms = rock_salt(size, rattle=0.05)
    if warm:
        atoms.set_momenta(np.random.default_rng(0).normal(size=(len(atoms), 3)))
    atoms.calc = RBSOGCalculator(**MODEL, **keywords)
    return atoms


@pytest.mark.parametrize("past", [None, "momenta", *DYNAMICS])
@pytest.mark.parametrize("stress", [False, True])
def test_finite_differences_whatever_came_before(past, stress):
    atoms = salt(warm=past is not None)
    if past in DYNAMICS:
        DYNAMICS[past](atoms).run(4)
        assert atoms.calc.summary().precision == "single"
    if stress:
        assert calculate_numerical_stress(atoms) == pytest.approx(atoms.get_stress(), abs=1e-6)
    else:
        assert calculate_numerical_forces(atoms) == pytest.approx(atoms.get_forces(), abs=1e-5)


@pytest.mark.parametrize("keywords", [{}, {"P": "all"}])
def test_a_line_search_converges_after_dynamics(keywords):
    atoms = salt(2, warm=True, **keywords)
    VelocityVerlet(atoms, STEP).run(3)
    assert QuasiNewton(atoms, logfile=None).run(fmax=1e-4, steps=100)


def test_phonons_and_vibrations_agree(tmp_path):
    atoms = rock_salt(1)
    atoms.set_momenta(np.ones((8, 3)))
    atoms.calc = RBSOGCalculator(**MODEL)
    vibrations = Vibrations(atoms, name=tmp_path / "vibrations", delta=1e-5)
    phonons = Phonons(atoms, RBSOGCalculator(**MODEL), name=tmp_path / "phonons", delta=1e-3)
    vibrations.run(), phonons.run(), phonons.read(acoustic=False)
    at_gamma = phonons.band_structure(np.zeros((1, 3)), verbose=False)[0]
    assert vibrations.get_energies().real[3:] == pytest.approx(at_gamma[3:], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "warm"), [*((n, True) for n in DYNAMICS), ("verlet", 0), ("langevin", 0)]
)
def test_dynamics_settles_on_single_precision_without_a_warning(name, warm, engines):
    atoms = salt(3, warm, **RANDOM)
    dynamics = DYNAMICS[name](atoms)
    if name != "mtk":  # which keeps its own positions
        dynamics.attach(lambda: (atoms.wrap(), atoms.get_potential_energy()))
    dynamics.run(20)
    assert engines == ["double", "auto"]
    assert not atoms.calc.exact


def test_one_free_atom_is_dynamics_too(engines):
    atoms = salt(3, **RANDOM)
    atoms.set_constraint(FixAtoms(range(1, len(atoms))))
    VelocityVerlet(atoms, STEP).run(20)
    assert engines == ["double", "auto"]


def test_interleaved_work_keeps_one_engine_for_each_precision(engines):
    atoms = salt(warm=True)
    for _ in range(10):
        VelocityVerlet(atoms, STEP).run(5)
        assert atoms.calc.summary().precision == "single"
        numerical = calculate_numerical_forces(atoms, iatoms=[0])
        assert numerical == pytest.approx(atoms.get_forces()[:1], abs=1e-5)
    assert engines == ["double", "auto"]


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("name", DYNAMICS)
def test_an_energy_that_is_asked_for_is_always_in_double_precision(name, summed):
    atoms, double = salt(2, warm=True), RBSOGCalculator(**MODEL, precision="double")
    if summed:
        atoms.calc = SumCalculator([atoms.calc])
    for steps in (3, 1, 1, 2):
        DYNAMICS[name](atoms).run(steps)
        forces, expected = atoms.get_forces(), double.get_potential_energy(atoms)
        assert atoms.get_potential_energy() == pytest.approx(expected, rel=1e-13)
        assert atoms.get_potential_energies().sum() == pytest.approx(expected, rel=1e-13)
        assert np.array_equal(atoms.get_forces(), forces)


def test_a_trajectory_has_energies_for_nothing_and_a_log_costs_one_sum_a_step(
    tmp_path, monkeypatch
):
    atoms, sums, compute = salt(warm=True), [], Engine.compute
    monkeypatch.setattr(Engine, "compute", lambda *a, **k: sums.append(1) or compute(*a, **k))
    with VelocityVerlet(atoms, STEP, trajectory=tmp_path / "run.traj") as dynamics:
        dynamics.run(10)
    assert (len(sums), atoms.calc.summary().precision) == (11, "single")
    stored = io.read(tmp_path / "run.traj").get_potential_energy()
    assert stored == pytest.approx(atoms.get_potential_energy(), rel=1e-6)
    sums.clear()
    with VelocityVerlet(atoms, STEP, logfile=tmp_path / "log") as dynamics:
        dynamics.run(10)
    assert len(sums) == 10


def test_both_precisions_agree_on_how_the_atoms_were_wrapped():
    """The energy in a spherical boundary, like the dipole, depends on it."""
    wrapped, free = (salt(2, warm=True, boundary="spherical") for _ in range(2))
    for atoms in (wrapped, free):
        atoms.set_velocities(atoms.get_velocities() + 4.0)  # so that many leave the cell
        dynamics = VelocityVerlet(atoms, STEP)
        dynamics.attach(atoms.wrap if atoms is wrapped else lambda: None)
        dynamics.run(12)
    assert abs(wrapped.positions - free.positions).max() > 5
    assert wrapped.get_potential_energy() == pytest.approx(free.get_potential_energy(), rel=1e-6)
    assert wrapped.get_dipole_moment() == pytest.approx(free.get_dipole_moment(), abs=1e-3)


def test_a_chosen_precision_stands(engines):
    calculate_numerical_forces(salt(precision="single"), iatoms=[0])
    assert engines == ["single"]


@pytest.mark.parametrize("warm", [False, True])
def test_noisy_static_work_warns_once(warm):
    atoms = salt(3, warm, **RANDOM)
    for seed in range(5):  # a few single points
        atoms.rattle(0.01, seed=seed)
        atoms.get_forces(), atoms.get_stresses()
    with pytest.warns(NoiseWarning, match='use P="all"') as told:
        FIRE(atoms, logfile=None).run(fmax=0, steps=20)
    assert len(told) == 1


def test_a_batch_too_small_for_dynamics_warns_once():
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        VelocityVerlet(salt(3, P=25, noise=1e-6, seed=1), STEP).run(4)
    assert [each.category for each in told].count(NoiseWarning) == 1


def test_new_charges_keep_the_engine_and_get_new_batches(engines, monkeypatch):
    ends = []
    for update in (lambda a, q: a.set_initial_charges(q), lambda a, q: a.calc.set(charges=q)):
        atoms = salt(3, warm=True, **RANDOM)
        charges, dynamics = atoms.get_initial_charges(), DYNAMICS["langevin"](atoms)
        dynamics.run(3)
        with monkeypatch.context() as patch:
            patch.delattr("rbsog.Engine.set_interactions")
            for step in range(12):
                update(atoms, charges * (0.999 - 1e-3 * step))
                dynamics.run(1)
        ends.append(atoms.positions)
    assert np.array_equal(*ends)
    assert engines == ["double", "auto"] * 2


def test_no_other_keyword_repeats_a_batch():
    atoms = salt(3, **RANDOM)
    forces = atoms.get_forces()
    atoms.calc.set(switch=8 + 1e-9)
    assert abs(atoms.get_forces() - forces).max() > 1e-4
