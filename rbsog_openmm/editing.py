"""Changing parameters after the swap, saving the result, and going back to PME."""

import dataclasses
from typing import Any

import openmm
from openmm import ConstantPotentialForce, CustomNonbondedForce, NonbondedForce, unit

from rbsog.hosting import checks
from rbsog_openmm.access import Holder, one_force, system_of
from rbsog_openmm.edits.inert import REPLACED, awake_custom, awake_nonbonded, replaced_in
from rbsog_openmm.edits.standalone import restore_standalone, update_standalone
from rbsog_openmm.edits.updating import (
    apply,
    drop_kept_forces,
    follow_force,
    is_replaced,
    read_update,
)
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.electrodes import electrode_force, write_electrodes
from rbsog_openmm.translation.matching import checked_update
from rbsog_openmm.translation.model import ForceModel, Origin
from rbsog_openmm.translation.nonbonded import (
    LATTICE_SUMS,
    check_expressible,
    read_force,
    write_charges,
    write_parameters,
)
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, strip
from rbsog_openmm.workarounds.copying import copy_system
from rbsog_openmm.workarounds.finding import callbacks_of


def set_charges(holder: Holder, charges: Any, exception_charge_products: Any = None) -> None:
    """Change the charges, before any offsets, in every Context of the System.

    As in OpenMM, exceptions keep their charge products unless new ones are given, and the charges of
    electrodes are ignored. The replaced force shows the change. Pass the running Context if its
    integrator keeps forces from step to step, as a CustomIntegrator may.
    """
    model, system = one_force(holder)[0].model, system_of(holder)
    particles, exceptions = model.particles.copy(), model.exceptions.copy()
    charges = strip("charges", charges, unit.elementary_charge)
    particles[:, 0] = checks.finite_array("charges", charges, (len(particles),))
    if exception_charge_products is not None:
        products = strip("charge products", exception_charge_products, unit.elementary_charge**2)
        exceptions[:, 0] = checks.finite_array("charge products", products, (len(exceptions),))
    new = dataclasses.replace(model, particles=particles, exceptions=exceptions, terms="coulomb")
    replaced = model.origin and replaced_in(system, model.origin)
    # Reading the whole force would cost a running Context more than its step.
    shown = one_force(system)[0].model if isinstance(holder, openmm.Context) else None
    apply(holder, lambda part: part.with_parameters(new), everywhere=True)
    drop_kept_forces(holder)
    if replaced and not isinstance(
        force := replaced.electrodes or replaced.nonbonded, openmm.CustomBondForce
    ):
        write_charges(force, new, shown)


def update_parameters(
    context: openmm.Context, force: NonbondedForce | CustomNonbondedForce | ConstantPotentialForce
) -> None:
    """What ``force.updateParametersInContext(context)`` does with PME, for every Context of the System.

    `force` is any replaced force of the Context's System. It may also be the edited NonbondedForce or
    ConstantPotentialForce of the original System, or of the one from `restore_pme`.
    """
    kinds = NonbondedForce | CustomNonbondedForce | ConstantPotentialForce
    if not (isinstance(context, openmm.Context) and isinstance(force, kinds)):
        raise TypeError(
            "expected a Context and a NonbondedForce or ConstantPotentialForce, not "
            f"{type(context).__name__} and {type(force).__name__}"
        )
    model = one_force(context)[0].model
    if is_replaced(force, context):
        follow_force(force, context, everywhere=True)
    elif isinstance(force, CustomNonbondedForce):
        raise TypeError(
            "expected a NonbondedForce, or a CustomNonbondedForce of the Context's own System that "
            "was taken over"
        )
    elif not (
        isinstance(force, ConstantPotentialForce)
        or model.electrodes
        or force.getNonbondedMethod() in LATTICE_SUMS
    ):
        raise ValueError(
            "this is not a PME or Ewald force: edit and pass that of the original System, or of "
            "the one that restore_pme returns"
        )
    elif model.origin:
        _update_from_outside(context, force, model, model.origin)
    else:
        update_standalone(context, force, model)
    drop_kept_forces(context)


def updated_system(holder: Holder) -> openmm.System:
    """A copy of the swapped System with its present parameters, to save or to run.

    OpenMM records a Python force when it is built. So any other copy misses the updates that no
    replaced force shows: those of an RBSOGForce built by hand, and of a swapped copy's electrodes.
    """
    system, models = _models(holder)
    duplicate = copy_system(system, dict.fromkeys(models))
    for index, model in models.items():
        old = system.getForce(index)
        force = force_of(model, old.getForceGroup(), dict(old.getGlobalParameters()))
        force.setName(old.getName())
        duplicate.addForce(force)
    return duplicate


def restore_pme(holder: Holder) -> openmm.System:
    """A copy of the swapped System in which OpenMM's own forces work, with the present parameters.

    Every force is where it was. An RBSOGForce that was built by hand becomes a NonbondedForce at the
    end, with OpenMM's default error tolerance.
    """
    system, models = _models(holder)
    if any(model.custom_dispersion and model.customs for model in models.values()):
        raise ValueError(
            "this force sums the dispersion of a CustomNonbondedForce over the lattice, "
            "which OpenMM cannot express: go back to the original System"
        )
    check_expressible(model := one_force(holder)[0].model)
    if not (origin := model.origin):
        return restore_standalone(system, models)
    replaced, woken = replaced_in(system, origin), []
    if replaced.nonbonded:
        woken.append((replaced.nonbonded, pme := awake_nonbonded(replaced.nonbonded, origin)))
        if model.custom_dispersion:
            pme.setNonbondedMethod(pme.LJPME)
        if "cutoff" in origin.given and not replaced.mirror:
            pme.setCutoffDistance(model.settings["cutoff"] / ANGSTROMS_PER_NM)
    woken += [
        (force, awake_custom(force, origin.groups[n])) for n, force in replaced.customs.items()
    ]
    if isinstance(empty := replaced.electrodes, openmm.CustomBondForce):
        woken.append((empty, force := electrode_force(model)))
        force.setName(empty.getName().removesuffix(REPLACED))
        force.setForceGroup(empty.getForceGroup())
    woken += [(replaced.mirror, None)] if replaced.mirror else []
    index_of = {int(force.this): n for n, force in enumerate(system.getForces())}
    instead = {index_of[int(old.this)]: new for old, new in woken}
    return copy_system(system, instead | dict.fromkeys(models))


def _update_from_outside(
    context: openmm.Context, force: openmm.Force, model: ForceModel, origin: Origin
) -> None:
    """Write another System's force into the replaced one, and update from that."""
    replaced, new = replaced_in(context.getSystem(), origin), read_update(force, model)
    if new.electrodes:
        apply(context, lambda part: part.with_parameters(new), everywhere=True)
        if isinstance(replaced.electrodes, ConstantPotentialForce):
            write_charges(replaced.electrodes, new, None)
            write_electrodes(replaced.electrodes, new.electrodes)
    elif replaced.nonbonded:
        listed = read_force(replaced.nonbonded, model.settings, model.parallel)
        write_parameters(replaced.nonbonded, checked_update(new, listed))
        follow_force(replaced.nonbonded, context, everywhere=True)
    else:
        raise ValueError("no NonbondedForce was taken over: update the one in the Context's System")


def _models(holder: Holder) -> tuple[openmm.System, dict[int, ForceModel]]:
    """The present model of each RBSOG force, by its index."""
    one_force(holder)
    system = system_of(holder)
    return system, {n: each.evaluator(holder).model for n, each in callbacks_of(system).items()}
