"""Plain LAMMPS with the launcher's flags, as a script for `test_mpi.mpiexec`."""

import sys

from mpi4py import MPI  # noqa: F401

# isort: split
from lammps import lammps

with lammps(cmdargs=sys.argv[1:]) as lmp:
    lmp.file(sys.argv[sys.argv.index("-in") + 1])
