"""PME beside RBSOG on the user's own System: error, noise and time."""

import functools
import statistics
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import openmm
from openmm import unit

from rbsog import NoiseWarning
from rbsog.hosting import Array, MethodKeywords, Settings, checks, shared_keywords
from rbsog_openmm.access import get_noise, get_summary
from rbsog_openmm.replace import check_swappable, replace_pme
from rbsog_openmm.translation.model import DEFAULT_NOISE
from rbsog_openmm.translation.system import find_coulomb
from rbsog_openmm.translation.units import FORCE_UNIT, Measure
from rbsog_openmm.workarounds.copying import copy_system

_ROUNDS = 5


@dataclass(frozen=True)
class Row:
    """One solver's errors and speed."""

    solver: str
    energy_error: float  # of one evaluation, relative to the nonbonded energy
    force_error: float  # RMS, of one evaluation, relative to the RMS nonbonded force
    noise: float  # the estimated RMS random force, in kJ/mol/nm
    milliseconds: float  # per Langevin step


@dataclass(frozen=True)
class Comparison:
    """The errors and speeds of PME and RBSOG. Print it, or read its `rows`: the first is PME's."""

    rows: tuple[Row, ...]

    def __str__(self) -> str:
        lines = [f"{'':<24}energy error  force error  noise (kJ/mol/nm)  ms/step  speed-up"]
        lines += [
            f"{row.solver:<24}{row.energy_error:>12.1e}{row.force_error:>13.1e}{row.noise:>19.1f}"
            f"{row.milliseconds:>9.2f}{self.rows[0].milliseconds / row.milliseconds:>10.2f}"
            for row in self.rows
        ]
        return "\n".join(
            [*lines, "Errors are relative to PME at tolerance 1e-6, and include the noise."]
        )


@shared_keywords(without=["part"], noise=DEFAULT_NOISE)
def compare_with_pme(
    system: openmm.System,
    positions: Any,
    P: Sequence[int | str] | int | str = (100, 500, "auto", "all"),
    *,
    steps: int = 50,
    timestep: Measure = 2 * unit.femtosecond,
    platform: str | openmm.Platform = "CPU",
    lennard_jones: bool = True,
    comm: Any = None,
    tolerance: float | None = None,
    cutoff: Measure | None = None,
    boundary: str = "tinfoil",
    **keywords: Unpack[MethodKeywords[Measure]],
) -> Comparison:
    """Evaluate and time a PME System, and its swapped copy at each P, in the System's default box.

    The solvers take turns over `steps` Langevin steps at 300 K, so `positions` should be minimised
    and `timestep` stable. Other keywords go to `replace_pme`; `threads` applies to OpenMM too.
    """
    checks.check_keywords(
        keywords, [*Settings.defaults(), "steps", "timestep", "platform", "lennard_jones", "comm"]
    )
    swap = functools.partial(
        replace_pme,
        lennard_jones=lennard_jones,
        comm=comm,
        tolerance=tolerance,
        cutoff=cutoff,
        boundary=boundary,
        **keywords,
    )
    check_swappable(system)
    index = find_coulomb(system)
    sizes: list[Any] = list(P) if isinstance(P, Iterable) and not isinstance(P, str) else [P]
    systems = [system, *(swap(system, P=size) for size in sizes)]
    energy, forces, energy_scale, force_scale = _reference(system, index, positions)
    platform = platform if isinstance(platform, str) else platform.getName()
    threads = keywords["threads"] if platform == "CPU" else None
    chosen = (
        openmm.Platform.getPlatformByName(platform),
        {"Threads": str(threads)} if threads else {},
    )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoiseWarning)  # the table shows it
        contexts, rows = [], []
        for each, size in zip(systems, [None, *sizes], strict=True):
            context = _context(each, positions, timestep, *chosen)
            context.setStepCount(1)  # step 0 is always exact
            own_energy, own_forces = _evaluate(context)
            errors = (
                abs(own_energy - energy) / energy_scale,
                _rms(own_forces - forces) / force_scale,
            )
            if size is None:
                rows.append(("PME", *errors, 0.0))
            else:
                detail = (
                    f" ({get_summary(context).batch_size or 'exact'})" if size == "auto" else ""
                )
                noise = get_noise(context).value_in_unit(FORCE_UNIT)
                rows.append((f"RBSOG P={size}{detail}", *errors, noise))
            context.setVelocitiesToTemperature(300, 1)
            contexts.append(context)
        times = [[_time(c, max(1, steps // _ROUNDS)) for c in contexts] for _ in range(_ROUNDS)]
    medians = map(statistics.median, zip(*times, strict=True))
    return Comparison(tuple(Row(*row, median) for row, median in zip(rows, medians, strict=True)))


def _reference(
    system: openmm.System, index: int, positions: Any
) -> tuple[float, Array, float, float]:
    """The converged energy and forces, and the sizes of their nonbonded parts."""
    tight = copy_system(system)
    paired = openmm.CustomNonbondedForce | openmm.NonbondedForce
    for n, force in enumerate(tight.getForces()):
        force.setForceGroup(int(n == index or isinstance(force, paired)))
        if isinstance(force, openmm.NonbondedForce):
            force.setReciprocalSpaceForceGroup(-1)
            force.setLJPMEParameters(0, 0, 0, 0)
            if force.getNonbondedMethod() == force.Ewald:
                force.setNonbondedMethod(force.PME)
    nonbonded = tight.getForce(index)
    nonbonded.setPMEParameters(0, 0, 0, 0)
    nonbonded.setEwaldErrorTolerance(1e-6)
    context = _context(tight, positions, 0.001, openmm.Platform.getPlatformByName("Reference"), {})
    (rest_energy, rest_forces), (energy, forces) = (_evaluate(context, {group}) for group in (0, 1))
    return rest_energy + energy, rest_forces + forces, abs(energy) or 1.0, _rms(forces) or 1.0


def _context(
    system: openmm.System, positions: Any, timestep: Any, *platform: Any
) -> openmm.Context:
    context = openmm.Context(system, openmm.LangevinMiddleIntegrator(300, 1, timestep), *platform)
    context.setPositions(positions)
    context.computeVirtualSites()
    return context


def _evaluate(context: openmm.Context, groups: Any = -1) -> tuple[float, Array]:
    state = context.getState(energy=True, forces=True, groups=groups)
    energy = state.getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)
    return energy, state.getForces(asNumpy=True).value_in_unit(FORCE_UNIT)


def _time(context: openmm.Context, steps: int) -> float:
    start = time.perf_counter()
    try:
        context.getIntegrator().step(steps)
    except openmm.OpenMMException as error:
        raise ValueError(
            f"the timing run blew up ({error}). Minimise the positions first, or shorten `timestep`, "
            "which as a plain number is in ps."
        ) from None
    context.getState(positions=True)  # a GPU may still be working
    return 1e3 * (time.perf_counter() - start) / steps


def _rms(forces: Array) -> float:
    return float(np.sqrt((forces**2).sum(axis=1).mean()))
