"""LAMMPS under mpiexec, and the benchmarks that come with its wheel."""

import re
import shutil

import numpy as np
import pytest

from lammps_scripts import SCRIPTS, salt
from lammps_systems import SHARE, chains_data
from test_mpi import assert_passes, mpiexec

BENCH = SHARE / "bench"
FEW = ["migration", "tip4p", "charged slab", "bond/create", "overlay", "atom/swap", "kept tip4p"]


@pytest.mark.parametrize(("ranks", "names"), [(2, SCRIPTS), (3, FEW)])
def test_ranks_print_what_plain_lammps_does(ranks, names):
    assert assert_passes(ranks, "lammps_ranks.py", *names).stdout.count("passed") == ranks


def test_a_plain_step_has_one_reduction_and_no_python():
    assert assert_passes(2, "lammps_plain_steps.py").stdout.count("passed") == 2


def launch(ranks, *flags):
    return mpiexec(ranks, "lammps_launcher.py", *map(str, flags))


def test_an_error_in_a_step_ends_every_rank(tmp_path):
    (tmp_path / "data").write_text(chains_data())
    (tmp_path / "in").write_text(f"""
        units real
        atom_style full
        read_data {tmp_path}/data
        mass * 12
        pair_style coul/long 7
        pair_coeff * *
        kspace_style pppm 1e-4
        set atom 1 x 18 y 19 z 19
        set atom 99 x 18.5 y 19 z 19
        group bullet id 99
        fix 1 bullet move linear -0.1 0 0
        restart 1 {tmp_path}/restart
        run 20
    """)
    done = launch(2, "-in", tmp_path / "in", "-log", "none", "--tolerance", 1e-6)
    assert done.returncode != 0
    assert re.search("ERROR: .*overlap", done.stderr)
    assert max(path.name for path in tmp_path.glob("restart.*")) == "restart.4"


def test_partitions_exchange_the_temperatures_that_plain_lammps_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").write_text(
        salt("""
            variable t world 300 330
            fix bath all nvt temp $t $t 0.01
            temper 40 4 $t bath 3 5
        """)
    )
    flags, swaps = ["-partition", "2x1", "-in", "in", "-plog", "none", "-log", "none"], []
    for program in ("lammps_launcher.py", "lammps_plain.py"):
        done = assert_passes(2, program, *flags)
        swaps.append(re.findall(r"(?m)^ *\d+ +(\d) +\d *$", done.stdout))
        assert ("rbsog takes over" in (tmp_path / "screen.1").read_text()) == (len(swaps) == 1)
    assert swaps[0] == swaps[1]
    assert set(swaps[0]) == {"0", "1"}


def thermo(log):
    """Total energy, temperature and pressure at each step of a log in the multi-line style."""
    found = [re.findall(rf"{name} *= *(\S+)", log) for name in ("TotEng", "Temp", "Press")]
    return np.array(found, float).T


def test_rhodopsin_follows_the_log_that_comes_with_lammps(tmp_path, monkeypatch):
    """PPPM's own errors, at the script's accuracy, are what the limits allow for."""
    for name in ("in.rhodo", "data.rhodo"):
        shutil.copy(BENCH / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    done = launch(2, "-in", "in.rhodo")
    assert done.returncode == 0, done.stderr
    wanted = thermo(next(BENCH.glob("log.*.rhodo.fixed.g++.1")).read_text())
    assert wanted.shape == (3, 3)
    assert (abs(thermo(done.stdout) - wanted) < [8.0, 0.1, 10.0]).all()
