"""Copying a System. OpenMM does so by serialising it, which fails for some PythonForces."""

import threading

import numpy as np
import openmm
from openmm import _openmm

from rbsog.hosting import Array
from rbsog_openmm.entry import entry_point


def copy_system(system: openmm.System, without: tuple[int, ...] = ()) -> openmm.System:
    """A copy, less the forces at the indices `without`."""
    duplicate = _particles_of(system)
    for n in range(system.getNumParticles()):
        if system.isVirtualSite(n):
            site = system.getVirtualSite(n)
            duplicate.setVirtualSite(n, type(site)(site))
    for n in range(system.getNumConstraints()):
        duplicate.addConstraint(*_openmm.System_getConstraintParameters(system, n))
    for n in range(system.getNumForces()):
        if n not in without:
            duplicate.addForce(_copy_force(system, system.getForce(n)))
    return duplicate


def _particles_of(system: openmm.System) -> openmm.System:
    bare = openmm.System()
    bare.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for n in range(system.getNumParticles()):
        bare.addParticle(_openmm.System_getParticleMass(system, n))  # without a slow Quantity
    return bare


def _copy_force(system: openmm.System, force: openmm.Force) -> openmm.Force:
    try:
        return openmm.XmlSerializer.clone(force)
    except openmm.OpenMMException:
        if not isinstance(force, openmm.PythonForce):
            raise
    stand_in = openmm.PythonForce(_Relay(system, force), dict(force.getGlobalParameters()))
    stand_in.setName(force.getName())
    stand_in.setForceGroup(force.getForceGroup())
    stand_in.setUsesPeriodicBoundaryConditions(force.usesPeriodicBoundaryConditions())
    return stand_in


class _Relay:
    """Evaluates a PythonForce that stays in its System, since OpenMM never hands back its function."""

    def __init__(self, owner: openmm.System, force: openmm.PythonForce) -> None:
        self._owner, self._address = owner, int(force.this)
        self._names = list(force.getGlobalParameters())
        self._periodic = force.usesPeriodicBoundaryConditions()
        self._lock = threading.Lock()
        borrower = _particles_of(owner)
        borrower.thisown = False  # a System that is deleted deletes its forces
        _openmm.System_addForce(borrower, force)
        platform = openmm.Platform.getPlatformByName("Reference")
        self._context = openmm.Context(borrower, openmm.VerletIntegrator(0.001), platform)

    @entry_point
    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        if all(int(force.this) != self._address for force in self._owner.getForces()):
            raise RuntimeError(
                "a PythonForce that cannot be pickled was removed from the original System, which "
                "shares it with this one: leave it there"
            )
        with self._lock:
            context = self._context
            context.setTime(state.getTime())
            context.setStepCount(state.getStepCount())
            if self._periodic:
                context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
            for name in self._names:
                context.setParameter(name, state.getParameters()[name])
            context.setPositions(state.getPositions(asNumpy=True))
            found = context.getState(energy=True, forces=True)
        return found.getPotentialEnergy()._value, np.asarray(found.getForces(asNumpy=True)._value)
