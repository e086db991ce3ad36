"""Running code in a fresh Python, alone or under mpiexec, and where the tests' files are."""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SUPPORT = Path(__file__).parent
ROOT, DATA = SUPPORT.parents[1], SUPPORT.parent / "data"
OPTIONAL = ("torch", "torchpme", "vesin", "matscipy", "pymatgen")  # `.ci/run` installs them
# With more ranks than cores, one that waits must let the others run.
POLITE = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def with_tests_on_the_path(environment):
    path = os.pathsep.join(filter(None, [str(SUPPORT), os.getenv("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": path} | environment


def python(code, **environment):
    """Run some code, which must succeed."""
    environment = with_tests_on_the_path(environment)
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def run(*arguments, folder):
    """What Python prints with these arguments, as a user would start it."""
    environment = os.environ | {"OPENMM_CPU_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def skip_without_imports_of(source):
    for name in set(re.findall(r"(?:import|from) (?:rbsog_)?(\w+)", source)) & set(OPTIONAL):
        if importlib.util.find_spec(name) is None:
            pytest.skip(f"{name} is not installed")


def mpiexec(ranks, script, *arguments, **environment):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=path), "-n", str(ranks), sys.executable, script]
    # MPIEXEC_TIMEOUT turns a hang into a failure, with no ranks left behind.
    environment = with_tests_on_the_path(POLITE | {"MPIEXEC_TIMEOUT": "580"} | environment)
    return subprocess.run(
        [*command, *arguments], env=environment, capture_output=True, text=True, timeout=600
    )


def assert_passes(ranks, script, *arguments, **environment):
    done = mpiexec(ranks, script, *arguments, **environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def cases_on(ranks, script, names=None):
    """Parameters for a test that calls `assert_case`: the functions `case_*` of a script, or these.

    Starting ranks is slow, so they share one job. A name may pass an argument after a colon.
    """
    job = ranks, script, *(names or re.findall(r"(?m)^def case_(\w+)", script.read_text("utf-8")))
    together = pytest.mark.xdist_group(f"{script.stem}-{ranks}")
    return [pytest.param(job, name, id=f"{ranks}-{name}", marks=together) for name in job[2:]]


def assert_case(job, name, **environment):
    """That the case has passed on every rank. The first to fail ends the job."""
    done = _run_job(*job, **environment)
    if f"passed {name}" not in done.stdout.splitlines():
        began = f"began {name}" in done.stdout.splitlines()
        pytest.fail(done.stderr if began or not done.stdout else "an earlier case failed", False)


@functools.cache
def _run_job(ranks, script, *names, **environment):
    return mpiexec(ranks, SUPPORT / "run_cases.py", script, *names, **environment)
