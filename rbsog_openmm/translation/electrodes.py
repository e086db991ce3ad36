"""Translating between a ConstantPotentialForce and a ForceModel."""

import dataclasses
import math
from typing import Any

import numpy as np
import openmm
from openmm import ConstantPotentialForce, NonbondedForce

from rbsog.hosting import Electrodes, checks
from rbsog_openmm.translation.matching import in_order_of, same_structure
from rbsog_openmm.translation.model import ElectrodeModel, ForceModel
from rbsog_openmm.translation.nonbonded import LATTICE_SUMS, read_force
from rbsog_openmm.translation.options import option, set_options, table
from rbsog_openmm.translation.units import ANGSTROMS_PER_NM, FORCE_FACTOR, KJ_MOL_PER_EV

_UPDATED = "ExternalField", "ChargeConstraintTarget"  # by updateParametersInContext
_FIXED = (
    "CutoffDistance",
    "EwaldErrorTolerance",
    "PMEParameters",
    "ConstantPotentialMethod",
    "UsePreconditioner",
    "CGErrorTolerance",
    "UseChargeConstraint",
)


def read_electrodes(
    force: ConstantPotentialForce, settings: dict[str, Any], parallel: bool
) -> ForceModel:
    """The Coulomb term that the force describes. A ValueError says what is wrong with it."""
    charges, exceptions = table(force, "Particle", 1), table(force, "Exception", 3)
    rows = [option(force, "ElectrodeParameters", n) for n in range(force.getNumElectrodes())]
    electrodes = ElectrodeModel(
        members=[np.array(sorted(row[0]), np.int64) for row in rows],
        parameters=np.reshape([row[1:] for row in rows], (-1, 3)),
        options={name: option(force, name) for name in (*_UPDATED, *_FIXED)},
    )
    model = ForceModel(
        settings=settings,
        particles=np.pad(charges, ((0, 0), (0, 2))),
        exception_pairs=exceptions[:, :2].astype(np.int64),
        exceptions=np.pad(exceptions[:, 2:], ((0, 0), (0, 2))),
        periodic_exceptions=force.getExceptionsUsePeriodicBoundaryConditions(),
        parallel=parallel,
        terms="coulomb",
        electrodes=electrodes,
    )
    _check(model, electrodes)
    return model


def electrode_force(model: ForceModel) -> ConstantPotentialForce:
    """The ConstantPotentialForce that a model with electrodes stands for."""
    assert model.electrodes is not None
    force, (members, parameters, options) = ConstantPotentialForce(), model.electrodes
    set_options(force, options)
    force.setExceptionsUsePeriodicBoundaryConditions(model.periodic_exceptions)
    for charge in model.particles[:, 0].tolist():
        force.addParticle(charge)
    for pair, row in zip(model.exception_pairs.tolist(), model.exceptions.tolist(), strict=True):
        force.addException(*pair, row[0])
    for atoms, row in zip(members, parameters.tolist(), strict=True):
        force.addElectrode(set(atoms.tolist()), *row)
    return force


def write_electrodes(force: ConstantPotentialForce, new: ElectrodeModel) -> None:
    """Give the force what an update may change of its electrodes."""
    set_options(force, {name: new.options[name] for name in _UPDATED})
    for n, (atoms, row) in enumerate(zip(new.members, new.parameters.tolist(), strict=True)):
        force.setElectrodeParameters(n, set(atoms.tolist()), *row)


def updated_electrodes(new: ElectrodeModel, old: ElectrodeModel) -> ElectrodeModel:
    """What updateParametersInContext makes of `old`, if it allows the change."""
    same_atoms = np.array_equal(np.sort(new.atoms), np.sort(old.atoms))
    if len(new.members) != len(old.members) or not same_atoms:
        raise ValueError("an update cannot add electrodes, or change which particles are in any")
    return new._replace(options=old.options | {name: new.options[name] for name in _UPDATED})


def check_masses(system: openmm.System, electrodes: ElectrodeModel) -> None:
    """Refuse a matrix for electrodes that move, as OpenMM does."""
    atoms = electrodes.atoms.tolist() if _wants_matrix(electrodes) else []
    if any(system.getParticleMass(atom)._value for atom in atoms):
        raise ValueError("the Matrix method needs electrode particles of zero mass: or choose CG")


def with_lennard_jones(model: ForceModel, force: NonbondedForce) -> ForceModel:
    """Add the Lennard-Jones force that goes with electrodes. A ValueError says why it cannot be."""
    if force.getNonbondedMethod() not in (force.CutoffPeriodic, *LATTICE_SUMS):
        raise ValueError("it is not periodic")
    if force.getReciprocalSpaceForceGroup() >= 0 and force.getNonbondedMethod() == force.LJPME:
        raise ValueError("it has a force group for reciprocal space")
    other = uncharged(read_force(force, model.settings, model.parallel))
    if not same_structure(other, model):
        raise ValueError("its exceptions are not those of the ConstantPotentialForce")
    if len(model.exceptions) and other.periodic_exceptions != model.periodic_exceptions:
        raise ValueError(
            "it and the ConstantPotentialForce differ in whether exceptions are periodic"
        )
    other = in_order_of(other, model)
    return dataclasses.replace(
        other,
        particles=other.particles + model.particles,
        exceptions=other.exceptions + model.exceptions,
        terms="all",
        electrodes=model.electrodes,
    )


def uncharged(model: ForceModel) -> ForceModel:
    """The Lennard-Jones term of a NonbondedForce that has no other, or a ValueError."""
    offsets = *model.particle_offsets.values(), *model.exception_offsets.values()
    charges = model.particles[:, 0], model.exceptions[:, 0], *(rows[:, 1] for rows in offsets)
    if any(each.any() for each in charges):
        raise ValueError("it has charges of its own, beside those of the ConstantPotentialForce")
    return model.only("lennard_jones")


def in_engine_units(electrodes: ElectrodeModel) -> Electrodes:
    """OpenMM's width is the root of two times the Gaussian's standard deviation."""
    sizes, options = [len(atoms) for atoms in electrodes.members], electrodes.options
    potentials, widths, thomas_fermi = electrodes.parameters.repeat(sizes, axis=0).T
    return Electrodes(
        atoms=electrodes.atoms,
        potentials=potentials / KJ_MOL_PER_EV,
        widths=widths * ANGSTROMS_PER_NM / math.sqrt(2),
        thomas_fermi=thomas_fermi / ANGSTROMS_PER_NM,
        field=np.divide(options["ExternalField"], FORCE_FACTOR),
        total_charge=options["ChargeConstraintTarget"] if options["UseChargeConstraint"] else None,
        tolerance=None
        if _wants_matrix(electrodes)
        else options["CGErrorTolerance"] / KJ_MOL_PER_EV,
    )


def _wants_matrix(electrodes: ElectrodeModel) -> bool:
    return electrodes.options["ConstantPotentialMethod"] == ConstantPotentialForce.Matrix


def _check(model: ForceModel, electrodes: ElectrodeModel) -> None:
    """OpenMM checks its force when it makes a Context, but will never see this one's parameters."""
    atoms, count, options = electrodes.atoms, len(model.particles), electrodes.options
    checks.finite_array("the ConstantPotentialForce's charges", model.particles[:, 0], (None,))
    checks.finite_array("the electrodes' parameters", electrodes.parameters, (None, 3))
    checks.finite_array(
        "the field and the total charge", np.hstack([options[n] for n in _UPDATED]), (4,)
    )
    if len(outside := atoms[(atoms < 0) | (atoms >= count)]):
        raise ValueError(f"an electrode has the particle {outside[0]}, and there are only {count}")
    listings = np.bincount(atoms, minlength=count)
    if listings.max(initial=0) > 1:
        raise ValueError(f"particle {listings.argmax()} is in two electrodes: keep it in one")
    if len(excepted := np.intersect1d(atoms, model.exception_pairs)):
        raise ValueError(f"particle {excepted[0]} is in an electrode, and so can have no exception")
    for n, (_, width, thomas_fermi) in enumerate(electrodes.parameters):
        if width <= 0 or thomas_fermi < 0:
            raise ValueError(
                f"electrode {n} needs a positive Gaussian width, and a Thomas-Fermi scale of at least 0"
            )
    if options["UseChargeConstraint"] and not len(atoms):
        raise ValueError("a constraint on the total charge needs an electrode: add one, or drop it")
