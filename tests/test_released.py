"""What users wrote and stored with a release keeps working. Never regenerate tests/data."""

import pickle
from pathlib import Path

import pytest

from rbsog import Engine, Result, Summary
from systems import frame_of, rock_salt
from test_docs import run, skip_without_imports_of

DATA = Path(__file__).parent / "data"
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
    for name in ("energy", "forces", "virial", "dipole", "potentials", "energies", "virials"):
        assert getattr(found, name) == pytest.approx(getattr(result, name), rel=1e-4, abs=1e-3)
    assert not engine.compute(*frame_of(ATOMS)).exact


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


@pytest.mark.parametrize(
    "page", sorted(DATA.glob("manual-*/*")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_the_snippets_of_released_manuals_run(page, tmp_path):
    skip_without_imports_of(script := page.read_text("utf-8"))
    assert run("-c", script, folder=tmp_path).strip()
