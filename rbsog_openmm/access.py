"""Reaching the force inside a Context or a System.

For a Context these functions describe its present state, at no cost to a run: the next step reuses
the evaluation. For a System they describe the last evaluation by any of its Contexts.
"""

import dataclasses
import math
import threading
from typing import Any, TypeAlias

import numpy as np
import openmm
from openmm import unit

from rbsog import Result, Summary
from rbsog_openmm.callback import Callback, listeners
from rbsog_openmm.force import is_rbsog
from rbsog_openmm.units import FORCE_FACTOR, FORCE_UNIT, KJ_MOL_PER_EV

Holder: TypeAlias = openmm.Context | openmm.System


def get_summary(holder: Holder) -> Summary:
    """What was chosen: split, modes, method, precision, threads. Print it."""
    callbacks = one_force(holder, True)
    summaries = {c.model.settings["part"]: c.engine.summary() for c in callbacks}
    if summaries.keys() == {"near", "far"}:
        summary = dataclasses.replace(summaries["far"], near_kernel=summaries["near"].near_kernel)
    else:
        summary = summaries.popitem()[1]
    return dataclasses.replace(summary, notes=tuple(callbacks[0].model.notes))


def get_seed(holder: Holder) -> int:
    """The seed in use. Pass it as `seed` to repeat a run."""
    return one_force(holder, False)[0].model.settings["seed"]


def get_noise(holder: Holder) -> unit.Quantity:
    """The estimated RMS random force on a particle. It is zero if the sum was exact."""
    return noise_of(results_of(holder)) * FORCE_UNIT


def get_virial(holder: Holder) -> unit.Quantity:
    """-dE/d(strain) of the RBSOG force alone, (3, 3), with particles scaled one by one."""
    return unit.Quantity(virial_of(results_of(holder)), unit.kilojoule_per_mole)


def results_of(holder: Holder) -> list[Result]:
    results = [callback.result for callback in all_callbacks(holder, True)]
    if any(result is None for result in results):
        raise RuntimeError("the force has not been evaluated yet: pass a Context with positions")
    return [result for result in results if result]


def noise_of(results: list[Result]) -> float:
    return math.hypot(*(result.noise for result in results)) * FORCE_FACTOR


def virial_of(results: list[Result]) -> Any:
    return sum(result.virial for result in results) * KJ_MOL_PER_EV


def one_force(holder: Holder, evaluate: bool) -> list[Callback]:
    """One callback, or the near and the far one of a force that spans two groups."""
    callbacks = [c for c in all_callbacks(holder, evaluate) if not c.model.pairs_only]
    parts = sorted(callback.model.settings["part"] for callback in callbacks)
    if len(parts) != 1 and parts != ["far", "near"]:
        raise ValueError(
            "the System has several RBSOG forces with charges, or none, so it is unclear which is meant"
        )
    return callbacks


def all_callbacks(holder: Holder, evaluate: bool) -> list[Callback]:
    """Have OpenMM call the System's Python forces, and note which of them are ours."""
    if not isinstance(holder, Holder):
        raise TypeError(
            f"expected a Context, such as simulation.context, or a System, not {type(holder).__name__}"
        )
    system = system_of(holder)
    groups = {force.getForceGroup() for force in system.getForces() if is_rbsog(force)}
    heard: dict[Callback, bool] = {}
    thread, live = threading.get_ident(), has_positions(holder)

    def listener(callback: Callback) -> bool:
        heard[callback] = here = threading.get_ident() == thread
        return here and not (live and evaluate)

    if groups:
        context = holder if live else _scratch_context(system)
        listeners.append(listener)
        try:
            context.getState(energy=True, groups=groups)
        finally:
            listeners.remove(listener)
    if not heard:
        raise ValueError("this System has no RBSOG force: use the one that replace_pme returned")
    # GPU platforms call from a thread of their own.
    return [callback for callback, here in heard.items() if here] or list(heard)


def system_of(holder: Holder) -> openmm.System:
    return holder.getSystem() if isinstance(holder, openmm.Context) else holder


def has_positions(holder: Holder) -> bool:
    if isinstance(holder, openmm.System):
        return False
    try:
        holder.getState(energy=True, groups=0)
    except openmm.OpenMMException:
        return False
    return True


def _scratch_context(system: openmm.System) -> openmm.Context:
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    box = np.array([v.value_in_unit(unit.nanometer) for v in system.getDefaultPeriodicBoxVectors()])
    context.setPositions(np.random.default_rng(0).random((system.getNumParticles(), 3)) @ box)
    return context
