"""Matching two models of the same particles, whose exceptions may be listed in different orders."""

import dataclasses

import numpy as np

from rbsog.hosting import checks
from rbsog_openmm.translation.model import ForceModel


def checked_update(new: ForceModel, old: ForceModel) -> ForceModel:
    """Check that `new` differs from `old` only as an update may, and list its exceptions alike."""
    if not same_structure(new, old):
        raise ValueError(
            "the force has other particles or exceptions than the swapped one. As in OpenMM, an "
            "update changes only their parameters: call replace_pme again."
        )
    for name in (new.particle_offsets | new.exception_offsets).keys() - old.defaults.keys():
        raise ValueError(f"it has offsets of {name!r}, a new parameter: call replace_pme again")
    for name, rows in (("particle", new.particles), ("exception", new.exceptions)):
        if (
            negative := checks.finite_array(f"{name} parameters", rows, (None, 3))[:, 1:] < 0
        ).any():
            raise ValueError(
                f"{name} {negative.any(axis=1).argmax()} has a negative sigma or epsilon"
            )
    return in_order_of(new, old)


def same_structure(a: ForceModel, b: ForceModel) -> bool:
    """Whether they have as many particles, and exceptions for the same pairs."""
    return len(a.particles) == len(b.particles) and (
        np.array_equal(a.exception_pairs, b.exception_pairs)
        or np.array_equal(np.sort(a.exception_keys()), np.sort(b.exception_keys()))
    )


def in_order_of(model: ForceModel, other: ForceModel) -> ForceModel:
    """The model with its exceptions listed as in another of the same structure."""
    if np.array_equal(model.exception_pairs, other.exception_pairs):
        return model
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
