"""Swapping a System's PME for RBSOG."""

import dataclasses
from typing import Any, Unpack
from xml.etree import ElementTree

import openmm
from openmm import NonbondedForce

from rbsog.hosting import MethodKeywords, boolean, shared_keywords
from rbsog_openmm.edits.inert import keep_inert, placeholder
from rbsog_openmm.force import force_of
from rbsog_openmm.parallel import serve
from rbsog_openmm.translation.custom.takeover import take_over
from rbsog_openmm.translation.model import DEFAULT_NOISE, engine_settings
from rbsog_openmm.translation.nonbonded import LATTICE_SUMS, read_force
from rbsog_openmm.translation.parts import parts_of
from rbsog_openmm.translation.units import Measure
from rbsog_openmm.workarounds.copying import copy_system
from rbsog_openmm.workarounds.finding import is_rbsog
from rbsog_openmm.workarounds.watching import watch

# The force error grows as cutoff^-3. Below this many angstroms, the default tolerance makes up for it.
_SHORT_CUTOFF = 8.0
_FROM_THE_SYSTEM = {"exclusions": "addException", "part": "setReciprocalSpaceForceGroup"}
_OTHER_ELECTROSTATICS = {
    "AmoebaMultipoleForce": "AMOEBA's multipoles and induced dipoles",
    "HippoNonbondedForce": "HIPPO's multipoles and induced dipoles",
    "ConstantPotentialForce": "electrodes whose charges are solved for",
}


@shared_keywords(without=["part"], noise=DEFAULT_NOISE)
def replace_pme(
    system: openmm.System,
    *,
    in_place: bool = False,
    lennard_jones: bool = True,
    dispersion: bool = False,
    comm: Any = None,
    P: int | str = "auto",
    tolerance: float | None = None,
    cutoff: Measure | None = None,
    boundary: str = "tinfoil",
    **keywords: Unpack[MethodKeywords[Measure]],
) -> openmm.System:
    """Have RBSOG do the work of a PME, LJPME or Ewald System's NonbondedForce, and of each
    CustomNonbondedForce that it can reproduce.

    >>> replace_pme(system, in_place=True)

    In place, every force keeps its index and its handle. Those that are replaced stay, inert, and
    can be read and edited as before. Otherwise the result is a copy, which no edit of the original
    reaches.

    With ``lennard_jones=False`` OpenMM keeps all but Coulomb's term, which suits a GPU. With
    ``dispersion=True`` the r^-6 attraction is summed over the lattice, with NBFIX too, in place of
    any switch and long-range correction.

    Values are Quantities, or numbers in OpenMM's units. By default `cutoff` is the System's, and
    `tolerance` is 1e-4, or 1e-5 for a cutoff under 0.8 nm. docs/reference.md has the other keywords.
    """
    if comm is not None:
        serve(comm)
    index = find_pme(system)
    nonbonded = system.getForce(index)
    in_place, dispersion = boolean("in_place", in_place), boolean("dispersion", dispersion)
    for name in _FROM_THE_SYSTEM.keys() & keywords:
        raise TypeError(
            f"replace_pme takes {name} from the NonbondedForce: use its {_FROM_THE_SYSTEM[name]}"
        )
    given: dict[str, Any] = {**keywords, "P": P, "boundary": boundary}
    given["cutoff"] = nonbonded.getCutoffDistance() if cutoff is None else cutoff
    given |= {} if tolerance is None else {"tolerance": tolerance}
    own = "in_place", "lennard_jones", "dispersion", "comm"
    settings = engine_settings(given, own, comm is not None)
    if tolerance is None and settings["cutoff"] < _SHORT_CUTOFF:
        settings["tolerance"] /= 10

    model = read_force(nonbonded, settings, comm is not None)
    model = dataclasses.replace(
        model, dispersion=model.dispersion or dispersion, custom_dispersion=dispersion
    )
    taken: dict[int, str] = {}
    if boolean("lennard_jones", lennard_jones):
        taken, notes = take_over(system, settings["tolerance"], dispersion)
        model = dataclasses.replace(model, notes=notes)
    elif model.dispersion:
        raise ValueError(
            "RBSOG sums dispersion on its own mesh, so with LJPME or dispersion=True it must have "
            "the Lennard-Jones term: drop lennard_jones=False"
        )
    epsilons = [model.particles[:, 2], *(rows[:, 3] for rows in model.particle_offsets.values())]
    leaves_pairs = not lennard_jones and any(each.any() for each in epsilons)

    if in_place or leaves_pairs:
        swapped = system if in_place else copy_system(system)
        keep_inert(swapped, model, index, taken, leaves_pairs, in_place, cutoff is not None)
    else:
        customs = {n: (xml, system.getForce(n).getForceGroup()) for n, xml in taken.items()}
        forces = [force_of(*part) for part in parts_of(model, nonbonded, customs)]
        swapped = copy_system(system, {n: placeholder(system.getForce(n)) for n in (index, *taken)})
        for force in forces:
            swapped.addForce(force)
    if not in_place:
        swapped._original = system  # it owns the forces to which the script may still hold handles
    if in_place or leaves_pairs or model.tail_follows_defaults:
        watch()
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
    if not forces[periodic[0]].getIncludeDirectSpace():
        raise ValueError(
            "this NonbondedForce leaves direct space to another force, which assumes Ewald's "
            "splitting. RBSOG splits differently: use setIncludeDirectSpace(True), or keep PME."
        )
    return periodic[0]


def _wraps_lattice_sum(force: openmm.Force) -> bool:
    """Read from its XML, which shows forces at any depth. ATMForce hands them back untyped."""
    return any(
        node.get("type") == "NonbondedForce" and int(node.attrib["method"]) in LATTICE_SUMS
        for node in ElementTree.fromstring(openmm.XmlSerializer.serialize(force)).iter()
    )
