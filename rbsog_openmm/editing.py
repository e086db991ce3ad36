"""Changing parameters after the swap, saving the result, and going back to PME."""

from typing import Any

import openmm
from openmm import CustomNonbondedForce, NonbondedForce, XmlSerializer, unit

from rbsog.hosting import Array, finite_array
from rbsog_openmm.access import Holder, has_positions, one_force, system_of
from rbsog_openmm.edits.following import follow_force, is_inert, update_kept
from rbsog_openmm.edits.inert import REPLACED, awake, method_of, set_defaults, sources_of
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.custom.reading import defaults_of
from rbsog_openmm.translation.matching import checked_update, whole_model
from rbsog_openmm.translation.model import Model, Origin
from rbsog_openmm.translation.nonbonded import (
    LATTICE_SUMS,
    check_expressible,
    coulomb_only,
    pme_force,
    read_force,
    rows_of,
    without_charges,
    write_rows,
)
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, strip
from rbsog_openmm.workarounds.copying import copy_system
from rbsog_openmm.workarounds.finding import callbacks_of


def set_charges(holder: Holder, charges: Any, exception_charge_products: Any = None) -> None:
    """Change the charges, before any offsets, in every Context of the System.

    As in OpenMM, exceptions keep their charge products unless new ones are given. To save a copy's
    new charges, see `updated_system`. Pass the running Context if its integrator keeps forces from
    step to step, as a CustomIntegrator may.
    """
    model = one_force(holder)[0].model
    particles, exceptions = model.particles.copy(), model.exceptions.copy()
    charges = strip("charges", charges, unit.elementary_charge)
    particles[:, 0] = finite_array("charges", charges, (len(particles),))
    if exception_charge_products is not None:
        products = strip("charge products", exception_charge_products, unit.elementary_charge**2)
        exceptions[:, 0] = finite_array("charge products", products, (len(exceptions),))
    inert = model.origin and sources_of(system_of(holder), model.origin).nonbonded
    _update(holder, particles, exceptions)
    if inert:
        shown, listed = rows_of(inert)
        shown[:, 0], listed[:, 2] = particles[:, 0], exceptions[:, 0]
        write_rows(inert, shown, listed[:, 2:])


def update_parameters(
    context: openmm.Context, force: NonbondedForce | CustomNonbondedForce
) -> None:
    """What ``force.updateParametersInContext(context)`` does with PME, for every Context of the System.

    `force` is the edited PME force of the original System, or of the one from `restore_pme`. After a
    swap in place it may also be any force that was replaced.
    """
    if not (
        isinstance(context, openmm.Context)
        and isinstance(force, NonbondedForce | CustomNonbondedForce)
    ):
        raise TypeError(
            "expected a Context and a NonbondedForce, not "
            f"{type(context).__name__} and {type(force).__name__}"
        )
    model, system = one_force(context)[0].model, context.getSystem()
    if is_inert(force, context):
        follow_force(force, context, everywhere=True)
        _drop_kept_forces(context)
    elif isinstance(force, CustomNonbondedForce):
        raise TypeError(
            "expected a NonbondedForce, or a CustomNonbondedForce that was taken over by "
            "replace_pme(system, in_place=True)"
        )
    elif force.getNonbondedMethod() not in LATTICE_SUMS:
        raise ValueError(
            "this is not a PME or Ewald force: edit and pass that of the original System, or of "
            "the one that restore_pme returns"
        )
    elif model.origin:
        inert = sources_of(system, model.origin).nonbonded
        new = checked_update(
            *(read_force(f, model.settings, model.parallel) for f in (force, inert))
        )
        write_rows(inert, new.particles, new.exceptions)
        update_parameters(context, inert)
    else:
        old, index = whole_model(system, model)
        new = checked_update(read_force(force, old.settings, old.parallel), old)
        own = new if index is None else coulomb_only(new)
        _update(context, own.particles, own.exceptions)
        if index is not None:
            bare = without_charges(new)
            write_rows(system.getForce(index), bare.particles, bare.exceptions)
            update_kept(system.getForce(index), context)


def updated_system(holder: Holder) -> openmm.System:
    """A copy of the swapped System with its present parameters, to save or to run.

    OpenMM records a Python force when it is built, so any other copy of a swapped copy has the
    parameters of the swap.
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
    """A copy of the swapped System with a PME NonbondedForce that has the present parameters.

    After a swap in place, every force is where it was. Otherwise the NonbondedForce is the last, with
    OpenMM's default error tolerance, and the CustomNonbondedForces come just before it.
    """
    system, models = _models(holder)
    if any(model.custom_dispersion and model.customs for model in models.values()):
        raise ValueError(
            "this force sums the dispersion of a CustomNonbondedForce over the lattice, "
            "which OpenMM cannot express: go back to the original System"
        )
    charged = {n: model for n, model in models.items() if not model.pairs_only}
    groups = {m.settings["part"]: system.getForce(n).getForceGroup() for n, m in charged.items()}
    if len(groups) == 1 and "both" not in groups:
        raise ValueError("this force is only the near or the far field, which PME cannot express")
    model = next(iter(charged.values()))
    check_expressible(model)
    if model.origin:
        return _woken(system, model, model.origin, dict.fromkeys(models))

    model, kept = whole_model(system, model)
    forces = []
    for index, part in models.items():
        for xml in part.customs.values():
            forces.append(XmlSerializer.deserialize(xml))
            forces[-1].setForceGroup(system.getForce(index).getForceGroup())
    forces.append(force := pme_force(model))
    force.setForceGroup(groups.get("both", groups.get("near")))
    force.setReciprocalSpaceForceGroup(groups.get("far", -1))
    empty = {n: f for n, f in enumerate(system.getForces()) if f.getName().endswith(REPLACED)}
    restored = copy_system(
        system, dict.fromkeys([*models, *empty, *([] if kept is None else [kept])])
    )
    for force in forces:
        for each in empty.values():
            set_defaults(force, defaults_of(each))
        restored.addForce(force)
    return restored


def _woken(
    system: openmm.System, model: Model, origin: Origin, instead: dict[int, Any]
) -> openmm.System:
    sources = sources_of(system, origin)
    index_of = {int(force.this): n for n, force in enumerate(system.getForces())}
    pme = XmlSerializer.clone(sources.nonbonded)
    pme.setNonbondedMethod(pme.LJPME if model.dispersion else method_of(pme, origin))
    pme.setIncludeDirectSpace(True)
    if origin.own_cutoff and not sources.kept:
        pme.setCutoffDistance(model.settings["cutoff"] / ANGSTROMS_PER_NM)
    instead[index_of[int(sources.nonbonded.this)]] = pme if origin.in_place else None
    for n, force in sources.customs.items():
        instead[index_of[int(force.this)]] = awake(force, origin.groups[n])
    if sources.kept:
        instead[index_of[int(sources.kept.this)]] = None
    restored = copy_system(system, instead)
    if not origin.in_place:
        restored.addForce(pme)
    return restored


def _update(holder: Holder, particles: Array, exceptions: Array) -> None:
    for callback in callbacks_of(system_of(holder)).values():
        model = callback.evaluator(holder).model
        callback.assign_to_all(model.with_rows(particles, exceptions, model.origin))
    _drop_kept_forces(holder)


def _drop_kept_forces(holder: Holder) -> None:
    """Those that the integrator keeps from one step to the next."""
    if has_positions(holder):
        holder.setPositions(holder.getState(positions=True).getPositions(asNumpy=True))


def _models(holder: Holder) -> tuple[openmm.System, dict[int, Model]]:
    """The present model of each RBSOG force, by its index."""
    one_force(holder)
    system = system_of(holder)
    return system, {n: each.evaluator(holder).model for n, each in callbacks_of(system).items()}
