"""What LAMMPS has been told, as far as its library has no call that returns it."""

import ctypes
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from rbsog.hosting import together


class Info(NamedTuple):
    """From the `info` command. Fixes and computes map their IDs to their styles, in order."""

    fixes: dict[str, str]
    computes: dict[str, str]
    bond_style: str
    dihedral_style: str
    ghost_cutoff: float  # as given to comm_modify
    one_ghost_cutoff: bool
    molecule_templates: bool


def read_info(lmp: Any, comm: Any) -> Info:
    with tempfile.TemporaryDirectory(prefix="rbsog") as folder:
        path = Path(folder, "info")
        type(lmp).command(lmp, f'info system communication fixes computes out overwrite "{path}"')
        with together(comm):
            text = path.read_text() if comm.rank == 0 else None
    text = comm.bcast(text)

    def value(pattern: str, default: str) -> str:
        found = re.search(pattern + r" *= (\S+)", text, re.MULTILINE)
        return found[1] if found else default

    def styles(kind: str) -> dict[str, str]:
        return dict(re.findall(rf"^{kind}\[ *\d+\]: *(\S+), *style = (\S+),", text, re.MULTILINE))

    return Info(
        styles("Fix"),
        styles("Compute"),
        value("^Bonds .*style", "none"),
        value("^Dihedrals .*style", "none"),
        float(value("^Communication cutoff", "0")),
        value("^Communication mode", "single") == "single",
        value("^Molecule type", "standard") == "template",
    )


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Neighbor(ctypes.Structure):
    """The first public members of the class in LAMMPS's installed header neighbor.h.

    No command or call reports the skin or the exclusions, and forces would be wrong without them.
    """

    _fields_ = (
        *_fields(ctypes.c_int, "style every delay check ago page one include once"),
        *_fields(ctypes.c_double, "skin shortest longest longest_squared"),
        ("cutoff_tables", ctypes.c_void_p * 4),
        ("respa_cutoffs", ctypes.c_double * 3),
        ("has_bin_size", ctypes.c_int),
        ("bin_size", ctypes.c_double),
        ("build_counts", ctypes.c_int64 * 3),
        ("bounds", ctypes.c_void_p * 2),
        *_fields(ctypes.c_int, "exclude excluded_types"),
        ("type_tables", ctypes.c_void_p * 3),
        ("excluded_groups", ctypes.c_int),
        ("group_tables", ctypes.c_void_p * 4),
        ("excluded_molecules", ctypes.c_int),
    )

    @property
    def exclusions(self) -> tuple[int, int, int]:
        return self.excluded_types, self.excluded_groups, self.excluded_molecules


def read_neighbor(lmp: Any) -> Neighbor:
    """A copy. The members follow those of a base class, so they are found by their known values."""
    start = ctypes.cast(lmp.lmp, ctypes.POINTER(ctypes.c_void_p))[6]  # as in lammps.h
    known = [lmp.extract_setting(name) for name in ("neigh_every", "neigh_delay", "neigh_ago")]
    for offset in range(0, 320, 8):
        found = Neighbor.from_buffer_copy(ctypes.string_at(start + offset, ctypes.sizeof(Neighbor)))
        flags = {found.check, found.once, found.has_bin_size}
        sound = flags <= {0, 1} and all(0 <= count < 10**6 for count in found.exclusions)
        if sound and found.page > 0 and [found.every, found.delay, found.ago] == known:
            return found
    raise RuntimeError(
        f"LAMMPS {lmp.version()} keeps its neighbour settings in a form that rbsog does not know: "
        "use the release of 22 July 2025"
    )
