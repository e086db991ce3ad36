"""Reading the inert forces again, whenever OpenMM would: for a new Context, and for an update."""

import dataclasses

import openmm
from openmm import NonbondedForce

from rbsog_openmm.edits.inert import (
    Sources,
    awake,
    copy_options,
    method_of,
    refusing,
    rows_digest,
    sources_of,
)
from rbsog_openmm.evaluation.callback import Callback
from rbsog_openmm.force import force_of
from rbsog_openmm.translation.custom.reading import defaults_of
from rbsog_openmm.translation.custom.takeover import checked_xml
from rbsog_openmm.translation.matching import checked_update
from rbsog_openmm.translation.model import Model, Origin
from rbsog_openmm.translation.nonbonded import (
    coulomb_only,
    read_force,
    rows_of,
    without_charges,
    write_rows,
)
from rbsog_openmm.translation.parts import Part, pairs_only, parts_of
from rbsog_openmm.translation.units import in_angstroms
from rbsog_openmm.workarounds.finding import callbacks_of


def follow_system(system: openmm.System, context: openmm.Context) -> Sources | None:
    """Before `context` is built: give it the models that the System's forces now stand for."""
    callbacks, sources = callbacks_of(system), None
    models = {n: callback.latest.model for n, callback in callbacks.items()}
    for model in models.values():
        if model.origin and not sources:
            sources = sources_of(system, model.origin)
            if sources.digest() != model.origin.digest:
                with refusing():
                    _reassign(system, context, callbacks, _read_again(sources, model, model.origin))
                return sources
    for n, model in models.items():
        if model.tail_follows_defaults:  # in a copy, they may be edited on the empty forces
            found = {name: x for f in system.getForces() for name, x in defaults_of(f).items()}
            present = {name: found.get(name, x) for name, x in model.defaults.items()}
            if present != model.defaults:
                model = dataclasses.replace(model, defaults=present)
        callbacks[n].assign(context, model)
    return sources


def is_inert(force: openmm.Force, context: openmm.Context) -> bool:
    """Whether it is one that RBSOG follows in the Context's System."""
    for callback in callbacks_of(system := context.getSystem()).values():
        origin = callback.latest.model.origin
        if origin and int(force.this) in [int(f.this) for f in sources_of(system, origin).all()]:
            if context not in callback.contexts():
                raise openmm.OpenMMException(
                    "this Context was made before replace_pme changed its System: call "
                    "context.reinitialize(preserveState=True), which also takes on the edits"
                )
            return True
    return False


def follow_force(force: openmm.Force, context: openmm.Context, everywhere: bool = False) -> None:
    """Take on the parameters of an inert force, in this Context or in every one of its System."""
    system = context.getSystem()
    callbacks = [each for each in callbacks_of(system).values() if context in each.contexts()]
    models = [callback.evaluator(context).model for callback in callbacks]
    main, origin = next((model, model.origin) for model in models if model.origin)
    sources = sources_of(system, origin)
    if isinstance(force, NonbondedForce):
        new = read_force(sources.nonbonded, main.settings, main.parallel)
        own = checked_update(coulomb_only(new) if sources.kept else new, main)
        latest = next(o for each in callbacks if (o := each.latest.model.origin))
        origin = dataclasses.replace(origin, kept=_follow_kept(sources, new, latest))
        models = [model.with_rows(own.particles, own.exceptions, origin) for model in models]
    else:
        models = _with_custom(force, sources, models, origin)
    for callback, model in zip(callbacks, models, strict=True):
        if everywhere:
            callback.assign_to_all(model)
        else:
            callback.assign(context, model)
    if sources.kept:
        for each in callbacks[-1].contexts() if everywhere else [context]:
            update_kept(sources.kept, each)


def update_kept(kept: NonbondedForce, context: openmm.Context) -> None:
    try:
        openmm._openmm.NonbondedForce_updateParametersInContext(kept, context)
    except openmm.OpenMMException:  # without its charges, a 1-4 pair passed for an exclusion
        context.reinitialize(preserveState=True)


def _with_custom(
    force: openmm.CustomNonbondedForce, sources: Sources, models: list[Model], origin: Origin
) -> list[Model]:
    (ordinal,) = [n for n, each in sources.customs.items() if int(each.this) == int(force.this)]
    woken, stale = (
        awake(force, origin.groups[ordinal]),
        dataclasses.replace(origin, digest=None),
    )
    if woken.getNumParticles() != len(models[0].particles):
        raise ValueError("the number of particles has changed")
    xml = openmm.XmlSerializer.serialize(woken)

    def updated(model: Model) -> Model:
        customs = model.customs | {ordinal: xml} if ordinal in model.customs else model.customs
        return dataclasses.replace(model, customs=customs, origin=model.origin and stale)

    return [updated(model) for model in models]


def _read_again(sources: Sources, old: Model, origin: Origin) -> list[Part]:
    nonbonded, method = sources.nonbonded, method_of(sources.nonbonded, origin)
    settings = dict(origin.settings)
    if not origin.own_cutoff:
        settings["cutoff"] = in_angstroms(nonbonded.getCutoffDistance())
    if (
        settings["cutoff"] == old.settings["cutoff"]
        and nonbonded.getReciprocalSpaceForceGroup() < 0
    ):
        settings["coulomb_cutoff"] = old.settings["coulomb_cutoff"]  # so that energies compare
    model = dataclasses.replace(
        read_force(nonbonded, settings, old.parallel),
        dispersion=old.custom_dispersion or method == nonbonded.LJPME,
        custom_dispersion=old.custom_dispersion,
        notes=old.notes,
    )
    customs = {}
    for n, force in sources.customs.items():
        woken = awake(force, origin.groups[n])
        try:
            xml = checked_xml(woken, len(model.particles), old.custom_dispersion)
        except ValueError as error:
            raise ValueError(f"{force.getName()} was taken over, but now {error}") from error
        customs[n] = xml, force.getForceGroup()
    if sources.kept:
        if model.dispersion:
            raise ValueError("LJPME cannot go with lennard_jones=False")
        checked_update(without_charges(model), read_force(sources.kept, settings, old.parallel))
        copy_options(nonbonded, sources.kept)
    kept = _follow_kept(sources, model, origin)
    sources.silence()
    origin = dataclasses.replace(origin, method=method, kept=kept, digest=sources.digest())
    model = dataclasses.replace(coulomb_only(model) if kept else model, origin=origin)
    return parts_of(model, nonbonded, customs)


def _follow_kept(sources: Sources, model: Model, origin: Origin) -> str | None:
    """Give the force that OpenMM has kept the model's Lennard-Jones terms. Return their digest."""
    if sources.kept is None:
        return None
    bare = without_charges(model)
    digest = rows_digest(bare.particles, bare.exceptions)
    if (found := rows_digest(*rows_of(sources.kept))) not in (origin.kept, digest):
        raise ValueError(
            f"{sources.kept.getName()!r} only mirrors the original NonbondedForce: edit that one"
        )
    if found != digest:
        write_rows(sources.kept, bare.particles, bare.exceptions)
    return digest


def _reassign(
    system: openmm.System,
    context: openmm.Context,
    callbacks: dict[int, Callback],
    parts: list[Part],
) -> None:
    """Older Contexts may still use our forces, so none is removed: a spare one is left empty."""
    while len(callbacks) < len(parts):
        system.addForce(force_of(pairs_only(parts[-1][0], {}), 0))
        callbacks = callbacks_of(system)
    spare = [(pairs_only(parts[-1][0], {}), parts[-1][1])] * (len(callbacks) - len(parts))
    for (index, callback), (model, group) in zip(callbacks.items(), spare + parts, strict=True):
        callback.assign(context, model)
        system.getForce(index).setForceGroup(group)
