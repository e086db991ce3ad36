"""Kinds of LAMMPS script beyond plain dynamics: CPU time of a step with PPPM, and with rbsog.

Both solvers live in one process, and take turns at blocks of steps. PPPM has the `opt` styles.
"""

import functools
import tempfile
import time
from contextlib import chdir
from pathlib import Path

from common import alternate, arguments, print_table
from lammps_speed import BENCH, SOLVERS, lammps, prepared

WATER = f"""
units real
atom_style full
read_data {BENCH}/POTENTIALS/data.spce extra/bond/per/atom 2 extra/special/per/atom 60
pair_style lj/cut/coul/long 10
pair_coeff * * 0 1
pair_coeff 1 1 0.1553 3.166
bond_style harmonic
bond_coeff 1 450 1
angle_style harmonic
angle_coeff 1 55 109.47
kspace_style pppm 1e-4
velocity all create 300 1 loop geom
timestep 0.5
"""
MOVE = "fix move all nvt temp 300 300 100\n"


def salt(cells: int, ions: str = "") -> str:
    """Rock salt in metal units. With `ions`, each is a core of type 1 or 2 and a shell of 3 or 4."""
    cation, anion = ("0 box mol cation 1", "0 box mol anion 2") if ions else ("1 box", "2 box")
    return f"""
        units metal
        atom_style full
        lattice fcc 5.64
        region box block 0 {cells} 0 {cells} 0 {cells}
        create_box {4 if ions else 2} box bond/types 1 extra/bond/per/atom 8 extra/special/per/atom 80
        {ions}
        create_atoms {cation}
        lattice fcc 5.64 origin 0.5 0 0
        create_atoms {anion}
        mass * 20
        set type 1 charge {2 if ions else 1}
        set type 2* charge -1
        {"set type 2 charge 0" if ions else ""}
        bond_style harmonic
        bond_coeff 1 {"30 0" if ions else "1 2.8"}
        kspace_style pppm 1e-4
        velocity all create 300 1 loop geom
        timestep 0.0005
    """


ION = "ion\n2 atoms\n1 bonds\n\nCoords\n\n1 0 0 0\n2 0.03 0 0\n\n"
ION += "Types\n\n1 {}\n2 {}\n\nBonds\n\n1 1 1 2\n"
POLARISABLE = salt(6, "molecule cation cation\nmolecule anion anion") + "fix move all nve\n"
DRUDE = POLARISABLE + "comm_modify vel yes\nfix drude all drude C C D D\n"
IONS = "pair_style lj/cut/coul/long 12\npair_coeff 1 1 0.005 2.4\npair_coeff 2 2 0.005 3.4\n"


def frozen(height: float) -> str:
    """The salt below so many of its eight lattice cells stands still."""
    return f"""{salt(8)}{IONS}
        region below block INF INF INF INF INF {height}
        group frozen region below
        group free subtract all frozen
        fix move free nve
        neigh_modify exclude group frozen frozen
    """


def dilute(box: str, commands: str, ions: int) -> str:
    return f"""
        units real
        atom_style charge
        {box}
        create_box 2 box
        create_atoms 1 random {ions} 1 NULL overlap 4
        create_atoms 2 random {ions} 2 NULL overlap 4
        mass * 30
        set type 1 charge 1
        set type 2 charge -1
        dielectric 78
        pair_style lj/cut/coul/long 4.5 12
        pair_coeff * * 0.1 4
        kspace_style pppm 1e-4
        {commands}
        fix move all nve
    """


# Each with the steps in a block.
SCRIPTS = {
    "salt": (salt(8) + IONS + "fix move all nve", 40),
    "water": (WATER + MOVE, 20),
    "water at a frozen wall": (
        WATER + "region below block INF INF INF INF INF 7 units box\ngroup wall region below\n"
        "group wall include molecule\ngroup free subtract all wall\nfix move free nve\n"
        "neigh_modify exclude group wall wall",
        20,
    ),
    "water that reacts": (
        WATER + MOVE + "fix bind all bond/create 1 1 2 1.9 1 prob 0.002 7 iparam 3 1 jparam 2 2",
        20,
    ),
    "salt at a frozen wall": (frozen(1.25), 40),
    "salt, two thirds frozen": (frozen(5.25), 40),
    "Drude, thole": (
        DRUDE + "pair_style hybrid/overlay lj/cut/coul/long 12 coul/long/cs 12 thole 2.6 12\n"
        "pair_coeff *2 *2 lj/cut/coul/long 0.005 2.8\npair_coeff * 3* coul/long/cs\n"
        "pair_coeff * * thole 1",
        20,
    ),
    "Drude, lj/cut/thole/long": (
        DRUDE + "pair_style lj/cut/thole/long 2.6 12\npair_coeff * * 0 1 1\n"
        "pair_coeff *2 *2 0.005 2.8 1",
        20,
    ),
    "core-shell": (
        POLARISABLE + "pair_style born/coul/long/cs 12\npair_coeff * * 0 1 0 0 0\n"
        "pair_coeff 3 4 1200 0.32 0 0 0",
        20,
    ),
    "salt that reacts": (
        salt(8) + IONS + "special_bonds lj/coul 0 1 1\nfix move all nve\n"
        "fix react all bond/create 1 1 2 2.9 1 prob 0.002 7",
        20,
    ),
    "gcmc": (salt(6) + IONS + "fix x all gcmc 1 10 10 1 7 1000 -1 0.2 full_energy", 2),
    "widom": (salt(6) + IONS + "fix x all widom 1 20 1 7 1000 charge 1", 2),
    "respa, bonds inside": (WATER + MOVE + "timestep 2\nrun_style respa 2 4 bond 1 pair 2", 20),
    "respa, k-space outside": (
        WATER + MOVE + "timestep 2\nrun_style respa 3 2 2 bond 1 pair 2 kspace 3",
        20,
    ),
    "dilute": (dilute("region box block 0 1000 0 1000 0 1000", "", 500), 5),
    "wide slab": (
        dilute(
            "boundary p p f\nregion box block 0 700 0 700 0 30",
            "kspace_modify slab 3 gewald 0.2\nfix walls all wall/reflect zlo EDGE zhi EDGE",
            5000,
        ),
        5,
    ),
}


def milliseconds(script: str, steps: int, rounds: int) -> dict[str, float]:
    def block(lmp: lammps.lammps) -> float:
        start = time.process_time()
        lmp.command(f"run {steps} pre {'yes' if 'respa' in script else 'no'} post no")  # as it must
        return 1e3 * (time.process_time() - start) / steps

    runs = {solver: prepared(script, solver, strict=False) for solver in SOLVERS}
    block(runs["RBSOG"])  # which loads the kernels
    times = alternate({s: functools.partial(block, lmp) for s, lmp in runs.items()}, rounds)
    for lmp in runs.values():
        lmp.close()
    return times


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--scripts", nargs="+", choices=SCRIPTS, default=list(SCRIPTS))
    parser.add_argument("--rounds", type=int, default=3)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("cation").write_text(ION.format(1, 3))
        Path("anion").write_text(ION.format(2, 4))
        for name in ["core-shell"] if options.quick else options.scripts:
            script, steps = SCRIPTS[name]
            times = milliseconds(script, 1 if options.quick else steps, options.rounds)
            rows.append([name, *times.values(), times["PPPM"] / times["RBSOG"]])
    print_table(("script", "PPPM ms", "RBSOG ms", "ratio"), rows)


if __name__ == "__main__":
    main()
