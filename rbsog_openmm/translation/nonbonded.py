"""Translating between a NonbondedForce and a ForceModel."""

from typing import Any

import numpy as np
import openmm
from openmm import NonbondedForce, unit

from rbsog.hosting import Array
from rbsog_openmm.translation.model import ForceModel
from rbsog_openmm.translation.options import defaults_of, option, set_defaults, table
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM

LATTICE_SUMS = NonbondedForce.Ewald, NonbondedForce.PME, NonbondedForce.LJPME


def read_force(force: NonbondedForce, settings: dict[str, Any], parallel: bool) -> ForceModel:
    """All that the force holds. `settings` and `parallel` are passed on to the model."""
    particles, exceptions = rows_of(force)
    switch = force.getSwitchingDistance().value_in_unit(unit.nanometer)
    return ForceModel(
        settings=settings,
        particles=particles,
        exception_pairs=exceptions[:, :2].astype(np.int64),
        exceptions=exceptions[:, 2:],
        periodic_exceptions=force.getExceptionsUsePeriodicBoundaryConditions(),
        switch=max(switch, 1e-12) if force.getUseSwitchingFunction() else None,
        dispersion_correction=force.getUseDispersionCorrection(),
        dispersion=force.getNonbondedMethod() == force.LJPME,
        parallel=parallel,
        defaults=defaults_of(force),
        particle_offsets=_offsets_of(force, "Particle"),
        exception_offsets=_offsets_of(force, "Exception"),
    )


def rows_of(force: NonbondedForce) -> tuple[Array, Array]:
    """The parameters of its particles, (n, 3), and its exceptions after their pairs, (m, 5)."""
    return table(force, "Particle", 3), table(force, "Exception", 5)


def write_parameters(force: NonbondedForce, model: ForceModel) -> None:
    """Give the force what an update takes from a model, whose exceptions are in the same order."""
    particles, exceptions = rows_of(force)
    for n in np.flatnonzero((model.particles != particles).any(axis=1)).tolist():
        force.setParticleParameters(n, *model.particles[n].tolist())
    for n in np.flatnonzero((model.exceptions != exceptions[:, 2:]).any(axis=1)).tolist():
        pair = exceptions[n, :2].astype(int).tolist()
        force.setExceptionParameters(n, *pair, *model.exceptions[n].tolist())
    _write_offsets(force, model)


def write_charges(force: openmm.Force, new: ForceModel, shown: ForceModel | None) -> None:
    """Set the charges and their products, in a NonbondedForce or a ConstantPotentialForce.

    If it is known what the force has `shown`, only those that differ are touched.
    """
    for item, field, column in (("Particle", "particles", 0), ("Exception", "exceptions", 2)):
        values = getattr(new, field)[:, 0]
        old = getattr(shown, field)[:, 0] if shown else np.nan
        for n in np.flatnonzero(values != old).tolist():
            row = option(force, f"{item}Parameters", n)
            row = row if isinstance(row, list) else [row]
            row[column] = values.item(n)
            getattr(force, f"set{item}Parameters")(n, *row)


def check_expressible(model: ForceModel) -> None:
    """Raise unless OpenMM's own forces can describe the model."""
    needs = {
        "geometric mixing": model.mixing != "lorentz-berthelot",
        f"the {model.settings['boundary']} boundary": model.settings["boundary"] != "tinfoil",
    }
    if lacking := [name for name, needed in needs.items() if needed]:
        raise ValueError(f"this force uses {lacking[0]}, which a NonbondedForce cannot express")


def pme_force(model: ForceModel) -> NonbondedForce:
    """The NonbondedForce that a model stands for."""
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
    _write_offsets(force, model)
    return force


def _offsets_of(force: NonbondedForce, item: str) -> dict[str, Array]:
    """The offsets of each "Particle" or "Exception" by parameter, as rows of (index, three scales)."""
    count = getattr(force, f"getNum{item}ParameterOffsets")()
    rows = [option(force, f"{item}ParameterOffset", n) for n in range(count)]
    return {
        name: np.array([row[1:] for row in rows if row[0] == name], float)
        for name in sorted({row[0] for row in rows})
    }


def _write_offsets(force: NonbondedForce, model: ForceModel) -> None:
    """Give the force the model's global parameters and offsets.

    No method removes an offset, so a spare one gets zero scales.
    """
    declared = defaults_of(force)
    for name in [name for name in model.defaults if name not in declared]:
        force.addGlobalParameter(name, 0.0)
    set_defaults(force, model.defaults)
    for item, wanted in (
        ("Particle", model.particle_offsets),
        ("Exception", model.exception_offsets),
    ):
        rows, present = _listed(wanted), _listed(_offsets_of(force, item))
        if rows != present:
            rows += [(name, index, 0.0, 0.0, 0.0) for name, index, *_ in present[len(rows) :]]
            for n, row in enumerate(rows[: len(present)]):
                getattr(force, f"set{item}ParameterOffset")(n, *row)
            for row in rows[len(present) :]:
                getattr(force, f"add{item}ParameterOffset")(*row)


def _listed(offsets: dict[str, Array]) -> list[tuple[Any, ...]]:
    return [
        (name, int(n), *scales) for name, rows in offsets.items() for n, *scales in rows.tolist()
    ]
