"""The forces that RBSOG has replaced, which stay in the System and compute nothing.

A System frees a force that is removed, so a swap removes nothing. A NonbondedForce gets neither direct
space nor a mesh, and a custom force only empty interaction groups. A ConstantPotentialForce has no such
switch. It is emptied while each Context is built or, in a copy, gives its index to an empty force.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import openmm
from openmm import ConstantPotentialForce, CustomNonbondedForce, NonbondedForce, XmlSerializer

from rbsog.hosting import Array
from rbsog_openmm.translation.custom.reading import groups_of
from rbsog_openmm.translation.model import Origin, digest_of
from rbsog_openmm.translation.nonbonded import LATTICE_SUMS
from rbsog_openmm.translation.options import option, table, temporarily
from rbsog_openmm.translation.parts import ForceGroups
from rbsog_openmm.workarounds.finding import is_rbsog

MIRROR = "LennardJones (left by RBSOG)"
REPLACED = " (replaced by RBSOG)"
REMEDY = "Do that before replace_pme, or on the System that restore_pme returns, and then swap."
_CHEAPEST_CUTOFF = (
    0.3  # nm, for a neighbour list that nothing uses: a shorter one expires too often
)


class Replaced(NamedTuple):
    """Handles of a System's replaced forces."""

    nonbonded: NonbondedForce | None  # beside electrodes it has no charges, and there may be none
    customs: dict[int, CustomNonbondedForce]  # by their ordinals
    electrodes: openmm.Force | None = None  # a ConstantPotentialForce, or its `placeholder`
    mirror: NonbondedForce | None = None  # the Lennard-Jones terms, with `lennard_jones=False`

    def all(self) -> list[openmm.Force]:
        forces = self.nonbonded, *self.customs.values(), self.electrodes, self.mirror
        return [force for force in forces if force]

    def pair_forces(self) -> list[openmm.Force]:
        """The forces that can be silenced for good."""
        return [force for force in (self.nonbonded, *self.customs.values()) if force]

    def digest(self) -> str:
        """A digest of the forces, which changes with any edit of them."""
        return digest_of(XmlSerializer.serialize(force).encode() for force in self.all())

    def force_groups(self) -> ForceGroups:
        charged = self.electrodes or self.all()[0]
        near = charged.getForceGroup()
        far = -1 if self.electrodes else charged.getReciprocalSpaceForceGroup()
        customs = {n: force.getForceGroup() for n, force in self.customs.items()}
        lennard_jones = (self.nonbonded or charged).getForceGroup()
        return ForceGroups(near, near if far < 0 else far, lennard_jones, customs)

    def silence(self) -> None:
        """Make the pair forces compute nothing, and leave their parameters."""
        if self.nonbonded:
            self.nonbonded.setIncludeDirectSpace(False)
        for force in self.pair_forces():
            force.setNonbondedMethod(force.CutoffPeriodic)  # tools read that the box is periodic
        for force in self.customs.values():
            if not force.getNumInteractionGroups():
                force.addInteractionGroup([], [])
            for n in range(force.getNumInteractionGroups()):
                force.setInteractionGroupParameters(n, [], [])


def replaced_in(system: openmm.System, origin: Origin) -> Replaced:
    """Find the replaced forces again. It raises if that has become ambiguous."""
    forces = system.getForces()
    if not origin.in_place:  # a copy may be given more forces, after ours
        forces = list(itertools.takewhile(lambda force: not is_rbsog(force), forces))
    plain, custom = pair_force_indices(forces)
    mirrors = [force for force in forces if force.getName() == MIRROR]
    electrodes = [
        force
        for force in forces
        if isinstance(force, ConstantPotentialForce) or force.getName().endswith(REPLACED)
    ]
    found = [len(plain), len(custom)], len(mirrors), len(electrodes)
    if found != (origin.counts, bool(origin.mirror), origin.has_electrodes):
        raise openmm.OpenMMException(
            "nonbonded forces have been added to this System, or removed from it, since replace_pme. "
            f"A tool that rewrites them cannot know that they meant PME. {REMEDY}"
        )
    return Replaced(
        nonbonded=None if origin.ordinal is None else forces[plain[origin.ordinal]],
        customs={n: forces[custom[n]] for n in origin.groups},
        electrodes=electrodes[0] if electrodes else None,
        mirror=mirrors[0] if mirrors else None,
    )


def pair_force_indices(forces: list[openmm.Force]) -> tuple[list[int], list[int]]:
    """The indices of the NonbondedForces but for our mirror, and of the CustomNonbondedForces."""
    return (
        [
            n
            for n, f in enumerate(forces)
            if isinstance(f, NonbondedForce) and f.getName() != MIRROR
        ],
        [n for n, force in enumerate(forces) if isinstance(force, CustomNonbondedForce)],
    )


def placeholder(force: openmm.Force) -> openmm.CustomBondForce:
    """An empty force that holds another's index, name and force group."""
    empty = openmm.CustomBondForce("0")
    empty.setName(force.getName() + REPLACED)
    empty.setForceGroup(force.getForceGroup())
    return empty


def awake_nonbonded(force: NonbondedForce, origin: Origin) -> NonbondedForce:
    """A copy that computes what the inert force stands for."""
    woken = XmlSerializer.clone(force)
    if force.getNonbondedMethod() == force.CutoffPeriodic:
        woken.setNonbondedMethod(origin.method)
    elif force.getNonbondedMethod() not in LATTICE_SUMS:
        raise ValueError("its NonbondedForce has been given a method that is no lattice sum")
    woken.setIncludeDirectSpace(True)
    return woken


def awake_custom(force: CustomNonbondedForce, groups: list[list[Array]]) -> CustomNonbondedForce:
    """A copy that computes what the inert force stands for, with these interaction groups."""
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


@contextlib.contextmanager
def idle(system: openmm.System, replaced: Replaced | None) -> Iterator[None]:
    """While a Context is built: make the replaced forces cost it as little as they can.

    It is spared a neighbour list unless another force needs one. Those that could share a list must
    agree on whether there is a cutoff.
    """
    inert = replaced.pair_forces() if replaced else []
    forces = [force for force in system.getForces() if hasattr(force, "getNonbondedMethod")]
    with contextlib.ExitStack() as changed:
        options = {}
        if replaced and isinstance(replaced.electrodes, ConstantPotentialForce):
            changed.enter_context(_emptied(replaced.electrodes))
            options = {"CutoffDistance": _CHEAPEST_CUTOFF, "UseSwitchingFunction": False}
        elif np.count_nonzero([force.getNonbondedMethod() for force in forces]) == len(inert):
            options = {"NonbondedMethod": NonbondedForce.NoCutoff}
        for force in inert:
            changed.enter_context(temporarily(force, **options))
        yield


@contextlib.contextmanager
def _emptied(force: ConstantPotentialForce) -> Iterator[None]:
    """A block in which the force has no charges, no electrode particles and the smallest mesh."""
    particles, exceptions = table(force, "Particle", 1), table(force, "Exception", 3)
    pairs = exceptions[:, :2].astype(int).tolist()
    electrodes = [option(force, "ElectrodeParameters", n) for n in range(force.getNumElectrodes())]

    def write(present: bool) -> None:
        for n, (charge,) in enumerate(particles.tolist()):
            force.setParticleParameters(n, charge * present)
        for n, product in enumerate(exceptions[:, 2].tolist()):
            force.setExceptionParameters(n, *pairs[n], product * present)
        for n, (members, *rest) in enumerate(electrodes):
            force.setElectrodeParameters(n, set(members * present), *rest)

    cheap = {"CutoffDistance": _CHEAPEST_CUTOFF, "PMEParameters": [1.0, 6, 6, 6]}
    with temporarily(force, UseChargeConstraint=False, **cheap):
        try:
            write(present=False)
            yield
        finally:
            write(present=True)
