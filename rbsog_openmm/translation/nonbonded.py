"""Translating between a NonbondedForce and a Model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from openmm import NonbondedForce, _openmm, unit

from rbsog.hosting import Array
from rbsog_openmm.translation.custom.reading import defaults_of
from rbsog_openmm.translation.model import Model
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM

LATTICE_SUMS = NonbondedForce.Ewald, NonbondedForce.PME, NonbondedForce.LJPME


def read_force(force: NonbondedForce, settings: dict[str, Any], parallel: bool) -> Model:
    def offsets(get: Callable[[int], Any], count: int) -> dict[str, Array]:
        rows = [get(n) for n in range(count)]
        return {
            name: np.array([r[1:] for r in rows if r[0] == name], float)
            for name in sorted({r[0] for r in rows})
        }

    particles, exceptions = rows_of(force)
    switch = force.getSwitchingDistance().value_in_unit(unit.nanometer)
    return Model(
        settings=settings,
        particles=particles,
        exception_pairs=exceptions[:, :2].astype(np.int64),
        exceptions=exceptions[:, 2:],
        periodic_exceptions=force.getExceptionsUsePeriodicBoundaryConditions(),
        mixing="lorentz-berthelot",
        switch=max(switch, 1e-12) if force.getUseSwitchingFunction() else None,
        dispersion_correction=force.getUseDispersionCorrection(),
        dispersion=force.getNonbondedMethod() == force.LJPME,
        parallel=parallel,
        defaults=defaults_of(force),
        particle_offsets=offsets(
            force.getParticleParameterOffset, force.getNumParticleParameterOffsets()
        ),
        exception_offsets=offsets(
            force.getExceptionParameterOffset, force.getNumExceptionParameterOffsets()
        ),
    )


def rows_of(force: NonbondedForce) -> tuple[Array, Array]:
    """Its particles, and its exceptions after their pairs. The public getters add slow units."""

    def table(get: Callable[[NonbondedForce, int], Any], count: int, width: int) -> Array:
        return np.fromiter((get(force, n) for n in range(count)), (float, width), count)

    return (
        table(_openmm.NonbondedForce_getParticleParameters, force.getNumParticles(), 3),
        table(_openmm.NonbondedForce_getExceptionParameters, force.getNumExceptions(), 5),
    )


def write_rows(force: NonbondedForce, particles: Array, exceptions: Array) -> None:
    """Set those that differ."""
    old_particles, old_exceptions = rows_of(force)
    for n in np.flatnonzero((particles != old_particles).any(axis=1)).tolist():
        force.setParticleParameters(n, *particles[n].tolist())
    for n in np.flatnonzero((exceptions != old_exceptions[:, 2:]).any(axis=1)).tolist():
        pair = old_exceptions[n, :2].astype(int).tolist()
        force.setExceptionParameters(n, *pair, *exceptions[n].tolist())


def check_expressible(model: Model) -> None:
    needs = {
        "geometric mixing": model.mixing != "lorentz-berthelot",
        f"the {model.settings['boundary']} boundary": model.settings["boundary"] != "tinfoil",
    }
    if lacking := [name for name, needed in needs.items() if needed]:
        raise ValueError(f"this force uses {lacking[0]}, which a NonbondedForce cannot express")


def pme_force(model: Model) -> NonbondedForce:
    """The reverse of `read_force`."""
    force = NonbondedForce()
    force.setNonbondedMethod(NonbondedForce.LJPME if model.dispersion else NonbondedForce.PME)
    force.setCutoffDistance(model.settings["cutoff"] / ANGSTROMS_PER_NM)
    force.setUseDispersionCorrection(model.dispersion_correction)
    force.setExceptionsUsePeriodicBoundaryConditions(model.periodic_exceptions)
    if model.switch is not None:
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(model.switch)
    for row in model.particles.tolist():
        force.addParticle(*row)
    for pair, row in zip(model.exception_pairs.tolist(), model.exceptions.tolist(), strict=True):
        force.addException(*pair, *row)
    for name, default in model.defaults.items():
        force.addGlobalParameter(name, default)
    for add, offsets in (
        (force.addParticleParameterOffset, model.particle_offsets),
        (force.addExceptionParameterOffset, model.exception_offsets),
    ):
        for name, rows in offsets.items():
            for index, *scales in rows.tolist():
                add(name, int(index), *scales)
    return force


def coulomb_only(model: Model) -> Model:
    return dataclasses.replace(_masked(model, [1, 0, 0]), switch=None, dispersion_correction=False)


def without_charges(model: Model) -> Model:
    return _masked(model, [0, 1, 1])


def _masked(model: Model, kept: list[int]) -> Model:
    def offsets(table: dict[str, Array]) -> dict[str, Array]:
        return {name: np.where([1, *kept], rows, 0.0) for name, rows in table.items()}

    return dataclasses.replace(
        model,
        particles=np.where(kept, model.particles, 0.0),
        exceptions=np.where(kept, model.exceptions, 0.0),
        particle_offsets=offsets(model.particle_offsets),
        exception_offsets=offsets(model.exception_offsets),
    )
