"""Reading the replaced forces whenever OpenMM would read all of them: for each new Context."""

import dataclasses

import openmm
from openmm import ConstantPotentialForce

from rbsog_openmm.edits.inert import Replaced, awake_custom, awake_nonbonded, refusing, replaced_in
from rbsog_openmm.edits.mirror import copy_options, write_mirror
from rbsog_openmm.edits.standalone import with_declared_defaults
from rbsog_openmm.evaluation.callback import Callback
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.custom.takeover import checked_xml
from rbsog_openmm.translation.electrodes import electrode_force
from rbsog_openmm.translation.matching import checked_update
from rbsog_openmm.translation.model import ForceModel, Origin
from rbsog_openmm.translation.nonbonded import read_force
from rbsog_openmm.translation.parts import Part, customs_only, parts_of
from rbsog_openmm.translation.system import read_forces, settings_for
from rbsog_openmm.workarounds.finding import callbacks_of


def follow_system(system: openmm.System, context: openmm.Context) -> Replaced | None:
    """Before `context` is built: give it the models that the System's forces now stand for."""
    callbacks, replaced = callbacks_of(system), None
    models = {n: callback.latest.model for n, callback in callbacks.items()}
    main = next((model for model in models.values() if model.origin and model.has_charges), None)
    if main and main.origin:
        replaced = replaced_in(system, main.origin)
        if replaced.digest() != main.origin.digest:
            with refusing():
                _reassign(
                    system, context, callbacks, _read_again(system, replaced, main, main.origin)
                )
            return replaced
    for n, model in models.items():
        callbacks[n].assign(
            context, model if model.origin else with_declared_defaults(model, system)
        )
    return replaced


def _read_again(
    system: openmm.System, replaced: Replaced, old: ForceModel, origin: Origin
) -> list[Part]:
    nonbonded = replaced.nonbonded and awake_nonbonded(replaced.nonbonded, origin)
    electrodes, groups = replaced.electrodes, replaced.force_groups()
    if electrodes and not isinstance(electrodes, ConstantPotentialForce):
        electrodes = electrode_force(old)
    settings = settings_for(system, nonbonded, electrodes, origin.settings, origin.given)
    if settings["cutoff"] == old.settings["cutoff"] and groups.far == groups.near:
        settings["coulomb_cutoff"] = old.settings["coulomb_cutoff"]  # so that energies compare
    model = read_forces(
        system, nonbonded, electrodes, settings, old.parallel, old.custom_dispersion
    )
    customs = {}
    for n, force in replaced.customs.items():
        woken = awake_custom(force, origin.groups[n])
        try:
            customs[n] = checked_xml(woken, len(model.particles), old.custom_dispersion)
        except ValueError as error:
            raise ValueError(f"{force.getName()} was taken over, but now {error}") from error
    if replaced.mirror:
        if model.dispersion:
            raise ValueError("LJPME cannot go with lennard_jones=False")
        held = read_force(replaced.mirror, settings, old.parallel)
        checked_update(model, dataclasses.replace(held, defaults=model.defaults))
        origin = dataclasses.replace(
            origin, mirror=write_mirror(replaced.mirror, model, origin.mirror)
        )
        copy_options(nonbonded, replaced.mirror)
        model = model.only("coulomb")
    replaced.silence()
    method = nonbonded.getNonbondedMethod() if nonbonded else origin.method
    origin = dataclasses.replace(origin, method=method, digest=replaced.digest())
    return parts_of(
        dataclasses.replace(model, customs=customs, notes=old.notes, origin=origin), groups
    )


def _reassign(
    system: openmm.System,
    context: openmm.Context,
    callbacks: dict[int, Callback],
    parts: list[Part],
) -> None:
    """Older Contexts may still use our forces, so none is removed: a spare one is left empty."""
    empty = customs_only(parts[-1][0], {})
    while len(callbacks) < len(parts):
        system.addForce(force_of(empty, 0))
        callbacks = callbacks_of(system)
    spare = [(empty, parts[-1][1])] * (len(callbacks) - len(parts))
    for (index, callback), (model, group) in zip(callbacks.items(), spare + parts, strict=True):
        callback.assign(context, model)
        system.getForce(index).setForceGroup(group)
