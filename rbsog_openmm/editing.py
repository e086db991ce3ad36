"""Changing parameters after the swap, saving the result, and going back to PME."""

from typing import Any

import openmm
from openmm import NonbondedForce, unit

from rbsog.hosting import Array, finite_array
from rbsog_openmm.access import Holder, all_callbacks, has_positions, one_force, system_of
from rbsog_openmm.callback import Callback
from rbsog_openmm.copying import copy_system
from rbsog_openmm.force import force_of, is_rbsog
from rbsog_openmm.guard import guard_charges
from rbsog_openmm.matching import checked_update, kept_lennard_jones, whole_model
from rbsog_openmm.model import Model
from rbsog_openmm.nonbonded import (
    LATTICE_SUMS,
    coulomb_only,
    pme_force,
    read_force,
    write_lennard_jones,
)
from rbsog_openmm.units import strip


def set_charges(holder: Holder, charges: Any, exception_charge_products: Any = None) -> None:
    """Change the charges, before any offsets, in every Context of the System.

    As in OpenMM, exceptions keep their charge products unless new ones are given. To save the
    result, see `updated_system`. Pass the running Context if its integrator keeps forces from step
    to step, as a CustomIntegrator may.
    """
    callbacks = one_force(holder, False)
    model = callbacks[0].model
    particles, exceptions = model.particles.copy(), model.exceptions.copy()
    charges = strip("charges", charges, unit.elementary_charge)
    particles[:, 0] = finite_array("charges", charges, (len(particles),))
    if exception_charge_products is not None:
        products = strip("charge products", exception_charge_products, unit.elementary_charge**2)
        exceptions[:, 0] = finite_array("charge products", products, (len(exceptions),))
    _update(holder, callbacks, particles, exceptions)


def update_parameters(context: openmm.Context, force: NonbondedForce) -> None:
    """What ``force.updateParametersInContext(context)`` does with PME.

    `force` is the edited PME force of the original System, or of the one from `restore_pme`. Its
    charges, Lennard-Jones parameters and exceptions reach every Context of the swapped System.
    """
    if not (isinstance(context, openmm.Context) and isinstance(force, NonbondedForce)):
        raise TypeError(
            "expected a Context and a NonbondedForce, not "
            f"{type(context).__name__} and {type(force).__name__}"
        )
    if force.getNonbondedMethod() not in LATTICE_SUMS:
        raise ValueError(
            "this is not a PME or Ewald force: edit and pass that of the original System, or of "
            "the one that restore_pme returns"
        )
    callbacks, system = one_force(context, False), context.getSystem()
    old, index = whole_model(system, callbacks[0].model)
    new = checked_update(read_force(force, old.settings, old.parallel), old)
    own = new if index is None else coulomb_only(new)
    _update(context, callbacks, own.particles, own.exceptions)
    if index is not None:
        kept = system.getForce(index)
        write_lennard_jones(kept, new)
        try:
            kept.updateParametersInContext(context)
        except openmm.OpenMMException:  # without its charges, a 1-4 pair passed for an exclusion
            context.reinitialize(preserveState=True)


def updated_system(holder: Holder) -> openmm.System:
    """A copy of the swapped System with its present parameters, to save or to run.

    OpenMM records a Python force when it is built, so any other copy has those of the swap.
    """
    system, parts = _parts(holder)
    duplicate = copy_system(system, without=tuple(parts))
    for index, model in parts.items():
        force = force_of(model, system.getForce(index).getForceGroup())
        force.setName(system.getForce(index).getName())
        duplicate.addForce(force)
    if (kept := kept_lennard_jones(duplicate, one_force(holder, False)[0].model)) is not None:
        guard_charges(duplicate, kept)
    return duplicate


def restore_pme(holder: Holder) -> openmm.System:
    """A copy of the swapped System with a PME NonbondedForce that has the present parameters.

    It is the last force, and has OpenMM's default error tolerance. The CustomNonbondedForces that
    were taken over come just before it.
    """
    system, parts = _parts(holder)
    charged = {n: model for n, model in parts.items() if not model.pairs_only}
    groups = {m.settings["part"]: system.getForce(n).getForceGroup() for n, m in charged.items()}
    if len(groups) == 1 and "both" not in groups:
        raise ValueError("this force is only the near or the far field, which PME cannot express")
    model, kept = whole_model(system, next(iter(charged.values())))
    force = pme_force(model)
    force.setForceGroup(groups.get("both", groups.get("near")))
    force.setReciprocalSpaceForceGroup(groups.get("far", -1))
    restored = copy_system(system, without=(*parts, *([] if kept is None else [kept])))
    for index, part in parts.items():
        if part.pairs and part.settings["part"] != "far":
            if part.pairs.dispersion:
                raise ValueError(
                    "this force sums the dispersion of a CustomNonbondedForce over the lattice, "
                    "which OpenMM cannot express: go back to the original System"
                )
            for xml in part.pairs.sources:
                custom = openmm.XmlSerializer.deserialize(xml)
                custom.setForceGroup(system.getForce(index).getForceGroup())
                restored.addForce(custom)
    restored.addForce(force)
    return restored


def _update(holder: Holder, callbacks: list[Callback], particles: Array, exceptions: Array) -> None:
    for callback in callbacks:
        callback.update(particles=particles, exceptions=exceptions)
    if has_positions(holder):  # so that the integrator drops the forces it has kept
        holder.setPositions(holder.getState(positions=True).getPositions(asNumpy=True))


def _parts(holder: Holder) -> tuple[openmm.System, dict[int, Model]]:
    """The present model of each RBSOG force, by its index. OpenMM calls them in that order."""
    one_force(holder, False)
    callbacks, system = all_callbacks(holder, True), system_of(holder)
    indices = [n for n, force in enumerate(system.getForces()) if is_rbsog(force)]
    return system, {n: callback.model for n, callback in zip(indices, callbacks, strict=True)}
