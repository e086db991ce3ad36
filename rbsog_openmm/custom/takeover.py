"""Which CustomNonbondedForces leave a System, and which RBSOG force does their work."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np
import openmm
from openmm import CustomNonbondedForce

from rbsog.hosting import Array, Settings, check_pair_potentials, pair_keys
from rbsog_openmm.custom.pairs import CustomPairs
from rbsog_openmm.custom.probes import cutoff_of
from rbsog_openmm.custom.reading import read_custom, switch_of
from rbsog_openmm.model import Model


class Takeover(NamedTuple):
    model: Model  # of the Coulomb force, with the pairs that share its group, cutoff and exclusions
    others: list[tuple[Model, int]]  # forces without charges for the rest, and their groups
    taken: list[int]  # the indices of the forces that they all replace


def take_over(system: openmm.System, model: Model, group: int, dispersion: bool) -> Takeover:
    """`group` is that of the Coulomb pairs. With `dispersion`, all must be taken, as 12-6 terms."""
    forces, bundles, left = system.getForces(), collections.defaultdict(list), {}
    for index, force in enumerate(forces):
        if isinstance(force, CustomNonbondedForce):
            if reason := _obstacle(force, len(model.particles)):
                left[index] = reason
                continue
            hidden = np.unique(pair_keys(_exclusions(force))).tobytes()
            bundles[force.getForceGroup(), cutoff_of(force), hidden, switch_of(force)].append(index)

    hidden = np.unique(model.exception_keys()).tobytes()
    others, taken, waiting = [], [], list(bundles.items())
    while waiting:
        key, indices = waiting.pop(0)
        try:
            pairs = _read([forces[n] for n in indices], model.settings["tolerance"], dispersion)
        except (ValueError, openmm.OpenMMException) as error:
            if len(indices) > 1:
                waiting += [(key, [index]) for index in indices]
            else:
                left[indices[0]] = str(error)
            continue
        taken += indices
        if model.pairs is None and key[:3] == (group, model.settings["cutoff"], hidden):
            model = dataclasses.replace(model, pairs=pairs)
        else:
            others.append((_without_charges(model, pairs, forces[indices[0]]), key[0]))

    def name(index: int) -> str:
        return f"force {index} ({forces[index].getName()})"

    notes = [f"{name(n)} stays with OpenMM: {reason}" for n, reason in sorted(left.items())]
    if dispersion and notes:
        raise ValueError(f"dispersion=True needs every pair term, but {notes[0]}. Drop dispersion.")
    notes += [f"{name(index)} is taken over" for index in sorted(taken)]
    return Takeover(dataclasses.replace(model, notes=notes), others, taken)


def _obstacle(force: CustomNonbondedForce, particles: int) -> str | None:
    obstacles = {
        "it is not periodic": force.getNonbondedMethod() != force.CutoffPeriodic,
        "it has interaction groups": force.getNumInteractionGroups(),
        "it has global parameters, which may change": force.getNumGlobalParameters(),
        "it has not one row for each particle": force.getNumParticles() != particles,
    }
    return next((reason for reason, present in obstacles.items() if present), None)


def _exclusions(force: CustomNonbondedForce) -> Array:
    pairs = [force.getExclusionParticles(n) for n in range(force.getNumExclusions())]
    return np.sort(np.array(pairs, np.int64).reshape(-1, 2), axis=1)


def _read(forces: list[CustomNonbondedForce], tolerance: float, dispersion: bool) -> CustomPairs:
    pairs = read_custom(forces, tolerance)
    if dispersion and len(pairs.curves):
        raise ValueError("it is not of the 12-6 form")
    if dispersion and pairs.c6.any():  # shifted, as LJPME is
        pairs = dataclasses.replace(
            pairs, switch=None, switch_form="potential", shift=True, tail=0.0, dispersion=True
        )
    check_pair_potentials(
        pairs.potentials, Settings(cutoff=cutoff_of(forces[0]), tolerance=tolerance)
    )
    return pairs


def _without_charges(model: Model, pairs: CustomPairs, force: CustomNonbondedForce) -> Model:
    excluded = np.unique(_exclusions(force), axis=0)
    kept = ("tolerance", "seed", "precision", "threads")
    own = {"cutoff": cutoff_of(force), "P": "all", "part": "both" if pairs.dispersion else "near"}
    return Model(
        settings={name: model.settings[name] for name in kept} | own,
        particles=np.zeros_like(model.particles),
        exception_pairs=excluded,
        exceptions=np.zeros((len(excluded), 3)),
        periodic_exceptions=True,
        mixing=model.mixing,
        switch=None,
        dispersion_correction=False,
        parallel=model.parallel,
        pairs=pairs,
        pairs_only=True,
    )
