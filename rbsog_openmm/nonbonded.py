"""Translating between a NonbondedForce and a Model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from openmm import NonbondedForce, unit

from rbsog.hosting import Array
from rbsog_openmm.model import Model
from rbsog_openmm.units import ANGSTROMS_PER_NM

LATTICE_SUMS = NonbondedForce.Ewald, NonbondedForce.PME, NonbondedForce.LJPME


def read_force(force: NonbondedForce, settings: dict[str, Any], parallel: bool) -> Model:
    def table(get: Callable[[int], Any], count: int, width: int) -> Array:
        # The getters return OpenMM's own units, and converting each Quantity would take seconds.
        values = [getattr(x, "_value", x) for n in range(count) for x in get(n)]
        return np.array(values, float).reshape(count, width)

    def offsets(get: Callable[[int], Any], count: int) -> dict[str, Array]:
        rows = [get(n) for n in range(count)]
        return {
            name: np.array([r[1:] for r in rows if r[0] == name], float)
            for name in {r[0] for r in rows}
        }

    exceptions = table(force.getExceptionParameters, force.getNumExceptions(), 5)
    switch = force.getSwitchingDistance().value_in_unit(unit.nanometer)
    return Model(
        settings=settings,
        particles=table(force.getParticleParameters, force.getNumParticles(), 3),
        exception_pairs=exceptions[:, :2].astype(np.int64),
        exceptions=exceptions[:, 2:],
        periodic_exceptions=force.getExceptionsUsePeriodicBoundaryConditions(),
        mixing="lorentz-berthelot",
        switch=max(switch, 1e-12) if force.getUseSwitchingFunction() else None,
        dispersion_correction=force.getUseDispersionCorrection(),
        dispersion=force.getNonbondedMethod() == force.LJPME,
        parallel=parallel,
        defaults={
            force.getGlobalParameterName(n): force.getGlobalParameterDefaultValue(n)
            for n in range(force.getNumGlobalParameters())
        },
        particle_offsets=offsets(
            force.getParticleParameterOffset, force.getNumParticleParameterOffsets()
        ),
        exception_offsets=offsets(
            force.getExceptionParameterOffset, force.getNumExceptionParameterOffsets()
        ),
    )


def pme_force(model: Model) -> NonbondedForce:
    """The reverse of `read_force`."""
    needs = {
        "geometric mixing": model.mixing != "lorentz-berthelot",
        f"the {model.settings['boundary']} boundary": model.settings["boundary"] != "tinfoil",
    }
    if lacking := [name for name, needed in needs.items() if needed]:
        raise ValueError(f"this force uses {lacking[0]}, which a NonbondedForce cannot express")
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


def discharge(force: NonbondedForce, model: Model) -> None:
    """Leave OpenMM's force with its Lennard-Jones terms and no mesh."""
    force.setNonbondedMethod(NonbondedForce.CutoffPeriodic)
    force.setReciprocalSpaceForceGroup(-1)
    write_lennard_jones(force, model)
    for n in range(force.getNumParticleParameterOffsets()):
        name, index, _, *scales = force.getParticleParameterOffset(n)
        force.setParticleParameterOffset(n, name, index, 0.0, *scales)
    for n in range(force.getNumExceptionParameterOffsets()):
        name, index, _, *scales = force.getExceptionParameterOffset(n)
        force.setExceptionParameterOffset(n, name, index, 0.0, *scales)


def write_lennard_jones(force: NonbondedForce, model: Model) -> None:
    for n, (_, sigma, epsilon) in enumerate(model.particles.tolist()):
        force.setParticleParameters(n, 0.0, sigma, epsilon)
    for n, (pair, row) in enumerate(
        zip(model.exception_pairs.tolist(), model.exceptions.tolist(), strict=True)
    ):
        force.setExceptionParameters(n, *pair, 0.0, *row[1:])


def coulomb_only(model: Model) -> Model:
    return dataclasses.replace(
        model,
        particles=model.particles * [1, 0, 0],
        exceptions=model.exceptions * [1, 0, 0],
        switch=None,
        dispersion_correction=False,
        particle_offsets={
            name: rows * [1, 1, 0, 0] for name, rows in model.particle_offsets.items()
        },
        exception_offsets={
            name: rows * [1, 1, 0, 0] for name, rows in model.exception_offsets.items()
        },
    )
