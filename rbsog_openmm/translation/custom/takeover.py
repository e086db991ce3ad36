"""Which of a System's CustomNonbondedForces RBSOG can take over."""

import collections

import openmm
from openmm import CustomNonbondedForce

from rbsog_openmm.translation.custom.checking import check_against_openmm
from rbsog_openmm.translation.custom.reading import Custom, custom_from, table_groups_of


def take_over(
    system: openmm.System, tolerance: float, lattice: bool
) -> tuple[dict[int, str], list[str]]:
    """The XML of each force that is taken, by its index, and a note on every one.

    With `lattice`, all must be taken, as 12-6 terms.
    """
    forces, taken, left = system.getForces(), {}, {}
    by_group: dict[int, dict[int, Custom]] = collections.defaultdict(dict)
    for index, force in enumerate(forces):
        if isinstance(force, CustomNonbondedForce):
            try:
                taken[index] = checked_xml(force, system.getNumParticles(), lattice)
                by_group[force.getForceGroup()][index] = custom_from(taken[index])
            except (ValueError, openmm.OpenMMException) as error:
                left[index] = str(error)
    for customs in by_group.values():
        untabulated = table_groups_of(list(customs.values()), tolerance, lattice)[1]
        for index, custom in customs.items():
            if custom.term in untabulated:  # OpenMM sums all pairs faster than we would without
                left[index] = untabulated[custom.term]
                del taken[index]

    def name(index: int) -> str:
        return f"force {index} ({forces[index].getName()})"

    notes = [f"{name(n)} stays with OpenMM: {reason}" for n, reason in sorted(left.items())]
    if lattice and notes:
        raise ValueError(f"dispersion=True needs every pair term, but {notes[0]}. Drop dispersion.")
    return taken, notes + [f"{name(index)} is taken over" for index in taken]


def checked_xml(force: CustomNonbondedForce, particles: int, lattice: bool) -> str:
    """The force's XML, if we can reproduce it. Otherwise a ValueError gives the reason."""
    if force.getNonbondedMethod() != force.CutoffPeriodic:
        raise ValueError("it is not periodic")
    if force.getNumParticles() != particles:
        raise ValueError("it has not one row for each particle")
    xml = openmm.XmlSerializer.serialize(force)
    term = custom_from(xml).term
    if lattice and (term.grouped or term.parameters):
        raise ValueError("it has interaction groups or global parameters")
    check_against_openmm(force, term)
    return xml
