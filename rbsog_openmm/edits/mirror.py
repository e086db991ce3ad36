"""The NonbondedForce with which OpenMM does the Lennard-Jones term, under `lennard_jones=False`."""

import numpy as np
import openmm
from openmm import NonbondedForce

from rbsog.hosting import Array
from rbsog_openmm.edits.inert import MIRROR
from rbsog_openmm.translation.model import ForceModel, digest_of
from rbsog_openmm.translation.nonbonded import pme_force, rows_of, write_parameters
from rbsog_openmm.translation.options import defaults_of, set_defaults

_OPTIONS = (
    "ForceGroup",
    "CutoffDistance",
    "SwitchingDistance",
    "UseSwitchingFunction",
    "UseDispersionCorrection",
    "ExceptionsUsePeriodicBoundaryConditions",
)


def new_mirror(nonbonded: NonbondedForce, model: ForceModel) -> NonbondedForce:
    """A NonbondedForce without charges, from one with them and the model that was read from it."""
    mirror = pme_force(model.only("lennard_jones"))
    mirror.setName(MIRROR)
    mirror.setNonbondedMethod(mirror.CutoffPeriodic)
    copy_options(nonbonded, mirror)
    return mirror


def copy_options(nonbonded: NonbondedForce, mirror: NonbondedForce) -> None:
    """Copy what a new Context reads, and an update does not."""
    for name in _OPTIONS:
        getattr(mirror, f"set{name}")(getattr(nonbonded, f"get{name}")())
    set_defaults(mirror, defaults_of(nonbonded))


def write_mirror(mirror: NonbondedForce, model: ForceModel, digest: str | None) -> str:
    """Give it the model's Lennard-Jones terms, and return their digest. `digest` is the last one."""
    bare = model.only("lennard_jones")
    wanted = rows_digest(bare.particles, bare.exceptions)
    if rows_digest(*rows_of(mirror)) not in (digest, wanted):
        raise ValueError(f"{MIRROR!r} only mirrors the original NonbondedForce: edit that one")
    write_parameters(mirror, bare)
    return wanted


def update_mirror(mirror: NonbondedForce, context: openmm.Context) -> None:
    """Have a Context take on its parameters."""
    try:
        openmm._openmm.NonbondedForce_updateParametersInContext(mirror, context)
    except openmm.OpenMMException:  # without its charges, a 1-4 pair passed for an exclusion
        context.reinitialize(preserveState=True)


def rows_digest(particles: Array, exceptions: Array) -> str:
    """A digest of the parameters of a force's particles and exceptions."""
    return digest_of(
        np.ascontiguousarray(rows[:, -3:], "<f8").tobytes() for rows in (particles, exceptions)
    )
