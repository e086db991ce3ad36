"""Random batch sum-of-Gaussians electrostatics for LAMMPS.

    mpiexec -n 4 python -m rbsog_lammps -in in.rhodo

>>> replace_pppm(lmp, P=500)
"""

try:
    from mpi4py import MPI  # noqa: F401, I001 (first, or the wheel of LAMMPS finds no MPI library)
    import lammps  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "rbsog_lammps needs LAMMPS's Python module, mpi4py and an MPI library: run "
        "`pip install lammps mpi4py mpich`, or `pip install '.[lammps]'` in rbsog's source folder"
    ) from error

from rbsog_lammps.replace import replace_pppm

__all__ = ["replace_pppm"]
