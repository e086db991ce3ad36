"""Under mpiexec: run the named cases of a script on every rank, and say how far they got."""

import runpy
import sys
import time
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
    print(traceback.format_exc(), file=sys.stderr, flush=True)
    time.sleep(1)  # or mpiexec would drop that
    WORLD.Abort(1)
