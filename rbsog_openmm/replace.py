"""Swapping a System's PME for RBSOG."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import NonbondedForce, unit

from rbsog.hosting import Array, boolean
from rbsog_openmm.force import NAME, force_of
from rbsog_openmm.model import Model, engine_settings
from rbsog_openmm.parallel import serve

# The force error grows as cutoff^-3. Below this many angstroms, the default tolerance makes up for it.
_SHORT_CUTOFF = 8.0
_FROM_THE_SYSTEM = {"exclusions": "addException", "part": "setReciprocalSpaceForceGroup"}
_OTHER_ELECTROSTATICS = {
    "AmoebaMultipoleForce": "AMOEBA's multipoles and induced dipoles",
    "HippoNonbondedForce": "HIPPO's multipoles and induced dipoles",
    "ConstantPotentialForce": "electrodes whose charges are solved for",
}


def replace_pme(
    system: openmm.System, *, lennard_jones: bool = True, comm: Any = None, **keywords: Any
) -> openmm.System:
    """A copy of a PME or Ewald System in which RBSOG does the NonbondedForce's work.

    >>> system = replace_pme(system, P=500)

    With ``lennard_jones=False`` OpenMM keeps the Lennard-Jones term, which suits a GPU. The cutoff
    is the System's unless one is given. docs/reference.md has the other keywords.
    """
    if comm is not None:
        serve(comm)
    index, lennard_jones = find_pme(system), boolean("lennard_jones", lennard_jones)
    for name in _FROM_THE_SYSTEM.keys() & keywords:
        raise TypeError(
            f"replace_pme takes {name} from the NonbondedForce: use its {_FROM_THE_SYSTEM[name]}"
        )
    cutoff = system.getForce(index).getCutoffDistance()
    settings = engine_settings({"cutoff": cutoff, **keywords}, ("lennard_jones", "comm"))
    if "tolerance" not in keywords and settings["cutoff"] < _SHORT_CUTOFF:
        settings["tolerance"] /= 10
    swapped = copy.deepcopy(system)
    nonbonded = swapped.getForce(index)
    model = _read(nonbonded, settings, parallel=comm is not None)
    groups = _groups(nonbonded)

    offsets = model.particle_offsets.values()
    has_pairs = model.particles[:, 2].any() or any(rows[:, 3].any() for rows in offsets)
    if has_pairs and not lennard_jones:
        _discharge(nonbonded, model)
        model = _coulomb_only(model)
    else:
        swapped.removeForce(index)
    for part, group in groups.items():
        force = force_of(dataclasses.replace(model, settings=settings | {"part": part}))
        force.setForceGroup(group)
        swapped.addForce(force)
    return swapped


def find_pme(system: openmm.System) -> int:
    """The index of the one NonbondedForce to replace, or the reason why there is none."""
    if not isinstance(system, openmm.System):
        raise TypeError(f"expected an openmm.System, not {type(system).__name__}")
    forces = system.getForces()
    for force in forces:
        kind = type(force).__name__
        if force.getName() == NAME:
            raise ValueError(
                "this System already has an RBSOG force: swap the original System instead"
            )
        if kind in _OTHER_ELECTROSTATICS:
            raise ValueError(
                f"RBSOG handles fixed point charges, not {_OTHER_ELECTROSTATICS[kind]} ({kind}). "
                "Keep PME for this System."
            )
        if kind in ("CustomCVForce", "ATMForce") and "NonbondedForce" in _inner_types(force):
            raise ValueError(
                f"a NonbondedForce inside a {kind} cannot be replaced. Keep PME for it."
            )
    methods = {
        i: f.getNonbondedMethod() for i, f in enumerate(forces) if isinstance(f, NonbondedForce)
    }
    if NonbondedForce.LJPME in methods.values():
        raise ValueError(
            "LJPME sums dispersion over the lattice, which RBSOG does not. Create the System with "
            "nonbondedMethod=PME."
        )
    periodic = [i for i in methods if methods[i] in (NonbondedForce.PME, NonbondedForce.Ewald)]
    if not periodic:
        found = "has a cutoff or non-periodic method" if methods else "is missing"
        raise ValueError(
            f"there is no PME or Ewald sum to replace: the NonbondedForce {found}. Create the "
            "System with nonbondedMethod=PME, or add an RBSOGForce by hand."
        )
    if len(periodic) > 1:
        raise ValueError(f"the System has {len(periodic)} PME or Ewald forces: merge them into one")
    return periodic[0]


def _inner_types(force: openmm.Force) -> set[str]:
    if isinstance(force, openmm.CustomCVForce):
        inner = map(force.getCollectiveVariable, range(force.getNumCollectiveVariables()))
    else:
        inner = map(force.getForce, range(force.getNumForces()))
    return {type(each).__name__ for each in inner}


def _read(force: NonbondedForce, settings: dict[str, Any], parallel: bool) -> Model:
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


def _groups(force: NonbondedForce) -> dict[str, int]:
    """The force group of each part. Direct and reciprocal space become the near and far field."""
    near, far = force.getForceGroup(), force.getReciprocalSpaceForceGroup()
    far = near if far < 0 else far
    if not force.getIncludeDirectSpace():
        raise ValueError(
            "this NonbondedForce leaves direct space to another force, which assumes Ewald's "
            "splitting. RBSOG splits differently: use setIncludeDirectSpace(True), or keep PME."
        )
    return {"both": near} if near == far else {"near": near, "far": far}


def _discharge(force: NonbondedForce, model: Model) -> None:
    """Leave OpenMM's force with its Lennard-Jones terms and no mesh."""
    force.setNonbondedMethod(NonbondedForce.CutoffPeriodic)
    force.setReciprocalSpaceForceGroup(-1)
    for n, (_, sigma, epsilon) in enumerate(model.particles.tolist()):
        force.setParticleParameters(n, 0.0, sigma, epsilon)
    for n, (pair, row) in enumerate(
        zip(model.exception_pairs.tolist(), model.exceptions.tolist(), strict=True)
    ):
        force.setExceptionParameters(n, *pair, 0.0, *row[1:])
    for n in range(force.getNumParticleParameterOffsets()):
        name, index, _, *scales = force.getParticleParameterOffset(n)
        force.setParticleParameterOffset(n, name, index, 0.0, *scales)
    for n in range(force.getNumExceptionParameterOffsets()):
        name, index, _, *scales = force.getExceptionParameterOffset(n)
        force.setExceptionParameterOffset(n, name, index, 0.0, *scales)


def _coulomb_only(model: Model) -> Model:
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
