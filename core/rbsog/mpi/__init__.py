"""Domain decomposition over MPI. Importing this package starts MPI."""

try:
    from mpi4py import MPI  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "rbsog.mpi needs mpi4py and an MPI library. In rbsog's source folder, run "
        "`pip install '.[mpi]'` to use the machine's own MPI, or `pip install '.[mpich]'` to get one."
    ) from error

from rbsog.mpi.domain import Domain

__all__ = ["Domain"]
