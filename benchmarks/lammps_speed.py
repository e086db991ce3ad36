"""Whole steps in LAMMPS: PPPM with the `opt` styles, and the same script with rbsog.

Two scripts come with LAMMPS's wheel. Both solvers live in one job, and take turns at blocks of
steps. Force errors are at step 0, against PPPM at 1e-8.
"""

import argparse
import functools
import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

# isort: split
import lammps  # after mpi4py, which loads the MPI library that it needs

from common import (
    BOXES,
    alternate,
    arguments,
    in_subprocess,
    print_table,
    rms,
    seconds,
    sized,
    write_whole,
)
from rbsog.runtime.memory import Array
from rbsog_lammps import replace_pppm

BENCH = Path(lammps.__file__).parent / "share" / "lammps" / "bench"
SOLVERS = ("PPPM", "RBSOG")
LONG_ENOUGH = 20_000  # atoms. A smaller system takes more steps in a block.

WATER = """
units real
atom_style full
read_data {path}
replicate {copies} {copies} {copies}
pair_style lj/cut/coul/long 10
pair_coeff * * 0 1
pair_coeff 1 1 0.1553 3.166
bond_style harmonic
bond_coeff 1 1000 1
angle_style harmonic
angle_coeff 1 100 109.47
kspace_style pppm 1e-4
neigh_modify delay 0
fix rigid all shake 1e-4 20 0 b 1 a 1
fix move all nvt temp 298 298 100
velocity all create 298 1 loop geom
timestep 2
"""
# TIP4P/2005 (Abascal and Vega, J. Chem. Phys. 123, 234505), started from the SPC/E benchmark's box.
TIP4P = f"""
units real
atom_style full
read_data {BENCH}/POTENTIALS/data.spce
replicate 2 2 1
set type 1 charge -1.1128
set type 2 charge 0.5564
pair_style lj/cut/tip4p/long 1 2 1 1 0.1546 10
pair_coeff * * 0 1
pair_coeff 1 1 0.1852 3.1589
bond_style harmonic
bond_coeff 1 1000 0.9572
angle_style harmonic
angle_coeff 1 100 104.52
kspace_style pppm/tip4p 1e-4
fix rigid all shake 1e-4 20 0 b 1 a 1
fix move all nvt temp 300 300 100
velocity all create 300 1 loop geom
timestep 2
"""
# Hot MgO, with the Buckingham terms of Lewis and Catlow, J. Phys. C 18, 1149.
OXIDE = """
units metal
atom_style charge
lattice fcc 4.25
region box block 0 CELLS 0 CELLS 0 CELLS
create_box 2 box
create_atoms 1 box
lattice fcc 4.25 origin 0.5 0 0
create_atoms 2 box
mass 1 24.305
mass 2 15.999
set type 1 charge 2
set type 2 charge -2
displace_atoms all random 0.15 0.15 0.15 1 units box
pair_style hybrid/overlay coul/long 10 buck 10
pair_coeff * * coul/long
pair_coeff 1 2 buck 821.6 0.3242 0
pair_coeff 2 2 buck 22764 0.149 27.88
kspace_style pppm 1e-4
fix move all nvt temp 2000 2000 0.1
velocity all create 2000 1 loop geom
timestep 0.002
"""


def shipped(path: Path) -> str:
    """Without its run."""
    return path.read_text().replace("data.", f"{path.parent}/data.").rsplit("run", 1)[0]


def water_script(copies: int = 1) -> str:
    """Rigid SPC/E water at 2 fs: the 2,652 atoms of `water.py`, so many times along each axis."""
    atoms = sized(2652, 1029)
    if not (path := BOXES / f"spce_{atoms}.data").exists() and MPI.COMM_WORLD.rank == 0:
        from water import Water  # which needs OpenMM

        write_whole(path, data_file(*Water.of(atoms).frame).encode())
    MPI.COMM_WORLD.Barrier()
    return WATER.format(path=path, copies=copies)


def data_file(positions: Array, cell: Array, charges: Array) -> str:
    """Of whole water molecules, in the order O, H, H."""
    oxygens = range(1, len(charges), 3)
    sections = {
        "Masses": ["15.9994", "1.008"],
        "Atoms": [
            f"{n // 3 + 1} {1 + (n % 3 > 0)} {charges[n]} {x} {y} {z}"
            for n, (x, y, z) in enumerate(positions)
        ],
        "Bonds": [f"1 {oxygen} {oxygen + n}" for oxygen in oxygens for n in (1, 2)],
        "Angles": [f"1 {oxygen + 1} {oxygen} {oxygen + 2}" for oxygen in oxygens],
    }
    lines = ["SPC/E", "", *(f"{len(sections[name])} {name.lower()}" for name in list(sections)[1:])]
    lines += ["2 atom types", "1 bond types", "1 angle types"]
    lines += [
        f"0 {edge} {axis}lo {axis}hi" for edge, axis in zip(cell.diagonal(), "xyz", strict=True)
    ]
    for name, rows in sections.items():
        lines += ["", name, "", *(f"{n} {row}" for n, row in enumerate(rows, 1))]
    return "\n".join(lines) + "\n"


SCRIPTS = {
    "water": "",  # which is written when it is first needed
    "rhodo": shipped(BENCH / "in.rhodo"),
    "spce": shipped(BENCH / "POTENTIALS" / "in.spce"),
    "tip4p": TIP4P,
    "oxide": OXIDE.replace("CELLS", "12"),
    "tiny": OXIDE.replace("CELLS", "3"),
}


def prepared(script: str, solver: str, strict: bool = True) -> lammps.lammps:
    """The `solver` is PPPM, RBSOG, or a value of P. With NONE, water has no forces at all."""
    if solver == "NONE":
        script = re.sub(r"(?m)^(pair|kspace)_.*", "", script).replace(
            "neigh_modify", "comm_modify cutoff 12\nneigh_modify"
        )
    flags = ["-screen", "none", "-log", "none", "-nocite", "-sf", "opt"]
    lmp = lammps.lammps(cmdargs=flags)
    if solver not in ("PPPM", "NONE"):
        replace_pppm(lmp, strict=strict, P="auto" if solver == "RBSOG" else int(solver))
    lmp.commands_string(script + "\nrun 0 post no")
    return lmp


def milliseconds(name: str, steps: int, rounds: int) -> dict[str, float]:
    """Per step, after a few that load the kernels."""

    def block(lmp: lammps.lammps, steps: int) -> float:
        return 1e3 * seconds(lambda: lmp.command(f"run {steps} pre no post no")) / steps

    runs = {solver: prepared(SCRIPTS[name] or water_script(), solver) for solver in SOLVERS}
    steps *= max(1, LONG_ENOUGH // runs["PPPM"].get_natoms()) if steps > 5 else 1
    block(runs["RBSOG"], steps)
    return alternate({s: functools.partial(block, lmp, steps) for s, lmp in runs.items()}, rounds)


def force_errors(name: str) -> list[str]:
    script = re.sub(r"(?m)^fix(.*&\n)?.*", "", SCRIPTS[name] or water_script())
    tight = re.sub(r"(kspace_style\s+\S+).*", r"\1 1e-8\nkspace_modify order 7", script)

    def forces(script: str, solver: str) -> Array:
        return np.reshape(prepared(script, solver).gather_atoms("f", 1, 3), (-1, 3))

    exact = forces(tight + "\npair_modify table 0", "PPPM")
    return [f"{rms(forces(script, solver) - exact) / rms(exact):.1e}" for solver in SOLVERS]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scripts", nargs="+", choices=SCRIPTS, default=list(SCRIPTS)[:-1])
    parser.add_argument("--ranks", nargs="*", type=int, default=[1, 2])
    parser.add_argument("--steps", type=int, default=50, help="in a block")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-errors", action="store_true")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.quick:
        options.scripts, options.ranks, options.steps = ["tiny"], [1], 5
    if options.worker:
        times = milliseconds(options.scripts[0], options.steps, options.rounds)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(times))
        return
    mpiexec, rows = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec", []
    for name in options.scripts:
        flags = "--worker", "--scripts", name, "--steps", options.steps, "--rounds", options.rounds
        for ranks in options.ranks:
            times = in_subprocess(__file__, *flags, launcher=[mpiexec, "-n", str(ranks)])
            rows.append([name, ranks, *times.values(), times["PPPM"] / times["RBSOG"]])
    print_table(("script", "ranks", "PPPM ms", "RBSOG ms", "ratio"), rows)
    if not options.no_errors:
        errors = [[name, *force_errors(name)] for name in options.scripts]
        print_table(("script", "PPPM error", "RBSOG error"), errors)


if __name__ == "__main__":
    main()
