"""Copying a System. OpenMM does so by serialising it, which fails for some PythonForces."""

import threading
from collections.abc import Mapping

import numpy as np
import openmm
from openmm import _openmm

from rbsog.hosting import Array
from rbsog_openmm.workarounds.entry import entry_point


def copy_system(
    system: openmm.System, instead: Mapping[int, openmm.Force | None] | None = None
) -> openmm.System:
    """A copy, with other forces, or none, at the indices of `instead`."""
    duplicate = openmm.System()
    duplicate.setDefaultPeriodicBoxVectors(*system.getDefaultPeriodicBoxVectors())
    for n in range(system.getNumParticles()):
        duplicate.addParticle(_openmm.System_getParticleMass(system, n))  # without a slow Quantity
        if system.isVirtualSite(n):
            site = system.getVirtualSite(n)
            duplicate.setVirtualSite(n, type(site)(site))
    for n in range(system.getNumConstraints()):
        duplicate.addConstraint(*_openmm.System_getConstraintParameters(system, n))
    for n in range(system.getNumForces()):
        force = instead[n] if instead and n in instead else _copy_force(system, system.getForce(n))
        if force is not None:
            duplicate.addForce(force)
    return duplicate


class Borrower(openmm.System):
    """Holds a force that another System owns. It is never deleted, since it would delete that too."""


def context_for(force: openmm.PythonForce, particles: int) -> openmm.Context:
    """A Context in which to call this force alone, since OpenMM never hands back its function."""
    borrower = Borrower()
    borrower.thisown = False
    for _ in range(particles):
        borrower.addParticle(1.0)
    _openmm.System_addForce(borrower, force)
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(borrower, openmm.VerletIntegrator(0.001), platform)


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
    """Evaluates a PythonForce that stays in its System."""

    def __init__(self, owner: openmm.System, force: openmm.PythonForce) -> None:
        self._owner, self._address = owner, int(force.this)
        self._names = list(force.getGlobalParameters())
        self._periodic = force.usesPeriodicBoundaryConditions()
        self._lock = threading.Lock()
        self._context = context_for(force, owner.getNumParticles())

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
