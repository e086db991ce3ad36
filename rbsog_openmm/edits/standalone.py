"""RBSOG forces whose System does not hold the forces that they replace.

They were built by hand, or stored by an earlier release. Its copies have an empty force for each one
replaced, which declares the global parameters. In formats 1 and 2, `lennard_jones=False` left an
ordinary NonbondedForce without charges. The loader cannot upgrade either, since it sees only our force.
"""

import dataclasses

import numpy as np
import openmm
from openmm import NonbondedForce, XmlSerializer

from rbsog.hosting import Array
from rbsog_openmm.edits.inert import REPLACED
from rbsog_openmm.edits.mirror import update_mirror
from rbsog_openmm.edits.updating import apply, read_update
from rbsog_openmm.translation.matching import in_order_of, same_structure
from rbsog_openmm.translation.model import ForceModel
from rbsog_openmm.translation.nonbonded import pme_force, read_force, write_parameters
from rbsog_openmm.translation.options import defaults_of, set_defaults
from rbsog_openmm.translation.units import in_angstroms
from rbsog_openmm.workarounds.copying import copy_system


def with_declared_defaults(model: ForceModel, system: openmm.System) -> ForceModel:
    """The model with the System's present defaults, if its dispersion correction uses them."""
    if not model.tail_follows_defaults:
        return model
    found = {name: x for force in system.getForces() for name, x in defaults_of(force).items()}
    present = {name: found.get(name, x) for name, x in model.defaults.items()}
    return model if present == model.defaults else dataclasses.replace(model, defaults=present)


def update_standalone(context: openmm.Context, force: NonbondedForce, model: ForceModel) -> None:
    """Give every Context of the System the parameters of a PME force."""
    whole, index = _whole_model(system := context.getSystem(), model)
    new = read_update(force, whole)
    own = new if index is None else dataclasses.replace(new.only("coulomb"), terms="all")
    apply(context, lambda part: part.with_parameters(own), everywhere=True)
    if index is not None:
        write_parameters(system.getForce(index), new.only("lennard_jones"))
        update_mirror(system.getForce(index), context)


def restore_standalone(system: openmm.System, models: dict[int, ForceModel]) -> openmm.System:
    """A copy that ends in the custom forces and a PME force, in place of ours at these indices."""
    charged = {n: model for n, model in models.items() if model.has_charges}
    groups = {m.settings["part"]: system.getForce(n).getForceGroup() for n, m in charged.items()}
    if len(groups) == 1 and "both" not in groups:
        raise ValueError("this force is only the near or the far field, which PME cannot express")
    model, kept = _whole_model(system, next(iter(charged.values())))
    forces = []
    for index, part in models.items():
        for xml in part.customs.values():
            forces.append(XmlSerializer.deserialize(xml))
            forces[-1].setForceGroup(system.getForce(index).getForceGroup())
    forces.append(force := pme_force(model))
    force.setForceGroup(groups.get("both", groups.get("near")))
    force.setReciprocalSpaceForceGroup(groups.get("far", -1))
    empty = {n: f for n, f in enumerate(system.getForces()) if f.getName().endswith(REPLACED)}
    dropped = [*models, *empty, *([] if kept is None else [kept])]
    restored = copy_system(system, dict.fromkeys(dropped))
    for force in forces:
        for each in empty.values():
            set_defaults(force, defaults_of(each))
        restored.addForce(force)
    return restored


def _kept_lennard_jones(system: openmm.System, model: ForceModel) -> int | None:
    """The index of the NonbondedForce that `lennard_jones=False` left in formats 1 and 2, if any."""
    if model.particles[:, 1:].any() or model.exceptions[:, 1:].any():
        return None
    for index, force in enumerate(system.getForces()):
        if isinstance(force, NonbondedForce) and force.getNonbondedMethod() == force.CutoffPeriodic:
            return index
    return None


def _whole_model(system: openmm.System, model: ForceModel) -> tuple[ForceModel, int | None]:
    """The model with the Lennard-Jones terms that OpenMM has kept, and the index of their force."""
    if (index := _kept_lennard_jones(system, model)) is None:
        return model, None
    force = system.getForce(index)
    cutoff = in_angstroms(force.getCutoffDistance())
    kept = read_force(force, model.settings | {"cutoff": cutoff}, model.parallel)
    charged = kept.particles[:, 0].any() or kept.exceptions[:, 0].any()
    if charged or not same_structure(kept, model):
        raise ValueError(
            "the NonbondedForce beside the RBSOG force has charges, or other particles or "
            "exceptions, so the two are not one force. Make such edits before replace_pme."
        )
    kept = in_order_of(kept, model)
    return dataclasses.replace(
        kept,
        particles=kept.particles + model.particles,
        exceptions=kept.exceptions + model.exceptions,
        defaults=model.defaults | kept.defaults,
        particle_offsets=_joined(kept.particle_offsets, model.particle_offsets),
        exception_offsets=_joined(kept.exception_offsets, model.exception_offsets),
    ), index


def _joined(a: dict[str, Array], b: dict[str, Array]) -> dict[str, Array]:
    return {name: _summed(np.vstack([t[name] for t in (a, b) if name in t])) for name in a | b}


def _summed(offsets: Array) -> Array:
    """One row for each index, in order."""
    indices, places = np.unique(offsets[:, 0], return_inverse=True)
    scales = np.zeros((len(indices), 3))
    np.add.at(scales, places, offsets[:, 1:])
    return np.column_stack([indices, scales])
