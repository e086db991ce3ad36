"""What one rank of LAMMPS does in a step of water, also with more ranks than there are cores.

A library that wraps MPI adds up the CPU time that each rank spends outside it, and counts its
collectives, messages and bytes. LAMMPS's own are included. The counts are exact. Ranks that share a
core evict each other's caches, so the times are high, for every solver. A rank needs about 0.3 GB.
"""

import argparse
import ctypes
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from common import arguments, in_subprocess, print_table, sized

FIGURES = "ms outside MPI", "collectives", "messages", "kB"
POLITE = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def one_rank(library: str, copies: int, solvers: list[str], steps: int, rounds: int) -> None:
    """Print each solver's figures: the mean over the ranks, and the median over the rounds."""
    from lammps_speed import MPI, prepared, water_script  # which starts MPI

    def block(solver: str) -> list[float]:
        before, after = np.zeros((2, len(FIGURES)))
        tally.read_figures(before.ctypes)
        runs[solver].command(f"run {steps} pre no post no")
        tally.read_figures(after.ctypes)
        return (MPI.COMM_WORLD.allreduce(after - before) / MPI.COMM_WORLD.size / steps).tolist()

    tally, script = ctypes.CDLL(library), water_script(copies) + "\nrun 20 post no"
    runs = {solver: prepared(script, solver) for solver in solvers}
    blocks = [[block(solver) for solver in solvers] for _ in range(rounds)]
    medians = [
        list(map(statistics.median, zip(*each, strict=True))) for each in zip(*blocks, strict=True)
    ]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps((np.array(medians) * [1e3, 1, 1, 1e-3]).tolist()))


def measure(
    ranks: int, copies: int, solvers: list[str], steps: int, rounds: int
) -> list[list[float]]:
    """The `FIGURES` of each solver, in a job whose box has `copies` cubed times 2,652 atoms."""
    tools = Path(sys.executable).parent
    mpicc, mpiexec = (shutil.which(name, path=tools) or name for name in ("mpicc", "mpiexec"))
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/tally.so", Path(__file__).with_name("tally.c")
        subprocess.run([mpicc, "-O1", "-shared", "-fPIC", source, "-o", library], check=True)
        flags = "--worker", library, "--copies", copies, "--steps", steps, "--rounds", rounds
        launcher = [mpiexec, "-n", str(ranks), "env", f"LD_PRELOAD={library}"]
        return in_subprocess(__file__, *flags, "--solvers", *solvers, launcher=launcher, **POLITE)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=sized([8, 8, 27], [2]))
    parser.add_argument(
        "--copies", type=int, nargs="+", default=sized([1, 2, 3], [1]), help="for each job"
    )
    parser.add_argument(
        "--solvers", nargs="+", default=["PPPM", "RBSOG", "NONE"], help="or a value of P"
    )
    parser.add_argument("--steps", type=int, default=sized(100, 2), help="in a block")
    parser.add_argument("--rounds", type=int, default=sized(3, 1))
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    work = options.solvers, options.steps, options.rounds
    if options.worker:
        one_rank(options.worker, options.copies[0], *work)
        return
    from water import Water  # which the ranks do without

    atoms, rows = Water.sized(2652).atoms, []
    for ranks, copies in zip(options.ranks, options.copies, strict=True):
        found = measure(ranks, copies, *work)
        for solver, figures in zip(options.solvers, found, strict=True):
            ratio = found[0][0] / figures[0]
            rows.append(
                [
                    ranks,
                    atoms * copies**3 // ranks,
                    solver,
                    *figures[:-1],
                    round(figures[-1]),
                    ratio,
                ]
            )
    print_table(("ranks", "atoms each", "solver", *FIGURES, f"times {options.solvers[0]}"), rows)


if __name__ == "__main__":
    main()
