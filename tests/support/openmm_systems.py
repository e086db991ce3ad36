"""Systems built from the files that ship with OpenMM."""

import functools
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from reference import numerical_virial, rms
from systems import CELLS, disordered, neighbour_pairs

DATA = Path(app.__file__).parent / "data"
MIXED = "; s=(sigma1+sigma2)/2; e=4*sqrt(epsilon1*epsilon2)"
TWELVE_SIX = "e*((s/r)^12 - (s/r)^6)" + MIXED
EXPONENTIAL = "e*(exp(13*(1 - r/s)) - (s/r)^6/(1 + (0.8*s/r)^12))" + MIXED


@functools.cache
def _solvated(model, forcefield, edge):
    modeller = app.Modeller(app.Topology(), [])
    packed = {"tip3pfb": "tip3p", "opc3": "tip3p", "tip4pfb": "tip4pew", "opc": "tip4pew"}
    modeller.addSolvent(app.ForceField(*forcefield), packed.get(model, model), boxSize=[edge] * 3)
    return modeller


def water(model="spce", edge=2.1, forcefield=None, **options):
    """Topology, System and positions."""
    forcefield = forcefield or (f"{model}.xml",)
    modeller = _solvated(model, forcefield, edge)
    options = {"nonbondedMethod": app.PME, "nonbondedCutoff": 1.0} | options
    system = app.ForceField(*forcefield).createSystem(modeller.topology, **options)
    return modeller.topology, system, np.array(modeller.positions.value_in_unit(unit.nanometer))


def mixture():
    """Charged, triclinic, switched, with exceptions and offsets."""
    positions, cell, charges = frame = disordered(1.1 * CELLS["triclinic"], net_charge=2)
    system, force, random = openmm.System(), openmm.NonbondedForce(), np.random.default_rng(0)
    system.setDefaultPeriodicBoxVectors(*cell / 10)
    force.setNonbondedMethod(force.PME)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.7)
    for charge in charges:
        system.addParticle(10)
        force.addParticle(charge, random.uniform(0.2, 0.3), random.choice([0, 0.4, 2.0]))
    bonds = [
        (i, j)
        for i, j in neighbour_pairs(frame).tolist()
        if np.linalg.norm(positions[i] - positions[j]) < 6
    ]
    for n, (i, j) in enumerate(bonds):
        force.addException(i, j, n % 2 * 0.3, 0.25, n % 3 * 0.4)
    force.addGlobalParameter("lambda", 0.25)
    force.addParticleParameterOffset("lambda", 3, 0.7, 0.02, 1.5)
    force.addParticleParameterOffset("lambda", 8, -0.2, 0, 0)
    force.addExceptionParameterOffset("lambda", 0, -0.4, 0.01, 0.6)
    system.addForce(force)
    return system, positions / 10


def with_custom(expression=TWELVE_SIX, keep_lennard_jones=False):
    """The charged, triclinic mixture with three types in a custom force, which is returned too."""
    system, positions = mixture()
    plain, force = nonbonded(system), openmm.CustomNonbondedForce(expression)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.addPerParticleParameter("sigma")
    force.addPerParticleParameter("epsilon")
    for n in range(len(positions)):
        force.addParticle([(0.22, 0.5), (0.3, 1.5), (0.25, 0)][n % 3])
        if not keep_lennard_jones:
            plain.setParticleParameters(n, plain.getParticleParameters(n)[0], 1, 0)
    if not keep_lennard_jones:
        plain.setParticleParameterOffset(0, "lambda", 3, 0.7, 0, 0)
    for n in range(plain.getNumExceptions()):
        force.addExclusion(*plain.getExceptionParameters(n)[:2])
    system.addForce(force)
    return system, positions, force


def through_xml(system):
    return openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(system))


def nonbonded(system):
    return next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))


def context_of(system, positions, integrator=None, platform="Reference"):
    integrator = integrator or openmm.VerletIntegrator(0.001)
    options = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName(platform), options
    )
    context.setPositions(positions)
    context.computeVirtualSites()
    return context


def evaluate(context, groups=-1):
    state = context.getState(energy=True, forces=True, groups=groups)
    return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value


def positions_of(context):
    return context.getState(positions=True).getPositions(asNumpy=True)._value


def strain_derivative(context):
    """The virial, by finite differences."""

    def energy(x, cell):  # turned so that the box is triangular, as OpenMM wants
        triangular = np.linalg.cholesky(cell @ cell.T)
        context.setPeriodicBoxVectors(*triangular)
        context.setPositions(x @ np.linalg.inv(cell) @ triangular)
        return evaluate(context)[0]

    box = context.getState().getPeriodicBoxVectors(asNumpy=True)._value
    return numerical_virial(energy, positions_of(context), box)


def tight_pme(system, positions):
    copy = openmm.XmlSerializer.clone(system)
    nonbonded(copy).setEwaldErrorTolerance(1e-6)
    return context_of(copy, positions)


def assert_agree(context, reference, energy=1e-4, force=3e-4):
    found, expected = evaluate(context), evaluate(reference)
    assert abs(found[0] / expected[0] - 1) < energy
    assert rms(found[1] - expected[1]) < force * rms(expected[1])
