"""The steps of docs/clusters.md, with conda-forge's LAMMPS and its Open MPI.

It makes the environment unless it exists, gets the headers by the command that the error gives, and
prepares an empty cache. Then a job on two ranks, with no compiler, must add nothing to
that cache, and must print what plain LAMMPS does. With --quick it takes this Python and its cache.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import paths  # noqa: F401
from common import RESULTS, arguments, print_table, sized

ROOT = Path(__file__).parents[1]
PACKAGES = "lammps=2025.07.22=cpu_*openmpi_3", "numba", "scipy", "pip"
OURS = "-m", "rbsog_lammps"
PLAIN = "-c", "import mpi4py.MPI, lammps; lammps.lammps().file('in')"
# Molten salt under a barostat, with per-atom stresses on later steps only.
SCRIPT = f"""
units metal
atom_style charge
lattice fcc 6.2
region box block 0 {sized(8, 3)} 0 {sized(8, 3)} 0 {sized(8, 3)}
create_box 2 box
create_atoms 1 box
lattice fcc 6.2 origin 0.5 0 0
create_atoms 2 box
mass * 30
set type 1 charge 1
set type 2 charge -1
pair_style born/coul/long 9
pair_coeff 1 1 0.2637 0.317 2.340 1.0486 -0.4993
pair_coeff 1 2 0.2110 0.317 2.755 6.9906 -8.6758
pair_coeff 2 2 0.1582 0.317 3.170 72.402 -145.43
kspace_style pppm 1e-4
velocity all create 2500 1 loop geom
fix move all npt temp 1400 1400 0.1 iso 1 1 1
compute stress all stress/atom NULL
fix mean all ave/atom 50 1 50 c_stress[1]
timestep 0.002
thermo_style custom step temp pe press
run {sized(200, 10)}
print "RESULT $(pe/atoms)"
"""


def create(prefix: Path) -> None:
    tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    if tool is None:
        sys.exit("this needs micromamba, mamba or conda")
    subprocess.run([tool, "create", "-y", "-p", prefix, "-c", "conda-forge", *PACKAGES], check=True)


def check(prefix: Path, folder: Path, cache: Path | None) -> None:
    """Without a `cache` of its own, it uses the usual one."""
    python, mpiexec = prefix / "bin/python", [str(prefix / "bin/mpiexec"), "-n", "2"]
    login = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT / "core", ROOT)))}
    login |= {"RBSOG_CACHE_DIR": str(cache)} if cache else {}

    def run(*command: str | Path, environment: dict[str, str] = login, must: bool = True) -> str:
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if must and done.returncode:
            sys.exit(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
        return done.stdout + done.stderr

    def compiled() -> set[Path]:
        return set(cache.rglob("*")) if cache else set()

    (folder / "in").write_text(SCRIPT)
    complaint = run(python, *OURS, "--prepare", must=False)
    if advice := re.search(r"matching ones:\n(.*)", complaint):
        print("Getting the headers:", advice[1].strip())
        run(*shlex.split(advice[1]))
    run(*mpiexec, python, *OURS, "--prepare", "-in", "in")
    prepared, node = compiled(), login | {"CXX": "absent"}
    logs = {
        name: run(*mpiexec, python, *program, environment=node)
        for name, program in (("PPPM", PLAIN), ("rbsog", (*OURS, "--strict", "-in", "in")))
    }
    rows = [
        (
            name,
            *(re.findall(pattern, log)[-1] for pattern in (r"RESULT (\S+)", r"Loop time of (\S+)")),
        )
        for name, log in logs.items()
    ]
    print_table(("solver", "eV per ion", "seconds"), rows)
    if late := compiled() - prepared:
        sys.exit(f"the job compiled {sorted(path.name for path in late)}")
    if abs(float(rows[0][1]) - float(rows[1][1])) > 1e-3:
        sys.exit("the energies differ")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--prefix", type=Path, default=RESULTS / "conda", help="the environment")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.quick:
            return check(Path(sys.prefix), folder, None)
        if not options.prefix.exists():
            create(options.prefix)
        check(options.prefix.absolute(), folder, folder / "cache")


if __name__ == "__main__":
    main()
