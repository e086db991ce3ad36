"""Matching a NonbondedForce with a Model: one that OpenMM has kept, or a user has edited."""

import dataclasses

import numpy as np
import openmm
from openmm import NonbondedForce

from rbsog.hosting import Array, finite_array
from rbsog_openmm.translation.model import Model
from rbsog_openmm.translation.nonbonded import read_force
from rbsog_openmm.translation.units import in_angstroms


def _kept_lennard_jones(system: openmm.System, model: Model) -> int | None:
    """The index of the NonbondedForce that `lennard_jones=False` left in formats 1 and 2, if any."""
    if model.particles[:, 1:].any() or model.exceptions[:, 1:].any():
        return None
    for index, force in enumerate(system.getForces()):
        if isinstance(force, NonbondedForce) and force.getNonbondedMethod() == force.CutoffPeriodic:
            return index
    return None


def whole_model(system: openmm.System, model: Model) -> tuple[Model, int | None]:
    """The model with the Lennard-Jones terms that OpenMM has kept, and the index of their force."""
    if (index := _kept_lennard_jones(system, model)) is None:
        return model, None
    force = system.getForce(index)
    cutoff = in_angstroms(force.getCutoffDistance())
    kept = read_force(force, model.settings | {"cutoff": cutoff}, model.parallel)
    charged = kept.particles[:, 0].any() or kept.exceptions[:, 0].any()
    if charged or not _same_structure(kept, model):
        raise ValueError(
            "the NonbondedForce beside the RBSOG force has charges, or other particles or "
            "exceptions, so the two are not one force. Make such edits before replace_pme."
        )
    kept = _in_order_of(kept, model)
    return dataclasses.replace(
        kept,
        particles=kept.particles + model.particles,
        exceptions=kept.exceptions + model.exceptions,
        defaults=model.defaults | kept.defaults,
        particle_offsets=_joined(kept.particle_offsets, model.particle_offsets),
        exception_offsets=_joined(kept.exception_offsets, model.exception_offsets),
    ), index


def checked_update(new: Model, old: Model) -> Model:
    """`new`, with its exceptions in the order of `old`, if it differs only in what may change."""
    if not _same_structure(new, old):
        raise ValueError(
            "the force has other particles or exceptions than the swapped one. As in OpenMM, an "
            "update changes only their parameters: call replace_pme again."
        )
    new = _in_order_of(new, old)
    for name in new.defaults.keys() | old.defaults.keys():
        if not all(map(np.array_equal, _offsets(new, name), _offsets(old, name))):
            raise ValueError(f"the offsets of {name!r} have changed: call replace_pme again")
    for name, rows in (("particle", new.particles), ("exception", new.exceptions)):
        if (negative := finite_array(f"{name} parameters", rows, (None, 3))[:, 1:] < 0).any():
            raise ValueError(
                f"{name} {negative.any(axis=1).argmax()} has a negative sigma or epsilon"
            )
    return new


def _same_structure(a: Model, b: Model) -> bool:
    same_pairs = np.array_equal(np.sort(a.exception_keys()), np.sort(b.exception_keys()))
    return same_pairs and len(a.particles) == len(b.particles)


def _in_order_of(model: Model, other: Model) -> Model:
    place = np.empty(len(model.exceptions), int)  # of each exception, in the other's list
    place[np.argsort(model.exception_keys())] = np.argsort(other.exception_keys())
    return dataclasses.replace(
        model,
        exception_pairs=other.exception_pairs,
        exceptions=model.exceptions[np.argsort(place)],
        exception_offsets={
            name: np.column_stack([place[rows[:, 0].astype(int)], rows[:, 1:]])
            for name, rows in model.exception_offsets.items()
        },
    )


def _offsets(model: Model, name: str) -> list[Array]:
    tables = model.particle_offsets, model.exception_offsets
    return [_summed(table.get(name, np.empty((0, 4)))) for table in tables]


def _joined(a: dict[str, Array], b: dict[str, Array]) -> dict[str, Array]:
    return {name: _summed(np.vstack([t[name] for t in (a, b) if name in t])) for name in a | b}


def _summed(offsets: Array) -> Array:
    """One row for each index, in order."""
    indices, places = np.unique(offsets[:, 0], return_inverse=True)
    scales = np.zeros((len(indices), 3))
    np.add.at(scales, places, offsets[:, 1:])
    return np.column_stack([indices, scales])
