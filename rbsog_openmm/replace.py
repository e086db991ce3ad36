"""Swapping a System's PME for RBSOG."""

import dataclasses
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import openmm
from openmm import NonbondedForce

from rbsog.hosting import boolean, given_settings
from rbsog_openmm.copying import copy_system
from rbsog_openmm.custom.takeover import Takeover, take_over
from rbsog_openmm.force import force_of, is_rbsog
from rbsog_openmm.guard import guard_charges
from rbsog_openmm.model import DEFAULT_NOISE, engine_settings
from rbsog_openmm.nonbonded import LATTICE_SUMS, coulomb_only, discharge, read_force
from rbsog_openmm.parallel import serve
from rbsog_openmm.units import Measure

# The force error grows as cutoff^-3. Below this many angstroms, the default tolerance makes up for it.
_SHORT_CUTOFF = 8.0
_FROM_THE_SYSTEM = {"exclusions": "addException", "part": "setReciprocalSpaceForceGroup"}
_OTHER_ELECTROSTATICS = {
    "AmoebaMultipoleForce": "AMOEBA's multipoles and induced dipoles",
    "HippoNonbondedForce": "HIPPO's multipoles and induced dipoles",
    "ConstantPotentialForce": "electrodes whose charges are solved for",
}


def replace_pme(
    system: openmm.System,
    *,
    lennard_jones: bool = True,
    dispersion: bool = False,
    comm: Any = None,
    P: int | str = "auto",
    noise: Measure = DEFAULT_NOISE,
    tolerance: float | None = None,
    cutoff: Measure | None = None,
    coulomb_cutoff: Measure | None = None,
    batch_cutoff: Measure | str | None = None,
    seed: int | None = None,
    sampler: str = "stratified",
    boundary: str = "tinfoil",
    slab_axis: int = 2,
    precision: str = "auto",
    near_kernel: str = "polynomial",
    table: Mapping[str, Any] | None = None,
    far_sum: str = "auto",
    threads: int | None = None,
    **unknown: Any,
) -> openmm.System:
    """A copy of a PME, LJPME or Ewald System in which RBSOG does the work of the NonbondedForce,
    and of each CustomNonbondedForce that it can reproduce.

    >>> system = replace_pme(system)

    With ``lennard_jones=False`` OpenMM keeps all but Coulomb's term, which suits a GPU. With
    ``dispersion=True`` the r^-6 attraction is summed over the lattice, with NBFIX too, in place of
    any switch and long-range correction.

    Values are Quantities, or numbers in OpenMM's units. By default `cutoff` is the System's, and
    `tolerance` is 1e-4, or 1e-5 for a cutoff under 0.8 nm. docs/reference.md has the other keywords.
    """
    keywords = given_settings(locals())
    if comm is not None:
        serve(comm)
    index, lennard_jones = find_pme(system), boolean("lennard_jones", lennard_jones)
    for name in _FROM_THE_SYSTEM.keys() & keywords:
        raise TypeError(
            f"replace_pme takes {name} from the NonbondedForce: use its {_FROM_THE_SYSTEM[name]}"
        )
    if cutoff is None:
        keywords["cutoff"] = system.getForce(index).getCutoffDistance()
    if tolerance is None:
        del keywords["tolerance"]
    settings = engine_settings(keywords, ("lennard_jones", "dispersion", "comm"))
    if tolerance is None and settings["cutoff"] < _SHORT_CUTOFF:
        settings["tolerance"] /= 10
    swapped = copy_system(system)
    nonbonded = swapped.getForce(index)
    model = read_force(nonbonded, settings, parallel=comm is not None)
    if boolean("dispersion", dispersion):
        model = dataclasses.replace(model, dispersion=True)
    if model.dispersion and not lennard_jones:
        raise ValueError(
            "RBSOG sums dispersion on its own mesh, so with LJPME or dispersion=True it must have "
            "the Lennard-Jones term: drop lennard_jones=False"
        )
    groups, takeover = _groups(nonbonded), Takeover(model, [], [])
    if lennard_jones:
        takeover = take_over(swapped, model, nonbonded.getForceGroup(), bool(dispersion))
    model, others, replaced = takeover

    offsets = model.particle_offsets.values()
    has_pairs = model.particles[:, 2].any() or any(rows[:, 3].any() for rows in offsets)
    if has_pairs and not lennard_jones:
        discharge(nonbonded, model)
        guard_charges(swapped, index)
        model = coulomb_only(model)
    else:
        replaced.append(index)
    for gone in sorted(replaced, reverse=True):
        swapped.removeForce(gone)
    for other, group in others:
        swapped.addForce(force_of(other, group))
    for part, group in groups.items():
        own = dataclasses.replace(model, settings=settings | {"part": part})
        swapped.addForce(force_of(own, group))
    return swapped


def find_pme(system: openmm.System) -> int:
    """The index of the one NonbondedForce to replace, or the reason why there is none."""
    if not isinstance(system, openmm.System):
        raise TypeError(f"expected an openmm.System, not {type(system).__name__}")
    forces = system.getForces()
    for force in forces:
        kind = type(force).__name__
        if is_rbsog(force):
            raise ValueError(
                "this System already has an RBSOG force: swap the original System, or the one that "
                "restore_pme returns"
            )
        if kind in _OTHER_ELECTROSTATICS:
            raise ValueError(
                f"RBSOG handles fixed point charges, not {_OTHER_ELECTROSTATICS[kind]} ({kind}). "
                "Keep PME for this System."
            )
        if kind in ("CustomCVForce", "ATMForce") and _wraps_lattice_sum(force):
            raise ValueError(
                f"a PME or Ewald force inside the System's {kind} cannot be replaced. Keep PME for "
                "this System."
            )
    methods = {
        i: f.getNonbondedMethod() for i, f in enumerate(forces) if isinstance(f, NonbondedForce)
    }
    periodic = [i for i in methods if methods[i] in LATTICE_SUMS]
    if not periodic:
        found = "has a cutoff or non-periodic method" if methods else "is missing"
        raise ValueError(
            f"there is no PME or Ewald sum to replace: the NonbondedForce {found}. Create the "
            "System with nonbondedMethod=PME, or add an RBSOGForce by hand."
        )
    if len(periodic) > 1:
        raise ValueError(f"the System has {len(periodic)} PME or Ewald forces: merge them into one")
    return periodic[0]


def _wraps_lattice_sum(force: openmm.Force) -> bool:
    """Read from its XML, which shows forces at any depth. ATMForce hands them back untyped."""
    return any(
        node.get("type") == "NonbondedForce" and int(node.attrib["method"]) in LATTICE_SUMS
        for node in ElementTree.fromstring(openmm.XmlSerializer.serialize(force)).iter()
    )


def _groups(force: NonbondedForce) -> dict[str, int]:
    """The force group of each part. Direct and reciprocal space become the near and far field."""
    near, far = force.getForceGroup(), force.getReciprocalSpaceForceGroup()
    far = near if far < 0 else far
    if not force.getIncludeDirectSpace():
        raise ValueError(
            "this NonbondedForce leaves direct space to another force, which assumes Ewald's "
            "splitting. RBSOG splits differently: use setIncludeDirectSpace(True), or keep PME."
        )
    return {"both": near} if near == far else {"near": near, "far": far}
