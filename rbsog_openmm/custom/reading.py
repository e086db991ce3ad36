"""Reading some CustomNonbondedForces as one potential, and checking it against OpenMM."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm import CustomNonbondedForce, unit

from rbsog.hosting import CLOSEST, Array, ended_energy
from rbsog_openmm.custom import probes
from rbsog_openmm.custom.pairs import CustomPairs
from rbsog_openmm.custom.powers import fit_powers
from rbsog_openmm.units import ANGSTROMS_PER_NM

MOST_TYPES = 128
_SPACING = 0.01  # of a table's samples, in ln r
_CHECKS = 12  # random distances for each pair of types, in each order


def read_custom(forces: Sequence[CustomNonbondedForce], tolerance: float) -> CustomPairs:
    """They share a cutoff and a switch. A ValueError gives the reason why they cannot be read."""
    cutoff, rows = probes.cutoff_of(forces[0]), [_parameters(force) for force in forces]
    _, firsts, types = np.unique(np.hstack(rows), axis=0, return_index=True, return_inverse=True)
    if (count := len(firsts)) > MOST_TYPES:
        raise ValueError(f"it has {count} types of particle, and the limit is {MOST_TYPES}")
    by_type, pairs = [each[firsts] for each in rows], np.column_stack(np.triu_indices(count))

    def sample(radii: Array) -> Array:
        parts = zip(forces, by_type, strict=True)
        return np.sum([probes.sample(f, own[pairs], radii) for f, own in parts], axis=0)

    def matrix(values: Any) -> Array:
        full = np.empty((count, count), np.asarray(values).dtype)
        full[*pairs.T] = full[*pairs.T[::-1]] = values
        return full

    last = cutoff * (1 - 1e-9)  # an expression may have its own step at the cutoff
    radii = np.concatenate([np.geomspace(0.01, 0.09, 4), np.linspace(0.1, 1, 61)]) * last
    fit, switch = fit_powers(radii, sample(radii), cutoff), switch_of(forces[0])
    curves, curve_of = np.empty((0, 0)), np.full(len(pairs), -1)
    if fit and not (switch and fit[2]):
        (c12, c6, ending), radii = fit, radii[:0]
    else:
        radii = np.geomspace(CLOSEST, last, math.ceil(math.log(last / CLOSEST) / _SPACING))
        energies, (c12, c6), ending = sample(radii), np.zeros((2, len(pairs))), {}
        felt = energies.any(axis=1)
        curves, rows_of = np.unique(energies[felt], axis=0, return_inverse=True)
        curve_of[felt] = rows_of.ravel()
    ending.setdefault("switch", switch)
    read = CustomPairs(
        sources=[openmm.XmlSerializer.serialize(force) for force in forces],
        types=types.ravel(),
        c12=matrix(c12),
        c6=matrix(c6),
        radii=radii,
        curves=curves,
        curve_of=matrix(curve_of),
        tail=sum(map(probes.long_range_correction, forces)),
        **ending,
    )
    _check(read, forces, by_type, tolerance)
    return read


def switch_of(force: CustomNonbondedForce) -> float | None:
    start = force.getSwitchingDistance().value_in_unit(unit.nanometer) * ANGSTROMS_PER_NM
    return max(start, 1e-11) if force.getUseSwitchingFunction() else None


def _parameters(force: CustomNonbondedForce) -> Array:
    return np.array([force.getParticleParameters(n) for n in range(force.getNumParticles())], float)


def _check(
    read: CustomPairs,
    forces: Sequence[CustomNonbondedForce],
    by_type: list[Array],
    tolerance: float,
) -> None:
    """Compare with the untouched forces at new distances, and with the particles in either order."""
    cutoff, potentials = probes.cutoff_of(forces[0]), read.potentials
    pairs = np.indices(read.c6.shape).reshape(2, -1).T
    least = np.maximum(0.1 * cutoff, 1.01 * potentials.inner[*pairs.T])
    strata = np.arange(_CHECKS)[:, None] + np.random.default_rng(0).random((_CHECKS, len(pairs)))
    distances = least + (0.999 * cutoff - least) * strata / _CHECKS
    found = [
        probes.evaluate(f, own[pairs], distances) for f, own in zip(forces, by_type, strict=True)
    ]
    energy, pushes = (np.sum(each, axis=0) for each in zip(*found, strict=True))

    steps = 1 + np.array([[-1e-6], [0], [1e-6]])
    nearer, energies, further = np.stack(
        [
            ended_energy(potentials, a, b, steps * r, cutoff)
            for (a, b), r in zip(pairs, distances.T, strict=True)
        ],
        axis=-1,
    )
    slopes, allowed = (nearer - further) / (2e-6 * distances), max(1e-6, tolerance / 10)
    # Each scale has a floor, since a steep curve may pass through zero.
    force_scale = abs(pushes) + abs(energies) / distances + 1e-3
    right = abs(slopes - pushes) <= allowed * force_scale
    right &= (abs(energies.sum(1) - energy) <= allowed * (abs(energies).sum(1) + 1e-3))[:, None]
    if not right.all():
        raise ValueError(
            f"its energy near {distances[~right][0] / ANGSTROMS_PER_NM:.2f} nm is not smooth, or "
            "depends on the order of the two particles"
        )
