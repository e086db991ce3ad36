"""Running under mpiexec: rank 0 has the Simulation, and the other ranks help with its forces."""

from typing import Any

from rbsog import Engine
from rbsog.hosting import start_workers

_workers: Any = None


def serve(comm: Any) -> None:
    """Return on rank 0. Every other rank computes forces for it, and exits when it does.

    ``replace_pme(system, comm=comm)`` calls this. Call it yourself at the top of a script to spare
    the other ranks the set-up, or before loading a System that was built with `comm`.
    """
    global _workers
    if _workers is None:
        _workers = start_workers(comm)
    elif _workers.comm != comm:
        raise ValueError("this process already leads another communicator: use that one as comm")


def engine(**settings: Any) -> Any:
    """An engine of all ranks or, where a System is loaded without `serve`, a serial one."""
    return Engine(**settings) if _workers is None else _workers.engine(**settings)
