"""Runs the scripts in tests/mpi under mpiexec. They assert on every rank."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from reference import ewald, numerical_virial
from systems import LEVELLED, with_tests_on_the_path

TESTS = Path(__file__).parent
# With more ranks than cores, one that waits must let the others run.
POLITE = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def mpiexec(ranks, script, *arguments, **environment):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=path), "-n", str(ranks), sys.executable]
    command += [str(TESTS / "mpi" / script), *arguments]
    # MPIEXEC_TIMEOUT turns a hang into a failure, with no ranks left behind.
    environment = with_tests_on_the_path(POLITE | {"MPIEXEC_TIMEOUT": "280"} | environment)
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def assert_passes(ranks, script, *arguments, **environment):
    done = mpiexec(ranks, script, *arguments, **environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_give_the_serial_result(ranks):
    assert assert_passes(ranks, "matches_serial.py").stdout.count("passed") == ranks


@pytest.fixture(scope="module")
def ewald_sums(tmp_path_factory):
    known, path = {}, tmp_path_factory.mktemp("levels") / "ewald.npz"
    for name, (positions, cell, charges) in LEVELLED.items():
        energy, forces = ewald(positions, cell, charges)
        virial = numerical_virial(lambda x, h, q=charges: ewald(x, h, q)[0], positions, cell)
        known |= {f"{name} energy": energy, f"{name} forces": forces, f"{name} virial": virial}
    np.savez(path, **known)
    return str(path)


@pytest.mark.parametrize("ranks", [1, 2, 3, 8, 12])
def test_levels_give_ewalds_sum_on_any_ranks(ranks, ewald_sums):
    assert assert_passes(ranks, "levels.py", ewald_sums).stdout.count("passed") == ranks


def test_errors_are_raised_on_every_rank():
    assert assert_passes(3, "errors.py").stdout.count("passed") == 3


def test_a_rank_that_dies_ends_the_job():
    done = mpiexec(2, "errors.py", "die")
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
    assert "timed out" not in (done.stdout + done.stderr).lower()


def test_openmm_workers_serve_and_exit():
    assert assert_passes(3, "openmm_workers.py").stdout.count("passed") == 1


def test_openmm_workers_exit_when_the_simulation_fails():
    done = mpiexec(2, "openmm_workers.py", "fail")
    assert done.returncode != 0
    assert "overlap" in done.stderr
    assert "timed out" not in (done.stdout + done.stderr).lower()


def test_many_ranks_start_on_a_cold_cache(tmp_path):
    done = assert_passes(4, "cold_start.py", RBSOG_CACHE_DIR=str(tmp_path))
    assert done.stdout.count("passed") == 4
    assert "compiling" in done.stderr
