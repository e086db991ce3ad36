"""What stands in a System for the forces that RBSOG has replaced.

A System frees a force that is removed, so a swap in place removes nothing. The forces stay with their
parameters, and compute nothing: the NonbondedForce has neither direct space nor a mesh, and a custom
force has only empty interaction groups. In a copy, an empty force holds the index.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import openmm
from openmm import CustomNonbondedForce, NonbondedForce, XmlSerializer

from rbsog.hosting import Array
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.custom.reading import defaults_of, groups_of
from rbsog_openmm.translation.model import Model, Origin, digest_of
from rbsog_openmm.translation.nonbonded import (
    LATTICE_SUMS,
    coulomb_only,
    pme_force,
    rows_of,
    without_charges,
)
from rbsog_openmm.translation.parts import parts_of

KEPT = "LennardJones (left by RBSOG)"
REPLACED = " (replaced by RBSOG)"
REMEDY = "Do that before replace_pme, or on the System that restore_pme returns, and then swap."


class Sources(NamedTuple):
    nonbonded: NonbondedForce
    customs: dict[int, CustomNonbondedForce]  # by their ordinals
    kept: NonbondedForce | None  # the Lennard-Jones terms, with `lennard_jones=False`

    def all(self) -> list[openmm.Force]:
        return [self.nonbonded, *self.customs.values(), *([self.kept] if self.kept else [])]

    def digest(self) -> str:
        return digest_of(XmlSerializer.serialize(force).encode() for force in self.all())

    def silence(self) -> None:
        self.nonbonded.setIncludeDirectSpace(False)
        for force in (self.nonbonded, *self.customs.values()):
            force.setNonbondedMethod(
                force.CutoffPeriodic
            )  # tools read from it that the box is periodic
        for force in self.customs.values():
            if not force.getNumInteractionGroups():
                force.addInteractionGroup([], [])
            for n in range(force.getNumInteractionGroups()):
                force.setInteractionGroupParameters(n, [], [])


@contextlib.contextmanager
def without_lists(system: openmm.System, sources: Sources | None) -> Iterator[None]:
    """While a Context is built: spare it a neighbour list, unless a force that works needs one.

    Forces that could share a list must agree on whether there is a cutoff.
    """
    inert = [sources.nonbonded, *sources.customs.values()] if sources else []
    methods = [
        f.getNonbondedMethod() for f in system.getForces() if hasattr(f, "getNonbondedMethod")
    ]
    spared = inert if np.count_nonzero(methods) == len(inert) else []
    for force in spared:
        force.setNonbondedMethod(force.NoCutoff)
    try:
        yield
    finally:
        for force in spared:
            force.setNonbondedMethod(force.CutoffPeriodic)


def placeholder(force: openmm.Force) -> openmm.CustomBondForce:
    """It declares the global parameters, where tools look for them."""
    empty = openmm.CustomBondForce("0")
    empty.setName(force.getName() + REPLACED)
    empty.setForceGroup(force.getForceGroup())
    for name, default in defaults_of(force).items():
        empty.addGlobalParameter(name, default)
    return empty


def keep_inert(
    system: openmm.System,
    model: Model,
    index: int,
    taken: dict[int, str],
    leaves_pairs: bool,
    in_place: bool,
    own_cutoff: bool,
) -> None:
    """Swap the NonbondedForce at `index`, and the custom forces whose XML is `taken`.

    All that can fail is done before the System is touched.
    """
    forces, (plain, custom) = system.getForces(), _indices(system)
    nonbonded, kept = forces[index], _kept_force(forces[index], model) if leaves_pairs else None
    sources = Sources(nonbonded, {custom.index(n): forces[n] for n in taken}, kept)
    copies = {n: XmlSerializer.clone(force) for n, force in sources.customs.items()}
    (silent := Sources(XmlSerializer.clone(nonbonded), copies, kept)).silence()
    origin = Origin(
        settings=model.settings,
        own_cutoff=own_cutoff,
        in_place=in_place,
        method=nonbonded.getNonbondedMethod(),
        counts=[len(plain), len(custom)],
        ordinal=plain.index(index),
        groups={n: groups_of(force) for n, force in sources.customs.items()},
        kept=kept and rows_digest(*rows_of(kept)),
        digest=silent.digest(),
    )
    model = dataclasses.replace(coulomb_only(model) if kept else model, origin=origin)
    customs = {custom.index(n): (xml, forces[n].getForceGroup()) for n, xml in taken.items()}
    ours = [force_of(*part) for part in parts_of(model, nonbonded, customs)]
    sources.silence()
    for force in [kept, *ours] if kept else ours:
        system.addForce(force)


def sources_of(system: openmm.System, origin: Origin) -> Sources:
    forces, (plain, custom) = system.getForces(), _indices(system)
    kept = [force for force in forces if force.getName() == KEPT]
    if [len(plain), len(custom)] != origin.counts or len(kept) != bool(origin.kept):
        raise openmm.OpenMMException(
            "nonbonded forces have been added to this System, or removed from it, since replace_pme. "
            f"A tool that rewrites them cannot know that they meant PME. {REMEDY}"
        )
    customs = {n: forces[custom[n]] for n in origin.groups}
    return Sources(forces[plain[origin.ordinal]], customs, kept[0] if kept else None)


def method_of(nonbonded: NonbondedForce, origin: Origin) -> int:
    """The lattice sum that the inert force stands for."""
    if (method := nonbonded.getNonbondedMethod()) in LATTICE_SUMS:
        return method
    if method != nonbonded.CutoffPeriodic:
        raise ValueError("its NonbondedForce has been given a method that is no lattice sum")
    return origin.method


def awake(force: CustomNonbondedForce, groups: list[list[Array]]) -> CustomNonbondedForce:
    """A copy that computes what the inert force stands for."""
    if [[len(s) for s in sets] for sets in groups_of(force)] != [[0, 0]] * max(1, len(groups)):
        raise ValueError(f"the interaction groups of {force.getName()} have been edited")
    if force.getNonbondedMethod() != force.CutoffPeriodic:
        raise ValueError(f"{force.getName()} has been given a method that is not periodic")
    empty = r"(?s)<InteractionGroups>.*</InteractionGroups>"  # no method removes a group
    woken = XmlSerializer.deserialize(
        re.sub(empty, "<InteractionGroups/>", XmlSerializer.serialize(force))
    )
    for sets in groups:
        woken.addInteractionGroup(*(members.tolist() for members in sets))
    return woken


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    """Raise an edit that cannot be followed as OpenMM would."""
    try:
        yield
    except ValueError as error:
        raise openmm.OpenMMException(
            f"RBSOG cannot follow an edit of this System: {str(error).rstrip('.')}. {REMEDY}"
        ) from error


def rows_digest(particles: Array, exceptions: Array) -> str:
    return digest_of(
        np.ascontiguousarray(rows[:, -3:], "<f8").tobytes() for rows in (particles, exceptions)
    )


def _kept_force(nonbonded: NonbondedForce, model: Model) -> NonbondedForce:
    kept = pme_force(without_charges(model))
    kept.setName(KEPT)
    kept.setNonbondedMethod(kept.CutoffPeriodic)
    copy_options(nonbonded, kept)
    return kept


def copy_options(source: NonbondedForce, target: NonbondedForce) -> None:
    for option in (
        "ForceGroup",
        "CutoffDistance",
        "SwitchingDistance",
        "UseSwitchingFunction",
        "UseDispersionCorrection",
        "ExceptionsUsePeriodicBoundaryConditions",
    ):
        getattr(target, f"set{option}")(getattr(source, f"get{option}")())
    set_defaults(target, defaults_of(source))


def set_defaults(force: openmm.Force, defaults: dict[str, float]) -> None:
    for n in range(force.getNumGlobalParameters()):
        if (name := force.getGlobalParameterName(n)) in defaults:
            force.setGlobalParameterDefaultValue(n, defaults[name])


def _indices(system: openmm.System) -> tuple[list[int], list[int]]:
    """Of the NonbondedForces but for the one that we add, and of the CustomNonbondedForces."""
    forces = list(enumerate(system.getForces()))
    plain = [n for n, f in forces if isinstance(f, NonbondedForce) and f.getName() != KEPT]
    return plain, [n for n, force in forces if isinstance(force, CustomNonbondedForce)]
