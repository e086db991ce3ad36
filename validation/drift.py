"""The drift of the total energy without a thermostat."""

from typing import Any

import numpy as np
import openmm
from scipy import stats

import water

_SAMPLES = 20


def drift(
    system: openmm.System, state: Any, timestep: float, duration: float, exact: Any = None
) -> tuple[float, float]:
    """In kJ/mol per ps, and its standard error. If the System's energy is noisy, pass an `exact`
    System to judge it by, so that only real heating shows."""
    integrator, energies = openmm.VerletIntegrator(timestep), []
    integrator.setConstraintTolerance(1e-7)
    context, stride = water.start(system, integrator, state), round(duration / timestep / _SAMPLES)
    judge = exact and water.start(exact, water.langevin(), state)
    for _ in range(_SAMPLES + 1):
        integrator.step(stride)
        now = judged = context.getState(positions=True, energy=True)
        if judge:
            judge.setPositions(now.getPositions(asNumpy=True))
            judged = judge.getState(energy=True)
        energies.append((judged.getPotentialEnergy() + now.getKineticEnergy())._value)
    fit = stats.linregress(np.arange(len(energies)) * stride * timestep, energies)
    return float(fit.slope), float(fit.stderr)
