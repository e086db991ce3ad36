"""Small Reference Contexts in which OpenMM evaluates a CustomNonbondedForce for us.

They take and return eV and angstrom.
"""

import copy
import math

import numpy as np
import openmm
from openmm import CustomNonbondedForce, unit

from rbsog.hosting import Array
from rbsog_openmm.units import ANGSTROMS_PER_NM, FORCE_FACTOR, KJ_MOL_PER_EV


def sample(force: CustomNonbondedForce, dimers: Array, radii: Array) -> Array:
    """The energies (dimers, radii) before any switch. A dimer is two rows of parameters.

    OpenMM reports forces one by one, but only the sum of the energies. So the expression is held at
    the distance that is asked for, and multiplied by the true one: the force is then the energy.
    """
    probe = _for_dimers(force, dimers)
    probe.setUseSwitchingFunction(False)
    probe.addGlobalParameter("rbsog_asked", 1.0)
    expression = force.getEnergyFunction().strip().rstrip(";")
    probe.setEnergyFunction(
        f"rbsog_true*rbsog_energy; rbsog_energy={expression}; r=rbsog_asked; rbsog_true=r"
    )
    context, cutoff = _context(probe), cutoff_of(force)
    context.setPositions(_dimer_positions(np.full(len(dimers), cutoff / 2), cutoff))
    energies = np.empty((len(dimers), len(radii)))
    for n, radius in enumerate(radii):
        context.setParameter("rbsog_asked", radius / ANGSTROMS_PER_NM)
        energies[:, n] = _forces(context)[::2, 0]
    return energies / KJ_MOL_PER_EV


def evaluate(force: CustomNonbondedForce, dimers: Array, distances: Array) -> tuple[Array, Array]:
    """With the force as it stands, at each row of `distances`: the energy, and each dimer's push."""
    context, energies, pushes = _context(_for_dimers(force, dimers)), [], []
    for row in distances:
        context.setPositions(_dimer_positions(row, cutoff_of(force)))
        energies.append(_energy(context))
        pushes.append(_forces(context)[1::2, 0] / FORCE_FACTOR)
    return np.array(energies), np.array(pushes)


def long_range_correction(force: CustomNonbondedForce) -> float:
    """Times the volume. It is all the energy there is when no two particles are within reach."""
    if not force.getUseLongRangeCorrection():
        return 0.0
    spacing = 1.1 * cutoff_of(force)
    points = _lattice(force.getNumParticles()) * spacing
    edge = points.max() + 3 * spacing
    context = _context(copy.deepcopy(force))
    context.setPeriodicBoxVectors(*np.eye(3) * edge / ANGSTROMS_PER_NM)
    context.setPositions(points / ANGSTROMS_PER_NM)
    return _energy(context) * edge**3


def cutoff_of(force: CustomNonbondedForce) -> float:
    return force.getCutoffDistance().value_in_unit(unit.nanometer) * ANGSTROMS_PER_NM


def _for_dimers(force: CustomNonbondedForce, dimers: Array) -> CustomNonbondedForce:
    probe = CustomNonbondedForce(force.getEnergyFunction())
    probe.setNonbondedMethod(probe.CutoffNonPeriodic)
    probe.setCutoffDistance(force.getCutoffDistance())
    probe.setUseSwitchingFunction(force.getUseSwitchingFunction())
    probe.setSwitchingDistance(force.getSwitchingDistance())
    for n in range(force.getNumPerParticleParameters()):
        probe.addPerParticleParameter(force.getPerParticleParameterName(n))
    for n in range(force.getNumComputedValues()):
        probe.addComputedValue(*force.getComputedValueParameters(n))
    for n in range(force.getNumTabulatedFunctions()):
        function = copy.deepcopy(force.getTabulatedFunction(n))
        probe.addTabulatedFunction(force.getTabulatedFunctionName(n), function)
    for row in np.concatenate(dimers).tolist():
        probe.addParticle(row)
    return probe


def _context(force: CustomNonbondedForce) -> openmm.Context:
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * cutoff_of(force))  # in nm: ten cutoffs
    for _ in range(force.getNumParticles()):
        system.addParticle(1.0)
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, openmm.VerletIntegrator(0.001), platform)


def _lattice(count: int) -> Array:
    side = math.ceil(count ** (1 / 3))
    return np.indices((side, side, side), float).reshape(3, -1).T[:count]


def _dimer_positions(distances: Array, cutoff: float) -> Array:
    """In nm. Each dimer lies along x, out of the others' reach."""
    points = np.repeat(_lattice(len(distances)) * 2.1 * cutoff, 2, axis=0)
    points[1::2, 0] += distances
    return points / ANGSTROMS_PER_NM


def _energy(context: openmm.Context) -> float:
    return context.getState(energy=True).getPotentialEnergy()._value / KJ_MOL_PER_EV


def _forces(context: openmm.Context) -> Array:
    return context.getState(forces=True).getForces(asNumpy=True)._value
