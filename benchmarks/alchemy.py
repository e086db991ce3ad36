"""Free-energy work in OpenMM beside its CPU PME, on one thread: time, and the error of differences."""

import copy
import functools
import os
from collections.abc import Callable

os.environ["OPENMM_CPU_THREADS"] = "1"

import numpy as np
import openmm

from common import alternate, arguments, print_table, rms, seconds, sized, use_cores
from free_energy import KT, enter, make_alchemical, molecule, reduced_energies, start
from rbsog.runtime.memory import Array
from rbsog_openmm import replace_pme

STEPS = sized(20, 3)
DOUBLE_EXPONENTIAL = (
    "sqrt(epsilon1*epsilon2)*(beta*exp(alpha*x) - alpha*exp(beta*x))/(alpha - beta);"
    "x = 1 - r/(2^(1/6)*(sigma1 + sigma2)/2)"
)


def nonbonded(system: openmm.System) -> openmm.NonbondedForce:
    return next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))


def with_constants(system: openmm.System) -> openmm.System:
    """The soft core gives way to a double exponential on all pairs, with two global parameters."""
    system = copy.deepcopy(system)
    soft, plain = system.getForces()[-1], nonbonded(system)
    force = openmm.CustomNonbondedForce(DOUBLE_EXPONENTIAL)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(plain.getCutoffDistance())
    force.setUseLongRangeCorrection(True)
    for name, value in (("alpha", 16.5), ("beta", 4.5), ("lambda_sterics", 1)):
        force.addGlobalParameter(name, value)
    for name in ("sigma", "epsilon"):
        force.addPerParticleParameter(name)
    for n in range(system.getNumParticles()):
        force.addParticle(soft.getParticleParameters(n)[:2])
        plain.setParticleParameters(n, *plain.getParticleParameters(n)[:2], 0)
    for n in range(soft.getNumExclusions()):
        force.addExclusion(*soft.getExclusionParticles(n))
    system.removeForce(system.getNumForces() - 1)
    system.addForce(force)
    return system


def soft_core(context: openmm.Context) -> None:
    enter(context, (0, 0.5)).getIntegrator().step(STEPS)


def switching(context: openmm.Context) -> None:
    for x in 0.75 + 0.25 * np.cos(np.linspace(0, 2 * np.pi, STEPS)):
        enter(context, (2 * x - 1, x)).getIntegrator().step(1)


def eleven_states(context: openmm.Context) -> None:
    enter(context, (1, 1)).getIntegrator().step(1)  # a new frame
    reduced_energies(context)


def coupled(context: openmm.Context) -> None:
    enter(context, (1, 1)).getIntegrator().step(STEPS)


def at(system: openmm.System, state: openmm.State) -> openmm.Context:
    integrator = openmm.LangevinMiddleIntegrator(298, 2, 0.002)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
    context.setState(state)
    return context


def results(context: openmm.Context) -> tuple[Array, Array]:
    """The energies of the states above the first, and the forces in the first."""
    energies = KT * np.array(reduced_energies(context))
    forces = enter(context, (1, 1)).getState(forces=True).getForces(asNumpy=True)._value
    return energies - energies[0], forces


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--edge", type=float, default=sized(3.0, 2.1), help="in nm")
    options = parser.parse_args()
    use_cores(1)
    system, positions = molecule(options.edge)
    nonbonded(system).setCutoffDistance(1.0)
    make_alchemical(system)
    settling = start(replace_pme(system), positions)
    settling.getIntegrator().step(sized(300, 1))
    state = settling.getState(positions=True, velocities=True)

    rows = []
    cases: list[tuple[openmm.System, dict[str, Callable[[openmm.Context], None]]]] = [
        (
            system,
            {"soft-core dynamics": soft_core, "switching": switching, "11 states": eleven_states},
        ),
        (with_constants(system), {"constant global parameters": coupled}),
    ]
    for pme, works in cases:
        nonbonded(tight := copy.deepcopy(pme)).setEwaldErrorTolerance(1e-6)
        gaps, forces = results(at(tight, state))
        contexts = [
            at(each, state) for each in (pme, replace_pme(copy.deepcopy(pme), in_place=True))
        ]
        found = [results(context) for context in contexts]
        force_errors = " / ".join(f"{rms(f - forces) / rms(forces):.1e}" for _, f in found)
        gap_errors = " / ".join(f"{abs(g - gaps).max():.3f}" for g, _ in found)
        for name, work in works.items():
            for context in contexts:  # water may have entered a soft core
                context.setState(state)
            tasks = [functools.partial(seconds, functools.partial(work, c)) for c in contexts]
            theirs, ours = alternate(dict(enumerate(tasks)), sized(9, 1)).values()
            each = 1e3 / (1 if work is eleven_states else STEPS)
            rows.append([name, theirs * each, ours * each, theirs / ours, force_errors, gap_errors])
    print(f"{system.getNumParticles()} atoms. Errors are PME's / rbsog's, against PME at 1e-6.")
    print_table(["work", "PME, ms", "rbsog, ms", "speed-up", "force error", "gaps, kJ/mol"], rows)


if __name__ == "__main__":
    main()
