"""Which scripts rbsog can run. A style that is not listed here is refused, never guessed at."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from rbsog_lammps.pair_style import LAYOUTS, plain
from rbsog_lammps.state import Info, Neighbor

FIX = "rbsog"
ELECTRONVOLTS = {"real": 4184 / 96485.33212331001, "metal": 1.0}  # in each unit of energy
KSPACE_STYLES = ("pppm", "pppm/cg", "pppm/stagger", "ewald")
# Their Coulomb term is the usual one, so LAMMPS can keep the rest.
OTHER_PAIR_STYLES = (
    "nm/cut/coul/long",
    "lj/expand/coul/long",
    "lj/spica/coul/long",
    "lj/sdk/coul/long",
)
# They evaluate forces in ways of their own.
OTHER_RUNS = [
    "dynamical_matrix",
    "third_order",
    "hyper",
    "neb",
    "neb/spin",
    "prd",
    "tad",
    "temper",
    "temper/grem",
    "temper/npt",
]

# These neither evaluate pairs nor change atoms, bonds or charges.
_FIXES = [
    "nve",
    "nve/limit",
    "nve/noforce",
    "nve/sphere",
    "nvt",
    "nvt/sphere",
    "nvt/sllod",
    "npt",
    "npt/sphere",
    "nph",
    "nph/sphere",
    "nvk",
    "nphug",
    "msst",
    "langevin",
    "gjf",
    "gld",
    "gle",
    "ffl",
    "brownian",
    "temp/berendsen",
    "temp/csld",
    "temp/csvr",
    "temp/rescale",
    "press/berendsen",
    "press/langevin",
    "box/relax",
    "deform",
    "deform/pressure",
    "shake",
    "rattle",
    "rigid",
    "rigid/n*",
    "rigid/small",
    "move",
    "momentum",
    "momentum/chunk",
    "recenter",
    "addforce",
    "addtorque",
    "aveforce",
    "setforce",
    "lineforce",
    "planeforce",
    "drag",
    "efield",
    "efield/lepton",
    "gravity",
    "indent",
    "viscous",
    "spring",
    "spring/*",
    "restrain",
    "smd",
    "tmd",
    "colvars",
    "plumed",
    "cmap",
    "wall/lj*",
    "wall/harmonic",
    "wall/morse",
    "wall/lepton",
    "wall/table",
    "wall/reflect",
    "wall/region",
    "oneway",
    "heat",
    "ehex",
    "thermal/conductivity",
    "viscosity",
    "accelerate/cos",
    "flow/gauss",
    "ave/*",
    "print",
    "vector",
    "halt",
    "store/force",
    "store/state",
    "property/atom",
    "balance",
    "dt/reset",
    "external",
    "controller",
    "OMP",
    "INTEL",
    "GPU",
    "STORE/*",
    "GROUP",
    "DUMMY",
]
_COMPUTES = [
    "temp",
    "temp/*",
    "pressure",
    "pe",
    "pe/atom",
    "stress/atom",
    "heat/flux",
    "ke",
    "ke/atom",
    "ke/rigid",
    "erotate/*",
    "com",
    "momentum",
    "msd",
    "msd/nongauss",
    "vacf",
    "gyration",
    "gyration/shape",
    "dipole",
    "displace/atom",
    "*/chunk",
    "chunk/*",
    "reduce",
    "reduce/region",
    "slice",
    "global/atom",
    "property/atom",
    "bond",
    "angle",
    "dihedral",
    "improper",
    "bond/local",
    "angle/local",
    "dihedral/local",
    "improper/local",
    "rigid/local",
    "count/type",
    "viscosity/cos",
    "fragment/atom",
    "xrd",
    "saed",
]
# These need LAMMPS's neighbour list or its ghost atoms, but no pair's energy.
_NEIGHBOUR_COMPUTES = [
    "rdf",
    "adf",
    "coord/atom",
    "cluster/atom",
    "aggregate/atom",
    "centro/atom",
    "cna/atom",
    "cnp/atom",
    "ackland/atom",
    "basal/atom",
    "entropy/atom",
    "hexorder/atom",
    "orientorder/atom",
    "ave/sphere/atom",
    "composition/atom",
    "property/local",
    "voronoi/atom",
    "efield/wolf/atom",
    "ptm/atom",
    "sna/atom",
]
# Our forces must be in place before any other fix looks at forces or pressure. These never do.
_MAY_COME_FIRST = [
    "nve",
    "nve/limit",
    "nvt",
    "temp/*",
    "momentum",
    "recenter",
    "property/atom",
    "cmap",
    "OMP",
    "INTEL",
    "GPU",
    "STORE/*",
    "GROUP",
    "DUMMY",
]
ENERGY_COMPUTES = ("pe", "pe/atom", "pressure", "stress/atom")


def refusal(what: str, remedy: str = "remove it") -> ValueError:
    return ValueError(
        f"rbsog does not support {what}: {remedy}, or run this script in plain LAMMPS"
    )


def check_system(lmp: Any, info: Info, neighbor: Neighbor) -> None:
    pair, kspace, units = map(lmp.extract_global, ("pair_style", "kspace_style", "units"))
    if plain(pair) not in (*LAYOUTS, *OTHER_PAIR_STYLES):
        raise refusal(f"pair_style {pair}", f"use one of {', '.join(LAYOUTS)}")
    if plain(kspace) not in KSPACE_STYLES:
        raise refusal(f"kspace_style {kspace}", "use pppm or ewald")
    if units not in ELECTRONVOLTS:
        raise refusal(f"units {units}", "use real or metal")
    if lmp.extract_global("respa_levels"):
        raise refusal("run_style respa", "use verlet")
    if lmp.extract_setting("kokkos_active") == 1:
        raise refusal("KOKKOS, whose atoms may be on a device", "drop -kokkos on")
    if lmp.extract_setting("dimension") != 3:
        raise refusal("dimension 2", "use a slab in three dimensions")
    if lmp.extract_global("periodicity")[:2] != [1, 1]:
        raise refusal("a box that is open along x or y", "use boundary p p p, or p p f for a slab")
    if any(neighbor.exclusions) or neighbor.include:
        raise refusal(f"neigh_modify {'include' if neighbor.include else 'exclude'}")
    if info.molecule_templates:
        raise refusal("atom_style template", "use full")
    if _among(info.bond_style, ["quartic", "bpm/*", "special"]):
        raise refusal(f"bond_style {info.bond_style}, which changes the pair terms")
    for name, style in info.fixes.items():
        if not _among(style, _FIXES):
            reason = "which may change atoms, bonds or charges, or evaluate pairs itself"
            raise refusal(f"fix {style} (ID {name}), {reason}")
    for name, style in info.computes.items():
        if not _among(style, _COMPUTES + _NEIGHBOUR_COMPUTES):
            raise refusal(f"compute {style} (ID {name}), which may need LAMMPS's own pair terms")


def check_terms(info: Info, arguments: Mapping[str, list[str]]) -> None:
    """Our energy and virial are a fix's, so a compute must take pair, kspace and fix together."""
    for name, style in info.computes.items():
        terms = set(arguments.get(name, ())) & {"pair", "kspace", "fix"}
        if style in ENERGY_COMPUTES and 0 < len(terms) < 3:
            what = f"compute {style} (ID {name}) of only {' and '.join(sorted(terms))}"
            raise refusal(what, "list all of pair, kspace and fix")


def check_adoptable(info: Info) -> None:
    """What a `lammps` object has been given before we saw its commands."""
    late = [f"fix {s} (ID {n})" for n, s in force_readers(info).items()]
    late += [
        f"compute {style} (ID {name})"
        for name, style in info.computes.items()
        if style in ENERGY_COMPUTES and name not in ("thermo_pe", "thermo_press")
    ]
    if late:
        raise ValueError(
            f"{late[0]} could miss rbsog's forces: call replace_pppm before defining it"
        )


def force_readers(info: Info) -> dict[str, str]:
    """The fixes that must come after ours."""
    return {n: s for n, s in info.fixes.items() if n != FIX and not _among(s, _MAY_COME_FIRST)}


def neighbour_user(info: Info) -> str | None:
    """A compute that needs LAMMPS's neighbour list."""
    return next((s for s in info.computes.values() if _among(s, _NEIGHBOUR_COMPUTES)), None)


def _among(style: str, patterns: list[str]) -> bool:
    return any(fnmatchcase(plain(style), pattern) for pattern in patterns)
