"""A script prints with rbsog what it prints in plain LAMMPS."""

import pytest

from lammps_scripts import SCRIPTS, assert_prints_the_same


@pytest.mark.parametrize("name", SCRIPTS)
def test_one_rank(name):
    assert_prints_the_same(name)


@pytest.mark.parametrize(
    "name", ["charmm", "group/group", "overlay", "tip4p", "soft", "drude", "respa", "frozen wall"]
)
def test_openmp_styles(name):
    assert_prints_the_same(name, flags="-sf omp -pk omp 2")
