"""`python -m rbsog_lammps`, as a script for `test_mpi.mpiexec`."""

import runpy

runpy.run_module("rbsog_lammps", run_name="__main__")
