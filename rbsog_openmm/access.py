"""Reaching the force inside a Context or a System.

For a Context these functions describe its present state, at no cost to a run: the next step reuses
the evaluation. For a System they describe the last evaluation by any of its Contexts.
"""

import dataclasses
import math
from typing import Any, TypeAlias

import numpy as np
import openmm
from numpy.typing import ArrayLike
from openmm import unit

from rbsog import Result, Summary
from rbsog_openmm.evaluation.evaluator import Evaluator
from rbsog_openmm.translation.units import (
    ANGSTROMS_PER_NM,
    FORCE_FACTOR,
    FORCE_UNIT,
    KJ_MOL_PER_EV,
    strip,
)
from rbsog_openmm.workarounds.finding import callbacks_of, is_rbsog

Holder: TypeAlias = openmm.Context | openmm.System


def get_summary(holder: Holder) -> Summary:
    """What was chosen: split, modes, method, precision, threads. Print it."""
    evaluators = one_force(holder)
    _bring_up_to_date(holder)
    summaries = {each.model.settings["part"]: each.engine.summary() for each in evaluators}
    if summaries.keys() == {"near", "far"}:
        summary = dataclasses.replace(summaries["far"], near_kernel=summaries["near"].near_kernel)
    else:
        summary = summaries.popitem()[1]
    return dataclasses.replace(summary, notes=tuple(evaluators[0].model.notes))


def get_seed(holder: Holder) -> int:
    """The seed in use. Pass it as `seed` to repeat a run."""
    return one_force(holder)[0].model.settings["seed"]


def get_charges(holder: Holder) -> unit.Quantity:
    """Every particle's present charge, (particles,): with offsets, and with electrodes solved for."""
    evaluator = one_force(holder)[0]
    if evaluator.model.electrodes:
        _evaluate(holder)
    values = dict(holder.getParameters()) if isinstance(holder, openmm.Context) else None
    return unit.Quantity(evaluator.charges(values), unit.elementary_charge)


def probe(
    holder: Holder, points: Any, *, exclude: ArrayLike = ()
) -> tuple[unit.Quantity, unit.Quantity]:
    """The potentials (...) and the fields (..., 3) of the particles' charges at (..., 3) points.

    They come from the exact sum, in kJ/mol/e and kJ/mol/e/nm. Plain points are in nm. `exclude` has the
    indices, or a mask, of particles whose charges do not count.
    """
    evaluator, points = one_force(holder)[0], np.asarray(strip("points", points, unit.nanometer))
    _evaluate(holder)
    potentials, fields = evaluator.engine.probe(points=points * ANGSTROMS_PER_NM, exclude=exclude)
    per_charge = unit.kilojoule_per_mole / unit.elementary_charge
    return (
        unit.Quantity(potentials * KJ_MOL_PER_EV, per_charge),
        unit.Quantity(fields * FORCE_FACTOR, per_charge / unit.nanometer),
    )


def get_noise(holder: Holder) -> unit.Quantity:
    """The estimated RMS random force on a particle. It is zero if the sum was exact."""
    return noise_of(results_of(holder)) * FORCE_UNIT


def get_virial(holder: Holder) -> unit.Quantity:
    """-dE/d(strain) of the RBSOG force alone, (3, 3), with particles scaled one by one."""
    return unit.Quantity(virial_of(results_of(holder)), unit.kilojoule_per_mole)


def results_of(holder: Holder) -> list[Result]:
    """The present result of each RBSOG force, with forces in OpenMM's units."""
    evaluators = _evaluators(holder)
    _bring_up_to_date(holder)
    results = [evaluator.result for evaluator in evaluators]
    if any(result is None for result in results):
        raise RuntimeError("the force has not been evaluated yet: pass a Context with positions")
    return [result for result in results if result]


def noise_of(results: list[Result]) -> float:
    """The RMS random force of these results together, in kJ/mol/nm."""
    return math.hypot(*(result.noise for result in results)) * FORCE_FACTOR


def virial_of(results: list[Result]) -> Any:
    """The virial of these results together, (3, 3), in kJ/mol."""
    return sum(result.virial for result in results) * KJ_MOL_PER_EV


def one_force(holder: Holder) -> list[Evaluator]:
    """The evaluator of the charges, or the near and the far one if they are in two force groups."""
    evaluators = [each for each in _evaluators(holder) if each.model.has_charges]
    parts = sorted(evaluator.model.settings["part"] for evaluator in evaluators)
    if len(parts) != 1 and parts != ["far", "near"]:
        raise ValueError(
            "the System has several RBSOG forces with charges, or none, so it is unclear which is meant"
        )
    return evaluators


def _evaluators(holder: Holder) -> list[Evaluator]:
    if not isinstance(holder, Holder):
        raise TypeError(
            f"expected a Context, such as simulation.context, or a System, not {type(holder).__name__}"
        )
    if not (callbacks := callbacks_of(system_of(holder))):
        raise ValueError("this System has no RBSOG force: use the one that replace_pme returned")
    return [callback.evaluator(holder) for callback in callbacks.values()]


def _evaluate(holder: Holder) -> None:
    """Make the engines hold this Context's state, and never that of another which shares them."""
    if isinstance(holder, openmm.Context) and not has_positions(holder):
        raise RuntimeError("the Context has no positions yet: call setPositions first")
    results_of(holder)


def _bring_up_to_date(holder: Holder) -> None:
    if has_positions(holder):
        forces = filter(is_rbsog, holder.getSystem().getForces())
        holder.getState(energy=True, groups={force.getForceGroup() for force in forces})


def system_of(holder: Holder) -> openmm.System:
    """The System itself, or that of a Context."""
    return holder.getSystem() if isinstance(holder, openmm.Context) else holder


def has_positions(holder: Holder) -> bool:
    """Whether it is a Context that has been given positions."""
    if isinstance(holder, openmm.System):
        return False
    try:
        holder.getState(energy=True, groups=0)
    except openmm.OpenMMException:
        return False
    return True
