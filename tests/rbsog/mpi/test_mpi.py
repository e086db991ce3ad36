"""Several ranks. The cases are in `on_ranks`, and assert on every rank."""

from pathlib import Path

import numpy as np
import pytest

from processes import assert_case, assert_passes, cases_on, mpiexec
from reference import ewald, numerical_virial
from systems import LEVELLED

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parent / "on_ranks"
ON_ANY = ["the_default_limits", "ewalds_sum", "gradient", "barostat", "batch", "any_division"]
ON_FEW = [*ON_ANY, "tolerances", "quiet_batch", "slab", "dispersion", "screened_sum"]
ON_MANY = [*ON_ANY, "other_ranks"]  # which compares two jobs of several ranks each
LEVELS = {
    1: ON_FEW,
    2: [*ON_FEW, "atoms_arrive_and_wake_a_second_thread"],
    3: ON_FEW,
    8: [*ON_MANY, "dispersion"],  # which has per-atom values in a rectangular cell
    12: ON_MANY,
}


@pytest.mark.parametrize(
    ("job", "case"), [c for n in (1, 2, 3, 4) for c in cases_on(n, SCRIPTS / "matches_serial.py")]
)
def test_ranks_give_the_serial_result(job, case):
    assert_case(job, case)


@pytest.fixture(scope="session")
def ewald_sums(tmp_path_factory):
    known, path = {}, tmp_path_factory.mktemp("levels") / "ewald.npz"
    for name, (positions, cell, charges) in LEVELLED.items():
        energy, forces = ewald(positions, cell, charges)
        virial = numerical_virial(lambda x, h, q=charges: ewald(x, h, q)[0], positions, cell)
        known |= {f"{name} energy": energy, f"{name} forces": forces, f"{name} virial": virial}
    np.savez(path, **known)
    return str(path)


@pytest.mark.parametrize(
    ("job", "case"),
    [c for n, names in LEVELS.items() for c in cases_on(n, SCRIPTS / "levels.py", names)],
)
def test_levels_give_ewalds_sum_on_any_ranks(job, case, ewald_sums):
    assert_case(job, case, EWALD_SUMS=ewald_sums)


@pytest.mark.parametrize(("job", "case"), cases_on(3, SCRIPTS / "errors.py"))
def test_errors_are_raised_on_every_rank(job, case):
    assert_case(job, case)


def test_a_rank_that_dies_ends_the_job():
    done = mpiexec(2, SCRIPTS / "errors.py", "die")
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
    assert "timed out" not in (done.stdout + done.stderr).lower()


def test_many_ranks_start_on_a_cold_cache(tmp_path):
    done = assert_passes(4, SCRIPTS / "cold_start.py", RBSOG_CACHE_DIR=str(tmp_path))
    assert done.stdout.count("passed") == 4
    assert "compiling" in done.stderr
