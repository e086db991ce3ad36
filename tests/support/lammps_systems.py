"""Small LAMMPS systems, and LAMMPS's own tight Ewald sum to compare with."""

import tempfile
from pathlib import Path

import numpy as np

from rbsog_lammps import replace_pppm  # before lammps, which needs the MPI library that it loads

# isort: split
import lammps

SHARE = Path(lammps.__file__).parent / "share" / "lammps"
PRESSURE = ["pxx", "pyy", "pzz", "pxy", "pxz", "pyz"]
THERMO = f"thermo_style custom step pe temp vol {' '.join(PRESSURE)}"

LJ = "pair_coeff 1 1 0.11 2.6\npair_coeff 2 2 0.2 2.9\npair_coeff 3 3 0.05 2.2\npair_coeff 1 3 0.3 2.3"
CHARMM = (
    LJ.replace("2.6", "2.6 0.05 2.4") + "\ndihedral_coeff 1 0.3 2 180 0.5\nspecial_bonds charmm"
)
BUCK = "pair_coeff * * 9000 0.25 150\npair_coeff 1 2 20000 0.22 90"
BORN = "pair_coeff * * 0.9 0.25 2.3 150 90\npair_coeff 1 2 0.6 0.22 2.5 90 200"
SLAB = "change_box all z delta -2 2 boundary p p f"
TILT = "change_box all triclinic\nchange_box all xy final 4 xz final -3 yz final 2 remap"
PLAIN = f"pair_style lj/cut/coul/long 7.0\n{LJ}"


def chains_data(cells=(3, 6, 6)):
    """Neutral zigzags of four atoms on a jittered lattice, with bonds and a dihedral each."""
    random, spacing = np.random.default_rng(1), np.array([6.4, 3.5, 3.4])
    zigzag = np.array([[0.8, 1.2, 1.5], [2.0, 2.1, 1.5], [3.2, 1.2, 1.7], [4.4, 2.1, 2.0]])
    corners = np.array(list(np.ndindex(cells))) * spacing
    count, atoms, bonds, dihedrals = len(corners), [], [], []
    for n, corner in enumerate(corners):
        charges = np.roll([0.5, -0.3, 0.2, -0.4], random.integers(4))
        for k, point in enumerate(corner + zigzag + random.normal(0, 0.08, (4, 3))):
            atoms.append(f"{n + 1} {k % 3 + 1} {charges[k]} {' '.join(map(str, point))}")
        bonds += [f"1 {4 * n + k} {4 * n + k + 1}" for k in (1, 2, 3)]
        dihedrals.append("1 " + " ".join(str(4 * n + k) for k in (1, 2, 3, 4)))
    lines = [f"chains\n\n{4 * count} atoms\n{3 * count} bonds\n{count} dihedrals"]
    lines += ["3 atom types\n1 bond types\n1 dihedral types"]
    lines += [f"0 {edge} {d}lo {d}hi" for d, edge in zip("xyz", cells * spacing, strict=True)]
    for title, rows in (("Atoms", atoms), ("Bonds", bonds), ("Dihedrals", dihedrals)):
        lines += [f"\n{title}\n", *(f"{n + 1} {row}" for n, row in enumerate(rows))]
    return "\n".join(lines) + "\n"


def start(flags="", comm=None):
    return lammps.lammps(cmdargs=f"-screen none -log none -nocite {flags}".split(), comm=comm)


CHAINS = """
atom_style full
read_data data extra/bond/per/atom 2 extra/special/per/atom 30
mass * 12
bond_style harmonic
bond_coeff 1 300 1.5
dihedral_style zero
dihedral_coeff 1
special_bonds lj 0 0 0.5 coul 0 0.2 0.8
velocity all create 300 1 loop geom
"""


def chains(commands=PLAIN, ours=None, before="", flags="", comm=None):
    """Ready to run: with rbsog if `ours` has its keywords, and otherwise with a tight Ewald sum."""
    lmp = start(flags, comm)
    if ours is not None:
        lmp.session = replace_pppm(lmp, **ours)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_text(chains_data())
        lmp.commands_string(f"units real\n{before}" + CHAINS.replace(" data", f" {folder}/data"))
    lmp.commands_string(f"""
        kspace_style {"ewald 1e-9" if ours is None else "pppm 1e-4"}
        {commands}
        pair_modify table 0
        {THERMO}
    """)
    return lmp


def per_atom(lmp, name):
    return np.reshape(lmp.gather_atoms(name, 1, 3), (-1, 3))


def state(lmp, command="run 0 post no"):
    lmp.command(command)
    return {
        "energy": lmp.get_thermo("pe"),
        "pressure": np.array([lmp.get_thermo(name) for name in PRESSURE]),
        "forces": per_atom(lmp, "f"),
        "positions": per_atom(lmp, "x"),
        "volume": lmp.get_thermo("vol"),
    }


def errors(found, wanted):
    """Of the energy, the pressure tensor and the forces, each relative to its size."""
    return {
        name: np.linalg.norm(found[name] - wanted[name]) / np.linalg.norm(wanted[name])
        for name in ("energy", "pressure", "forces")
    }


def assert_same(found, wanted, limit):
    assert max(errors(found, wanted).values()) < limit, errors(found, wanted)
