"""Swapping a System's PME for RBSOG."""

import dataclasses
from typing import Any, Unpack

import openmm

from rbsog.hosting import MethodKeywords, checks, shared_keywords
from rbsog_openmm.edits.inert import placeholder
from rbsog_openmm.edits.swapping import swap
from rbsog_openmm.parallel import serve
from rbsog_openmm.translation.custom.takeover import take_over
from rbsog_openmm.translation.model import DEFAULT_NOISE, engine_settings
from rbsog_openmm.translation.system import (
    find_coulomb,
    find_lennard_jones,
    notes_on_wrapped,
    read_forces,
    settings_for,
)
from rbsog_openmm.translation.units import Measure
from rbsog_openmm.workarounds.copying import copy_system
from rbsog_openmm.workarounds.finding import is_rbsog
from rbsog_openmm.workarounds.watching import watch

_FROM_THE_SYSTEM = {"exclusions": "addException", "part": "setReciprocalSpaceForceGroup"}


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
    """Have RBSOG do the work of a System's PME, LJPME or Ewald NonbondedForce, or of its
    ConstantPotentialForce, and of each Lennard-Jones or custom pair force that it can reproduce.

    >>> replace_pme(system, in_place=True)

    Every force keeps its index. Those that are replaced stay, inert, and can be read and edited as
    before. Unless `in_place`, a copy is swapped and returned, which no edit of the original reaches.

    With ``lennard_jones=False`` OpenMM keeps all but Coulomb's term, which suits a GPU. With
    ``dispersion=True`` the r^-6 attraction is summed over the lattice, with NBFIX too, in place of
    any switch and long-range correction.

    Values are Quantities, or numbers in OpenMM's units. By default `cutoff` is the System's, and
    `tolerance` is 1e-4, or a tenth of an ewaldErrorTolerance that is finer than OpenMM's default. It
    is ten times finer for a cutoff under 0.8 nm. docs/reference.md has the other keywords.
    """
    if comm is not None:
        serve(comm)
    check_swappable(system)
    in_place = checks.boolean("in_place", in_place)
    dispersion = checks.boolean("dispersion", dispersion)
    lennard_jones = checks.boolean("lennard_jones", lennard_jones)
    for name in _FROM_THE_SYSTEM.keys() & keywords:
        raise TypeError(
            f"replace_pme takes {name} from the NonbondedForce: use its {_FROM_THE_SYSTEM[name]}"
        )
    indices, notes = _choose_forces(system, lennard_jones)
    nonbonded, electrodes = (None if n is None else system.getForce(n) for n in indices)

    given = {n: x for n, x in (("cutoff", cutoff), ("tolerance", tolerance)) if x is not None}
    paired: Any = nonbonded or electrodes
    own = "in_place", "lennard_jones", "dispersion", "comm"
    chosen = {
        **keywords,
        "P": P,
        "boundary": boundary,
        "cutoff": paired.getCutoffDistance(),
        **given,
    }
    settings = engine_settings(chosen, own)
    settings = settings_for(system, nonbonded, electrodes, settings, given)
    model = read_forces(system, nonbonded, electrodes, settings, comm is not None, dispersion)
    if model.dispersion and not lennard_jones:
        raise ValueError(
            "RBSOG sums dispersion on its own mesh, so with LJPME or dispersion=True it must have "
            "the Lennard-Jones term: drop lennard_jones=False"
        )
    customs, more = (
        take_over(system, settings["tolerance"], dispersion) if lennard_jones else ({}, [])
    )
    model = dataclasses.replace(model, notes=[*notes, *more, *notes_on_wrapped(system)])

    swapped = system
    if not in_place:
        swapped = copy_system(system, {indices[1]: placeholder(electrodes)} if electrodes else {})
        swapped._original = system  # it owns the forces to which the script may still hold handles
    epsilons = [model.particles[:, 2], *(rows[:, 3] for rows in model.particle_offsets.values())]
    mirrored = not lennard_jones and any(each.any() for each in epsilons)
    swap(swapped, model, *indices, customs, mirrored, in_place=in_place, given=sorted(given))
    watch()
    return swapped


def check_swappable(system: openmm.System) -> None:
    """Raise unless it is a System that has not been swapped."""
    if not isinstance(system, openmm.System):
        raise TypeError(f"expected an openmm.System, not {type(system).__name__}")
    if any(map(is_rbsog, system.getForces())):
        raise ValueError(
            "this System already has an RBSOG force: swap the original System, or the one that "
            "restore_pme returns"
        )


def _choose_forces(system: openmm.System, lennard_jones: bool) -> tuple[tuple[Any, Any], list[str]]:
    """The indices of the NonbondedForce and of the ConstantPotentialForce, or None; and notes."""
    index = find_coulomb(system)
    if isinstance(system.getForce(index), openmm.NonbondedForce):
        return (index, None), []
    nonbonded, notes = find_lennard_jones(system, index) if lennard_jones else (None, [])
    return (nonbonded, index), notes
