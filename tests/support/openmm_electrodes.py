"""A small cell with electrodes, and its comparison with OpenMM's own solver."""

import numpy as np
import openmm
import pytest
from openmm import ConstantPotentialForce, NonbondedForce

from openmm_systems import context_of, evaluate
from rbsog_openmm import get_charges
from reference import rms

VOLT = 96.48533212  # kJ/mol/e
METHODS = {"CG": ConstantPotentialForce.CG, "Matrix": ConstantPotentialForce.Matrix}


def cell(method="CG", mass=0):
    """Two unlike plates of 16 atoms, and 12 ions with a net charge, in a tilted box."""
    random, system = np.random.default_rng(0), openmm.System()
    system.setDefaultPeriodicBoxVectors([1.6, 0, 0], [0.4, 1.6, 0], [0, 0, 2.6])
    plate = 0.4 * np.indices((4, 4, 1)).reshape(3, -1).T
    ions = np.indices((2, 2, 3)).reshape(3, -1).T * [0.45, 0.8, 0.35] + [0.1, 0.1, 0.35]
    positions = np.vstack([plate, plate + [0, 0, 1.4], ions]) + random.normal(0, 0.02, (44, 3))
    force, pairs = ConstantPotentialForce(), NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for charge in [5] * 32 + [0.9, -0.7] * 6:  # an electrode's own are ignored
        system.addParticle(mass if charge == 5 else 20)
        force.addParticle(charge)
        pairs.addParticle(0, 0.3, 0.6)
    for i, product in ((32, 0), (35, 0.3)):
        force.addException(i, i + 1, product)
        pairs.addException(i, i + 1, 0, 0.25, product)
    force.addElectrode(set(range(16)), VOLT, 0.06, 0)
    force.addElectrode(set(range(16, 32)), -0.5 * VOLT, 0.1, 0.7)
    force.setConstantPotentialMethod(METHODS[method])
    force.setEwaldErrorTolerance(2e-6)
    for each in (force, pairs):
        each.setCutoffDistance(0.78)
        system.addForce(each)
    return system, positions, force, pairs


def openmms(system, positions):
    """On the CPU platform, since the Reference platform takes seconds for each solution."""
    return context_of(system, positions, platform="CPU")


def assert_same(ours, theirs, force):
    """`force` is the ConstantPotentialForce of `theirs`."""
    (energy, forces), expected = evaluate(ours), evaluate(theirs)
    assert energy == pytest.approx(expected[0], abs=0.01)
    assert rms(forces - expected[1]) < 2e-5 * rms(expected[1])
    assert get_charges(ours)._value == pytest.approx(force.getCharges(theirs)._value, abs=1e-5)
