"""The density of SPC/E water at 1 bar in LAMMPS, with PPPM and with rbsog. Run it again to resume."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import paths  # noqa: F401
from rbsog_lammps import replace_pppm  # before lammps, which needs the MPI library that it loads

# isort: split
import lammps

import water
from blocks import mean_and_error
from common import arguments, print_table, remembered, sized
from peers import Lammps


def densities(solver: str, blocks: int, steps: int) -> list[float]:
    """Of blocks of so many steps, after one that is dropped."""
    flags = ["-screen", "none", "-log", "none", "-nocite"]
    lmp = lammps.lammps(cmdargs=flags + ["-sf", "opt"] * (solver == "PPPM"))
    if solver == "RBSOG":
        replace_pppm(lmp)
    with tempfile.TemporaryDirectory() as folder:
        lmp.commands_string(Lammps.force_field(water.Water.of(2652), Path(folder)))
    lmp.commands_string(f"""
        pair_modify tail yes
        timestep 2
        fix rigid all shake 1e-5 20 0 b 1 a 1
        fix move all npt temp {water.TEMPERATURE} {water.TEMPERATURE} 100 iso 1 1 1000
        variable density equal density
        fix mean all ave/time 10 {steps // 10} {steps} v_density
    """)
    found = []
    for _ in range(1 + blocks):
        lmp.command(f"run {steps} post no")
        found.append(lmp.extract_fix("mean", 0, 0))
    return found[1:]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--blocks", type=int, default=6, help="of 10 ps")
    options, rows = parser.parse_args(), []
    for solver in ("RBSOG", "PPPM"):
        task = functools.partial(densities, solver, *sized((options.blocks, 5000), (2, 10)))
        found = remembered(f"lammps/{solver}-{options.blocks}", task)
        rows.append((solver, mean_and_error(np.array(found), 4)))
    print_table(("solver", "density (g/cm³)"), rows)


if __name__ == "__main__":
    main()
