"""Updates of a running Context, which take what OpenMM's updateParametersInContext takes.

- NonbondedForce: particles, exceptions, offsets, and the defaults behind the dispersion correction.
- CustomNonbondedForce: particles and tabulated functions.
- ConstantPotentialForce: particles, exceptions, electrodes, the field and the total charge.

Any other edit waits for a new Context.
"""

import dataclasses
import re
from collections.abc import Callable

import openmm
from openmm import ConstantPotentialForce, CustomNonbondedForce, NonbondedForce

from rbsog_openmm.access import Holder, has_positions, one_force, system_of
from rbsog_openmm.edits.inert import replaced_in
from rbsog_openmm.edits.mirror import update_mirror, write_mirror
from rbsog_openmm.translation.electrodes import read_electrodes, uncharged, updated_electrodes
from rbsog_openmm.translation.matching import checked_update
from rbsog_openmm.translation.model import ForceModel
from rbsog_openmm.translation.nonbonded import read_force
from rbsog_openmm.workarounds.finding import callbacks_of


def is_replaced(force: openmm.Force, context: openmm.Context) -> bool:
    """Whether the force is one that RBSOG stands in for, in the Context's System."""
    for callback in callbacks_of(system := context.getSystem()).values():
        origin = callback.latest.model.origin
        if origin and int(force.this) in [int(f.this) for f in replaced_in(system, origin).all()]:
            if context not in callback.contexts():
                raise openmm.OpenMMException(
                    "this Context was made before replace_pme changed its System: call "
                    "context.reinitialize(preserveState=True), which also takes on the edits"
                )
            return True
    return False


def follow_force(force: openmm.Force, context: openmm.Context, everywhere: bool = False) -> None:
    """Take on the parameters of a replaced force, in this Context or in every one of its System."""
    system = context.getSystem()
    model, origin = one_force(context)[0].model, one_force(system)[0].model.origin
    assert origin is not None
    replaced = replaced_in(system, origin)
    if isinstance(force, CustomNonbondedForce):
        (ordinal,) = [n for n, f in replaced.customs.items() if int(f.this) == int(force.this)]
        if force.getNumParticles() != len(model.particles):
            raise ValueError("the number of particles has changed")
        xml = openmm.XmlSerializer.serialize(force)
        apply(context, lambda part: _with_custom(part, ordinal, xml), everywhere)
        return
    new = read_update(
        force if isinstance(force, ConstantPotentialForce) else replaced.nonbonded, model
    )
    digest = replaced.mirror and write_mirror(replaced.mirror, new, origin.mirror)

    def updated(part: ForceModel) -> ForceModel:
        mirrored = part.origin and dataclasses.replace(part.origin, mirror=digest)
        return dataclasses.replace(part.with_parameters(new), origin=mirrored)

    apply(context, updated, everywhere)
    if replaced.mirror:
        contexts = [*callbacks_of(system).values()][-1].contexts() if everywhere else [context]
        for each in contexts:
            update_mirror(replaced.mirror, each)


def read_update(force: NonbondedForce | ConstantPotentialForce, old: ForceModel) -> ForceModel:
    """The force's parameters, for `with_parameters`. A ValueError says why they cannot be taken."""
    if isinstance(force, ConstantPotentialForce):
        new = checked_update(read_electrodes(force, old.settings, old.parallel), old)
        if not (new.electrodes and old.electrodes):
            raise ValueError("the swapped System had no ConstantPotentialForce")
        return dataclasses.replace(
            new, electrodes=updated_electrodes(new.electrodes, old.electrodes)
        )
    new = checked_update(read_force(force, old.settings, old.parallel), old)
    return uncharged(new) if old.electrodes else new


def apply(holder: Holder, edit: Callable[[ForceModel], ForceModel], everywhere: bool) -> None:
    """Edit the model of each RBSOG force, for one Context or for all of its System."""
    callbacks = list(callbacks_of(system_of(holder)).values())
    if not everywhere:  # a force may have been added since this Context was made
        callbacks = [each for each in callbacks if holder in each.contexts()]
    models = [edit(callback.evaluator(holder).model) for callback in callbacks]
    for callback, model in zip(callbacks, models, strict=True):
        if model.origin:  # other edits of the replaced forces may be waiting
            model = dataclasses.replace(
                model, origin=dataclasses.replace(model.origin, digest=None)
            )
        if everywhere:
            callback.assign_to_all(model)
        else:
            callback.assign(holder, model)


def drop_kept_forces(holder: Holder) -> None:
    """Make the integrator forget the forces that it keeps from one step to the next."""
    if has_positions(holder):
        holder.setPositions(holder.getState(positions=True).getPositions(asNumpy=True))


def _with_custom(model: ForceModel, ordinal: int, edited: str) -> ForceModel:
    """The model with the particles and functions of the `edited` XML in one custom force."""
    if (xml := model.customs.get(ordinal)) is None:
        return model
    for tag in ("Particles", "Functions"):
        section = re.compile(rf"(?ms)^\t<{tag}(/>|>.*?^\t</{tag}>)")
        (new,), (old,) = section.finditer(edited), section.finditer(xml)
        xml = xml[: old.start()] + new[0] + xml[old.end() :]
    return dataclasses.replace(model, customs=model.customs | {ordinal: xml})
