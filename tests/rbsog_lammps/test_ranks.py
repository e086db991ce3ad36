"""LAMMPS under mpiexec, and the benchmarks that come with its wheel."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from lammps_scripts import SCRIPTS, salt
from lammps_systems import SHARE, chains_data
from processes import assert_case, assert_passes, cases_on, mpiexec

pytestmark = pytest.mark.slow

BENCH, ON_RANKS = SHARE / "bench", Path(__file__).parent / "on_ranks"
FEW = ["migration", "tip4p", "charged slab", "bond/create", "overlay", "atom/swap", "kept tip4p"]
OTHERS = ["respa", "migration", "batch", "overlap"]
CASES = [
    case
    for ranks, names in ((2, SCRIPTS), (3, FEW))
    for case in cases_on(ranks, ON_RANKS / "ranks.py", [f"script:{n}" for n in names] + OTHERS)
]


@pytest.mark.parametrize(("job", "case"), CASES)
def test_ranks_print_what_plain_lammps_does(job, case):
    assert_case(job, case)


@pytest.mark.parametrize(("job", "case"), cases_on(2, ON_RANKS / "plain_steps.py"))
def test_a_plain_step_has_one_reduction_and_no_python(job, case):
    assert_case(job, case)


def launch(ranks, *flags):
    return mpiexec(ranks, ON_RANKS / "launcher.py", *map(str, flags))


def test_an_error_in_a_step_ends_every_rank(folder):
    (folder / "data").write_text(chains_data())
    (folder / "in").write_text(f"""
        units real
        atom_style full
        read_data {folder}/data
        mass * 12
        pair_style coul/long 7
        pair_coeff * *
        kspace_style pppm 1e-4
        set atom 1 x 18 y 19 z 19
        set atom 99 x 18.5 y 19 z 19
        group bullet id 99
        fix 1 bullet move linear -0.1 0 0
        restart 1 {folder}/restart
        run 20
    """)
    done = launch(2, "-in", folder / "in", "-log", "none", "--tolerance", 1e-6)
    assert done.returncode != 0
    assert re.search("ERROR: .*overlap", done.stderr)
    assert max(path.name for path in folder.glob("restart.*")) == "restart.4"


def test_partitions_exchange_the_temperatures_that_plain_lammps_does(folder):
    (folder / "in").write_text(
        salt("""
            variable t world 300 330
            fix bath all nvt temp $t $t 0.01
            temper 40 4 $t bath 3 5
        """)
    )
    flags, swaps = ["-partition", "2x1", "-in", "in", "-plog", "none", "-log", "none"], []
    for program in ("launcher.py", "plain.py"):
        done = assert_passes(2, ON_RANKS / program, *flags)
        swaps.append(re.findall(r"(?m)^ *\d+ +(\d) +\d *$", done.stdout))
        assert ("rbsog takes over" in (folder / "screen.1").read_text()) == (len(swaps) == 1)
    assert swaps[0] == swaps[1]
    assert set(swaps[0]) == {"0", "1"}


def thermo(log):
    """Total energy, temperature and pressure at each step of a log in the multi-line style."""
    found = [re.findall(rf"{name} *= *(\S+)", log) for name in ("TotEng", "Temp", "Press")]
    return np.array(found, float).T


def test_rhodopsin_follows_the_log_that_comes_with_lammps(folder):
    """PPPM's own errors, at the script's accuracy, are what the limits allow for."""
    for name in ("in.rhodo", "data.rhodo"):
        shutil.copy(BENCH / name, folder)
    done = launch(2, "-in", "in.rhodo")
    assert done.returncode == 0, done.stderr
    wanted = thermo(next(BENCH.glob("log.*.rhodo.fixed.g++.1")).read_text())
    assert wanted.shape == (3, 3)
    assert (abs(thermo(done.stdout) - wanted) < [8.0, 0.1, 10.0]).all()
