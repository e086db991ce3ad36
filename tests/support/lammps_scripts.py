"""Scripts to run twice, in plain LAMMPS and with rbsog, and the comparison of all that they print."""

import contextlib
import re
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI

from lammps_systems import (
    BORN,
    BUCK,
    CHAINS,
    CHARMM,
    LJ,
    PLAIN,
    PRESSURE,
    SHARE,
    SLAB,
    TILT,
    chains_data,
    replace_pppm,
    start,
)

# isort: split
from lammps.formats import LogFile


def molecule(points, types, bonds, angles=(), charges=()):
    sections = {"Coords": points, "Types": types, "Charges": charges, "Bonds": bonds}
    text = f"title\n{len(types)} atoms\n{len(bonds)} bonds\n{len(angles)} angles\n"
    for title, rows in (sections | {"Angles": angles}).items():
        text += f"\n{title}\n\n" * bool(rows) + "".join(
            f"{n + 1} {r}\n" for n, r in enumerate(rows)
        )
    return text


FILES = {
    "data": chains_data(),
    "water": molecule(
        ["0 0 0", "0.757 0.586 0", "-0.757 0.586 0"],
        [1, 2, 2],
        ["1 1 2", "1 1 3"],
        ["1 2 1 3"],
        [-1.1128, 0.5564, 0.5564],
    ),
    "dimer": molecule(["0 0 0", "0.6 0 0"], [1, 2], ["1 1 2"], charges=[1.5, -1.5]),
    "reacted": molecule(["0 0 0", "0.6 0 0"], [3, 2], ["1 1 2"], charges=[-1.5, 1.5]),
    "map": "title\n2 equivalences\n\nInitiatorIDs\n\n1\n2\n\nEquivalences\n\n1 1\n2 2\n",
}
EWALD = "kspace_style ewald 1e-8"


def chains(commands, before=""):
    return f"units real\n{before}{CHAINS}{EWALD}\n{commands}"


def ions(commands, units="metal", size=1.0, charge=1.0):
    """216 of them, with no bonds and no map of their IDs. The type 3 is spare."""
    return f"""
        units {units}
        atom_style charge
        lattice sc {2.82 * size}
        region box block 0 6 0 6 0 6
        create_box 3 box
        create_atoms 1 box
        variable odd atom (round((x+y+z)/{2.82 * size}))%2
        group anions variable odd
        group cations subtract all anions
        set group anions type 2
        set type 1 charge {charge}
        set type 2 charge {-charge}
        displace_atoms all random {0.1 * size} {0.1 * size} {0.1 * size} 7 units box
        mass * 30
        {EWALD}
        {commands}
    """


def salt(commands):
    return ions(
        "pair_style lj/cut/coul/long 8\npair_coeff * * 0.01 2.4\npair_coeff 2 2 0.01 3.4\n"
        f"velocity all create 300 5 loop geom\n{commands}"
    )


def molecules(name, spacing, commands, units="real"):
    return f"""
        units {units}
        atom_style full
        lattice sc {spacing}
        region box block 0 5 0 5 0 5
        create_box 3 box bond/types 1 angle/types 1 extra/bond/per/atom 2 &
            extra/angle/per/atom 1 extra/special/per/atom 6
        molecule one {name}
        create_atoms 0 box mol one 29
        mass * 10
        bond_style harmonic
        angle_style harmonic
        angle_coeff 1 55 104.52
        velocity all create 300 5 loop geom
        {commands}
    """


def water(commands):
    solver = "kspace_style pppm/tip4p 1e-7\nkspace_modify order 7"
    return molecules("water", 3.3, f"bond_coeff 1 450 0.9572\n{solver}\n{commands}")


def dimers(commands):
    return molecules("dimer", 3.5, f"bond_coeff 1 10 0.6\n{EWALD}\n{commands}", "metal")


TIP4P = (
    "pair_style lj/cut/tip4p/long 1 2 1 1 0.1546 7\npair_coeff * * 0 1\npair_coeff 1 1 0.185 3.16"
)
OVERLAY = "pair_style hybrid/overlay coul/long 8 {}\npair_coeff * * coul/long\n"
SOFT_LJ = "pair_style lj/cut/coul/long 6.5\npair_coeff * * 0.01 2.6\npair_coeff 3 3 0.03 3\n"
HALF = "region half block INF 7 INF INF INF INF units box\ngroup half region half\n"
WALL = f"{HALF}group wall region half\ngroup free subtract all wall\nfix move free nve\n"
WALL += "neigh_modify exclude group wall wall"
RAMP = "variable q equal 1-step/20\nvariable r equal -v_q\n"

# A script's `f_x` or `c_x` is printed too. rbsog takes over the Coulomb styles of these.
TAKEN = {
    "coul": chains("pair_style coul/long 8.0\npair_coeff * *"),
    "tail": chains(
        f"pair_style lj/cut/coul/long/opt 7 8\n{LJ}\npair_modify tail yes mix arithmetic"
    ),
    "shift": chains(f"{PLAIN}\npair_modify shift yes mix sixthpower\ndielectric 2.5"),
    "triclinic": chains(f"{TILT}\n{EWALD}\n{PLAIN}"),
    "charmm": chains(f"pair_style lj/charmm/coul/long 5.5 7\ndihedral_style charmm\n{CHARMM}"),
    "class2": chains(f"pair_style lj/class2/coul/long 7\n{LJ}\npair_modify tail yes"),
    "buck": chains(f"pair_style buck/coul/long 7\n{BUCK}\npair_modify tail yes"),
    "born": chains(f"pair_style born/coul/long 7 8\n{BORN}\npair_modify shift yes"),
    "spica": chains("pair_style lj/spica/coul/long 7\npair_coeff * * lj9_6 0.1 2.6"),
    "cutoffs": chains(f"{PLAIN}\npair_coeff 1 2 0.1 2.7 5\npair_modify tail yes"),
    "repulsion": chains("pair_style lj/cut/coul/long 2.8 8\npair_coeff * * 0.1 2.5"),
    "slab": chains(f"{PLAIN}\n{SLAB}\nkspace_modify slab 5"),
    "charged slab": chains(f"{PLAIN}\nset atom 1*9 charge 0.5\n{SLAB}\nkspace_modify slab 5"),
    "charged": chains(f"{PLAIN}\nset atom 1*9 charge 0.5"),
    "newton off": chains(f"{PLAIN}\nneigh_modify delay 0 check no", "newton off"),
    "barostat": chains(f"{PLAIN}\nfix move all npt temp 300 400 50 aniso 1 1000 500"),
    "rigid": chains(f"{PLAIN}\nfix move all rigid/nvt/small molecule temp 300 300 50"),
    "migration": chains(
        f"{PLAIN}\nvelocity all set 0.4 0.3 0.2 sum yes units box\natom_modify sort 2 2\n"
        "neigh_modify delay 0 check no"
    ),
    "bond/create": chains(
        f"pair_style lj/cut/coul/long 7 9\n{LJ}\nfix x all bond/create 2 1 3 3.3 1 iparam 3 2"
    ),
    "bond/break": chains(f"{PLAIN}\nfix x all bond/break 2 1 1.55"),
    "rdf": chains(f"{PLAIN}\ncompute g all rdf 9\nvariable x equal c_g[7][2]"),
    "group/group": chains(f"{PLAIN}\n{HALF}compute x half group/group all kspace yes"),
    "multi": salt("neighbor 2 multi\ncomm_modify mode multi"),
    "atom/swap": salt("fix x all atom/swap 2 3 7 1e7 types 1 2"),
    "evaporate": salt("fix x all evaporate 2 2 box 7"),
    "deposit": salt("fix x all deposit 2 3 2 7 region box near 2.0 attempt 999 units box"),
    "adapt": salt(
        f"{RAMP}fix 1 cations adapt 1 atom charge v_q\nfix 2 anions adapt 1 atom charge v_r"
    ),
    "clear": salt("run 0\nclear\n") + chains(PLAIN),
    "replicate": salt("run 0\nreplicate 2 1 1"),
    "hybrid": ions(
        "pair_style hybrid lj/cut/coul/long 8 buck/coul/long 7 8 lj/cut 6\n"
        "pair_coeff * * lj/cut/coul/long 0.01 2.5\npair_coeff 1 2 buck/coul/long 2400 0.32 2\n"
        "pair_coeff * 3 lj/cut 0.02 2.4\nset atom 1*2 type 3\nset type 3 charge 0"
    ),
    "overlay": ions(
        OVERLAY.format("morse 5.5 buck 7")
        + "pair_coeff 1 2 morse 0.02 1.8 3.3\npair_coeff *2 2 buck 1200 0.32 2"
    ),
    "many-body": ions(
        OVERLAY.format("sw") + f"pair_coeff * * sw {SHARE}/potentials/Si.sw Si Si NULL"
    ),
    "reduced units": ions("pair_style lj/cut/coul/long 2.5\npair_coeff * * 1 0.8", "lj", 1 / 3, 3),
    "nanometres": ions("pair_style lj/cut/coul/long 0.8\npair_coeff * * 1 0.25", "nano", 0.1),
    "tip4p": water(f"{TIP4P}\nneigh_modify delay 0 check no"),
    "thole": dimers(
        "fix drude all drude C D N\npair_style hybrid/overlay lj/cut/coul/long 6.5 thole 2.6 6.5\n"
        "pair_coeff * * lj/cut/coul/long 0.01 2.6\npair_coeff *2 *2 thole 1.5"
    ),
    "bond/react": dimers(
        f"{SOFT_LJ}molecule two reacted\nfix x all bond/react react r all 2 0 1 one two map"
    ),
    "respa": chains(f"{PLAIN}\nrun_style respa 2 2 pair 1 kspace 2"),
    "gcmc": salt("fix x cations gcmc 2 3 3 1 7 1e4 -1 0.2 full_energy charge 1 overlap_cutoff 1.5"),
    "widom": salt("fix x all widom 2 5 1 7 1e5 full_energy charge 1"),
    "fep": salt("variable d equal 1e-3\ncompute x all fep 300 atom charge 1 v_d"),
    "no Coulomb term": ions(
        "pair_style hybrid lj/cut/coul/long 8 lj/cut 8\npair_coeff * * lj/cut/coul/long 0.01 2.5\n"
        "pair_coeff 1 1 lj/cut 0.01 2.5"
    ),
    "core-shell": dimers("pair_style born/coul/long/cs 6.5\npair_coeff * * 900 0.3 0 5 0"),
    "drude": dimers("fix drude all drude C D N\npair_style lj/cut/thole/long 2.6 6.5\n")
    + "pair_coeff 1 1 0.01 2.6 1.5\npair_coeff 2 2 0.02 2.4 1\npair_coeff 3 3 0 1 0",
    "respa on one level": chains(f"{PLAIN}\nrun_style respa 2 2 bond 1 pair 2"),
    "respa with a barostat": chains(
        f"{PLAIN}\nrun_style respa 3 2 3 bond 1 pair 2 kspace 3\ntimestep 2\n"
        "neigh_modify delay 0 check no\nfix move all npt temp 300 400 50 aniso 1 1000 500"
    ),
    "respa with a filter": water(
        "pair_style lj/cut/coul/long 7\npair_coeff * * 0 1\npair_coeff 1 1 0.185 3.16\n"
        f"{EWALD}\nrun_style respa 2 2 pair 1 kspace 2\nfix move all nve\n"
        "fix filter all filter/corotate b 1 a 1"
    ),
    "ewald/disp": chains(f"{PLAIN}\nkspace_style ewald/disp 1e-8"),
    "frozen wall": chains(f"{PLAIN}\n{WALL}\nneigh_modify delay 0 every 2 check no"),
    "frozen wall, newton off": chains(f"{PLAIN}\n{WALL}", "newton off"),
    "tilted wall": chains(f"{TILT}\n{EWALD}\npair_style buck/coul/long 7\n{BUCK}\n{WALL}"),
    "wall that is charged": salt(
        f"{WALL}\nvariable q equal 1-step/20\nfix 1 wall adapt 2 atom charge v_q"
    ),
    "wall with ghosts by type": salt(f"neighbor 2 multi\ncomm_modify mode multi\n{WALL}"),
    "excluded types": chains(f"{PLAIN}\nneigh_modify exclude type 2 3"),
    "pair_coeff none": ions(
        "pair_style hybrid lj/cut/coul/long 8\npair_coeff * * lj/cut/coul/long 0.01 2.5\n"
        "set atom 1*36 type 3\npair_coeff 3 3 none"
    ),
    "soft solute": chains(
        "set atom 1*8 type 3\nset atom 9*999 type 1\nvariable lambda equal 0.6-step/20\n"
        "pair_style hybrid lj/cut/coul/long 7 lj/cut/coul/long/soft 1 0.5 10 7\n"
        "pair_coeff *2 *2 lj/cut/coul/long 0.1 2.5\npair_coeff * 3 lj/cut/coul/long/soft 0.1 2.5 0.6\n"
        "fix 1 all adapt/fep 1 pair lj/cut/coul/long/soft lambda * 3 v_lambda\nvariable d equal 0.1\n"
        "compute x all fep 300 pair lj/cut/coul/long/soft lambda * 3 v_d"
    ),
    "soft solute in tip4p": water(
        "set mol 7 type 3\nkspace_style pppm/tip4p 1e-8\nkspace_modify order 7\n"
        "pair_style hybrid lj/cut/tip4p/long 1 2 1 1 0.1546 7 "
        "lj/cut/tip4p/long/soft 1 2 1 1 0.1546 1 0.5 10 7\n"
        "pair_coeff * * lj/cut/tip4p/long/soft 0 2 0.5\npair_coeff *2 *2 lj/cut/tip4p/long 0 1\n"
        "pair_coeff 1 1 lj/cut/tip4p/long 0.185 3.16\npair_coeff 1 3 lj/cut/tip4p/long/soft 0.1 2 0.5"
    ),
    "compute pair of a part": ions(
        OVERLAY.format("morse 5.5") + "pair_coeff 1 2 morse 0.02 1.8 3.3\ncompute x all pair morse"
    ),
    "CL&Pol": dimers(
        "fix drude all drude C D N\n"
        "pair_style hybrid/overlay lj/cut/coul/long 8 coul/long/cs 8 thole 2.6 8 coul/tt 4 8\n"
        "pair_coeff * * lj/cut/coul/long 0.01 2.6\npair_coeff 2 2 none\npair_coeff 2 2 coul/long/cs\n"
        "pair_coeff *2 *2 thole 0.4\npair_coeff 1 2 coul/tt 4.5 1"
    ),
    "Thole between bonded dipoles": chains(
        "set atom 1*999 type 1\nvariable kind atom 1+(id%4<2)\nset group all type v_kind\n"
        "fix drude all drude C D N\npair_style lj/cut/thole/long 9 7\npair_coeff * * 0.1 2.5 0.2\n"
        "pair_coeff 1 2 0.1 2.5 0.2 9 6\npair_modify shift yes"
    ),
}
# With these LAMMPS keeps the pair style.
KEPT = {
    "soft": chains("pair_style lj/cut/coul/long/soft 1 0.5 10 7\npair_coeff * * 0.1 2.5 0.6"),
    "respa with an inner level": chains(f"{PLAIN}\nrun_style respa 2 2 inner 1 3 4 outer 2"),
    "most pairs excluded": salt("neigh_modify exclude type 1 2"),
    "exclude": chains(f"{PLAIN}\nneigh_modify exclude molecule/intra all"),
    "compute pair": chains(f"{PLAIN}\ncompute x all pair lj/cut/coul/long ecoul"),
    "pair alone": chains(f"{PLAIN}\ncompute y all pe/atom pair\ncompute x all reduce sum c_y"),
    "tally": chains(f"{PLAIN}\n{HALF}compute x half pe/tally all"),
    "kept slab": chains(f"{PLAIN}\n{SLAB}\nkspace_modify slab 5\ncompute x all pe kspace"),
    "own special bonds": chains(
        "pair_style hybrid lj/cut/coul/long 7\npair_coeff * * lj/cut/coul/long 0.1 2.5\n"
        "pair_modify pair lj/cut/coul/long special lj 0 0 0.9"
    ),
    "adapt pair": salt(f"{RAMP}fix 1 all adapt 1 pair lj/cut/coul/long epsilon 1 2 v_q kspace v_q"),
    "scaled": ions(
        "pair_style hybrid/scaled 0.7 coul/long 8 1 lj/cut 6\npair_coeff * * coul/long\n"
        "pair_coeff * * lj/cut 0.01 2.5"
    ),
    "kept tip4p": water(f"{TIP4P}\ncompute x all pe pair"),
}
SCRIPTS = TAKEN | KEPT
_VECTORS = "bond/create|bond/break|bond/react|atom/swap|gcmc|widom|fep"


def _ending(script):
    """LAMMPS's table has the true erfc. Per-atom values are summed over half the atoms."""
    own = re.findall(r"(?m)^ *(fix|compute|variable) x (?:\S+ )?(\S+)", script)
    own = [f"{kind[0]}_x" + "[1]" * bool(re.match(_VECTORS, style)) for kind, style in own]
    own = [name for name in own if "deposit" not in script]
    return f"""
        pair_modify table 18 tabinner 0.3
        {"" if "fix move" in script else "fix move all nve"}
        group some id 1:999:2
        compute energies all pe/atom
        compute stresses all stress/atom NULL virial
        compute some some reduce sum c_energies c_stresses[*]
        fix some all ave/time 3 1 3 c_some[*]
        variable coulomb equal ecoul+elong
        thermo_style custom step atoms bonds temp pe epair evdwl v_coulomb etail vol press &
            {" ".join(PRESSURE + own)} f_some[*]
        thermo_modify format float %.12g
        thermo 3
        run 6 post no
        write_dump all custom forces fx fy fz modify sort id format float %.12g
    """


def printed(script, swapped, comm=MPI.COMM_SELF, flags=""):
    """The columns of the last run with its final forces, and the log."""
    with tempfile.TemporaryDirectory() as own:
        folder = Path(comm.bcast(own))
        for name, text in FILES.items() if comm.rank == 0 else ():
            (folder / name).write_text(text)
        with contextlib.chdir(folder), start(f"{flags} -log log", comm) as lmp:
            if swapped:
                replace_pppm(lmp)
            lmp.commands_string(script + _ending(script))
        comm.barrier()
        columns = LogFile(folder / "log").runs[-1] | {
            "forces": np.loadtxt(folder / "forces", skiprows=9)
        }
        log = (folder / "log").read_text()
        comm.barrier()
    return columns, log


def assert_prints_the_same(name, comm=MPI.COMM_SELF, flags="", limit=2e-5):
    """Each number is judged by the largest of its kind."""
    (found, log), (wanted, _) = (printed(SCRIPTS[name], s, comm, flags) for s in (True, False))
    assert ("LAMMPS keeps the pair style" in log) == (name in KEPT), log
    assert "rbsog takes over" in log
    assert found.keys() == wanted.keys()
    tensors = [
        ["Press", *(each.title() for each in PRESSURE)],
        [f"f_some[{n}]" for n in range(2, 8)],
    ]
    energies = ["PotEng", "E_pair", "v_coulomb", "f_some[1]"]
    for column, values in wanted.items():
        peers = next((group for group in (*tensors, energies) if column in group), [column])
        size = max(np.abs(wanted[each]).max() for each in peers)
        error = np.abs(np.subtract(found[column], values)).max()
        assert error <= limit * size, f"{name}: {column} is {found[column]}, not {values}"
