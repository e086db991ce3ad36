"""Under mpiexec: run the named cases of a script on every rank, and say how far they got."""

import runpy
import sys
import traceback

from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def report(word, name):
    WORLD.Barrier()
    if WORLD.rank == 0:
        print(word, name, flush=True)


try:
    script = runpy.run_path(sys.argv[1])
    for name in sys.argv[2:]:
        function, *argument = name.split(":", 1)
        report("began", name)
        script[f"case_{function}"](*argument)
        report("passed", name)
except BaseException:
    traceback.print_exc()
    WORLD.Abort(1)
