"""What users wrote and stored with a release keeps working. Never regenerate tests/data."""

import pickle

import numpy as np
import pytest
from ase import io

from processes import DATA, run, skip_without_imports_of
from rbsog import Engine, LennardJones, PairPotentials, Result, SpecialPairs, Summary
from rbsog_ase import RBSOGCalculator
from systems import frame_of, rock_salt

ATOMS = rock_salt(2, rattle=0.1)


def stored(name, release=1):
    return pickle.loads((DATA / f"{name}-{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", [1, 2])
def test_an_engine_gives_the_result_that_was_stored_with_it(release):
    engine, result = stored("engine", release), stored("result", release)
    assert result.short_range_energy is None
    assert (type(engine), type(result), engine.seed) == (Engine, Result, 11)
    found = engine.compute(*frame_of(ATOMS), exact=True, per_atom=True, dipole=True)
    assert found.step == result.step + 1 == 2
    names = ["energy", "forces", "dipole", "energies"]
    rippled = ["virial", "potentials", "virials"]
    for name in names + rippled * (release == 1):
        assert getattr(found, name) == pytest.approx(getattr(result, name), rel=1e-4, abs=1e-3)
    if release == 1:
        assert not engine.compute(*frame_of(ATOMS)).exact
        return
    # That release split the sum again at `batch_cutoff`, which added a ripple of its own.
    tight = engine.__reduce__()[0](tolerance=1e-8, P="all").compute(*frame_of(ATOMS), per_atom=True)
    for name in rippled:
        now, then = (abs(getattr(r, name) - getattr(tight, name)).max() for r in (found, result))
        assert now <= then
    assert engine.compute(*frame_of(ATOMS)).noise <= stored("summary", release).noise


@pytest.mark.parametrize("release", [1, 2])
def test_a_summary_prints(release):
    summary = stored("summary", release)
    assert isinstance(summary, Summary)
    assert summary == pickle.loads(pickle.dumps(summary))
    for words in ("64 atoms", "cutoff 10 A", "lorentz-berthelot + switch + tail", "seed 11"):
        assert words in str(summary)


@pytest.mark.parametrize(
    ("name", "pbc", "energy"),
    [("calculator", True, -252.29456), ("slab-calculator", (True, True, False), -280.158746)],
)
def test_a_calculator_carries_on(name, pbc, energy):
    atoms, calculator = ATOMS.copy(), stored(name)
    atoms.pbc = pbc
    assert calculator.get_potential_energy(atoms) == pytest.approx(energy, rel=1e-4)
    calculator.set(tolerance=1e-5)
    assert calculator.get_potential_energy(atoms) == pytest.approx(energy, rel=3e-4)


def engine_with_every_term():
    """What the third release stored as engine-3."""
    types, curves = np.arange(64) % 2, {(0, 1): np.polynomial.Polynomial([0.5, -0.05])}
    ends = {"cutoffs": [[8, 9], [9, np.inf]], "shift": [[1, 0], [0, 1]], "breaks": {(0, 1): [4.0]}}
    return Engine(
        special_pairs=SpecialPairs([(0, 1)], coulomb=0.5, separations=[[2.8, 0, 0]]),
        lennard_jones=LennardJones(2.5, 0.01, mixing="geometric"),
        pair_potentials=PairPotentials(types, c6=[[1, 2], [2, 3]], curves=curves, **ends),
        widths=0.3 * types,
        seed=13,
    )


def calculator_with_every_term():
    """What the third release stored as calculator-3."""
    pieces = [
        {"form": "buckingham", "A": 1200.0, "rho": 0.32, "cutoff": 8.0, "shift": True},
        {"form": "power", "A": -7.0, "n": 6},
    ]
    potentials = {"Na-Cl": pieces, "*-*": None}
    return RBSOGCalculator(widths={"Na": 0.3, "Cl": 0.6}, pair_potentials=potentials, seed=13)


def test_gaussian_charges_and_ends_by_pair_are_kept():
    old, new = (
        e.compute(*frame_of(ATOMS)) for e in (stored("engine", 3), engine_with_every_term())
    )
    assert old.energy == new.energy
    expected = calculator_with_every_term().get_potential_energy(ATOMS)
    keywords = io.read(DATA / "calculator-3.traj").calc.parameters
    for calculator in (stored("calculator", 3), RBSOGCalculator(**keywords)):
        assert (calculator.seed, calculator.get_potential_energy(ATOMS)) == (13, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(DATA.glob("manual-*/*")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_the_snippets_of_released_manuals_run(page, tmp_path):
    skip_without_imports_of(script := page.read_text("utf-8"))
    assert run("-c", script, folder=tmp_path).strip()
