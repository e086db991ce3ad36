"""The benchmarks in LAMMPS's wheel, unchanged: PPPM with the `opt` styles, and then with rbsog.

Times are LAMMPS's own loop times over the scripts' 100 steps. Force errors are at step 0, against
PPPM at 1e-8.
"""

import argparse
import functools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rbsog_lammps import replace_pppm  # before lammps, which needs the MPI library that it loads

# isort: split
import lammps

from common import alternate, print_table, rms
from rbsog.runtime.memory import Array

BENCH = Path(lammps.__file__).parent / "share" / "lammps" / "bench"
SCRIPTS = {"rhodo": BENCH, "spce": BENCH / "POTENTIALS"}
PLAIN = "import sys, mpi4py.MPI, lammps; lammps.lammps(cmdargs=sys.argv[1:]).file(sys.argv[2])"
SOLVERS = {"PPPM": ["-c", PLAIN], "RBSOG": ["-m", "rbsog_lammps"]}


def run(name: str, solver: str, ranks: int, folder: str, last: dict[str, Array]) -> float:
    """Milliseconds per step. `last` gets the temperature, total energy and pressure at the end."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    flags = "-in", f"in.{name}", "-log", "none", *["-sf", "opt"] * (solver == "PPPM")
    command = [mpiexec, "-n", str(ranks), sys.executable, *SOLVERS[solver], *flags]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    thermo, timing = log.split("Loop time of")
    found = [re.findall(rf"{key} *= *(\S+)", thermo)[-1:] for key in ("Temp", "TotEng", "Press")]
    row = thermo.splitlines()[-1].split()
    last[solver] = np.ravel(found if all(found) else [row[1], row[4], row[5]]).astype(float)
    return 10 * float(timing.split()[0])


def force_errors(name: str) -> dict[str, float]:
    script = (SCRIPTS[name] / f"in.{name}").read_text().replace("data.", f"{SCRIPTS[name]}/data.")
    script = re.split(r"^fix", script, flags=re.MULTILINE)[0]
    script += "special_bonds charmm\n" * (name == "rhodo")

    def forces(solver: str) -> Array:
        lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
        if solver == "RBSOG":
            replace_pppm(lmp)
        tight = "kspace_style pppm 1e-8\nkspace_modify order 7\npair_modify table 0\n"
        lmp.commands_string(script + tight * (solver == "tight") + "run 0 post no")
        return np.reshape(lmp.gather_atoms("f", 1, 3), (-1, 3))

    exact = forces("tight")
    return {solver: rms(forces(solver) - exact) / rms(exact) for solver in SOLVERS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options, rows = parser.parse_args(), []
    for name, source in SCRIPTS.items():
        errors = force_errors(name)
        for ranks in (1, 2):
            last: dict[str, Array] = {}
            with tempfile.TemporaryDirectory() as folder:
                for kind in ("in", "data"):
                    shutil.copy(source / f"{kind}.{name}", folder)
                tasks = {s: functools.partial(run, name, s, ranks, folder, last) for s in SOLVERS}
                times = alternate(tasks, options.rounds)
            kelvin, energy, pressure = abs(last["RBSOG"] - last["PPPM"])
            rows.append(
                [f"in.{name}", ranks, *times.values(), times["PPPM"] / times["RBSOG"]]
                + [f"{error:.1e}" for error in errors.values()]
                + [f"{kelvin:.2f} K, {energy / abs(last['PPPM'][1]):.0e}, {pressure:.1f} atm"]
            )
    header = "script", "ranks", "PPPM ms", "RBSOG ms", "ratio", "PPPM error", "RBSOG error"
    print_table((*header, "apart at step 100: T, energy, P"), rows)


if __name__ == "__main__":
    main()
