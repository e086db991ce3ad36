"""Free energies: differences between states against a tight PME, and what a change of lambda costs."""

import copy
import functools

import numpy as np
import openmm
import pytest

from openmm_systems import (
    EXPONENTIAL,
    MIXED,
    assert_agree,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    positions_of,
    strain_derivative,
    tight_pme,
    water,
    with_custom,
)
from rbsog import Engine
from rbsog.near import formulas
from rbsog_openmm import get_summary, get_virial, replace_pme
from rbsog_openmm.translation.custom import tables

SOFT_CORE = "e*c*(1/d^2 - 1/d); d = (1 - c)/2 + (r/s)^6"
SOLUTE = range(9)  # three of the waters
LAMBDAS = (0, 0.3, 0.7, 1)


@functools.cache
def liquid():
    _, system, positions = water()
    context = context_of(replace_pme(system), positions, platform="CPU")
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=30)
    return positions_of(context)


def soft_core(system, coupling):
    """Move the Lennard-Jones terms into a custom force."""
    plain = nonbonded(system)
    force = openmm.CustomNonbondedForce(f"{SOFT_CORE}; c = {coupling}{MIXED}")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setUseLongRangeCorrection(True)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.9)
    force.addGlobalParameter("lambda", 1)
    for name in ("sigma", "epsilon", "solute"):
        force.addPerParticleParameter(name)
    for n in range(plain.getNumParticles()):
        force.addParticle([*plain.getParticleParameters(n)[1:], float(n in SOLUTE)])
    for n in range(plain.getNumExceptions()):
        force.addExclusion(*plain.getExceptionParameters(n)[:2])
    system.addForce(force)
    return force


def absolute(grouped=True):
    system = water()[1]
    force = soft_core(system, "lambda" if grouped else "select(solute1 + solute2, lambda, 1)")
    if grouped:
        force.addInteractionGroup(SOLUTE, range(system.getNumParticles()))
    (plain := nonbonded(system)).addGlobalParameter("lambda", 1)
    for n in range(system.getNumParticles()):
        charge, sigma, epsilon = plain.getParticleParameters(n)
        if n in SOLUTE:
            plain.addParticleParameterOffset("lambda", n, charge, 0, 0)
        plain.setParticleParameters(
            n, charge * (n not in SOLUTE), sigma, epsilon * (grouped and n not in SOLUTE)
        )
    return system


def relative():
    """Three waters become something larger and ionic, with 1-4 terms."""
    system = water()[1]
    (plain := nonbonded(system)).addGlobalParameter("lambda", 0)
    for n in SOLUTE:
        charge, sigma, epsilon = plain.getParticleParameters(n)
        plain.setParticleParameters(n, charge, 0.05 if n % 3 else sigma, epsilon)
        plain.addParticleParameterOffset("lambda", n, [0.5, -0.2, 0.03][n % 3], 0.02, 0.2)
    for n in range(6):
        plain.setExceptionParameters(n, *plain.getExceptionParameters(n)[:2], 0, 0.08, 0)
        plain.addExceptionParameterOffset("lambda", n, 0.05, 0.02, 0.1)
    return system


CASES = {"absolute": absolute, "all pairs": lambda: absolute(False), "relative": relative}


def scan(context, name="lambda", values=LAMBDAS):
    energies = []
    for value in values:
        context.setParameter(name, value)
        energies.append(evaluate(context)[0])
    return np.subtract(energies, energies[0])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_differences_between_states_with_no_new_list_or_table(case, monkeypatch):
    system = CASES[case]()
    theirs = tight_pme(system, liquid())
    ours = context_of(replace_pme(system, in_place=True), liquid(), platform="CPU")
    assert "stays" not in str(get_summary(ours))
    for owner, name in (
        (Engine, "set_interactions"),
        (formulas.FormulaPairs, "_search"),
        (tables, "_tables"),
    ):
        monkeypatch.delattr(owner, name)
    expected = scan(theirs)
    assert abs(expected[-1]) > 50
    assert scan(ours) == pytest.approx(expected, abs=0.15)
    assert_agree(ours, theirs, force=4e-4)


@pytest.mark.parametrize("case", ["absolute", "relative"])
def test_switching_at_every_step_follows_pme(case):
    works = []
    for swap in (replace_pme, copy.copy):
        system = CASES[case]()
        nonbonded(system).setEwaldErrorTolerance(1e-5)
        context, work = context_of(swap(system), liquid(), platform="CPU"), 0
        context.setVelocitiesToTemperature(300, 1)
        for before, after in zip(np.linspace(1, 0.1, 10), np.linspace(0.9, 0, 10), strict=True):
            work += scan(context, values=(before, after))[1]
            context.getIntegrator().step(2)
        works.append(work)
    assert works[0] == pytest.approx(works[1], abs=0.15)


@pytest.mark.slow
def test_a_parameter_of_all_pairs_gets_tables_once_it_rests(monkeypatch):
    monkeypatch.setattr(tables, "PATIENCE", 3)
    system, positions, force = with_custom(EXPONENTIAL.replace("13", "steepness"))
    force.addGlobalParameter("steepness", 13)
    force.setUseLongRangeCorrection(True)
    ours = context_of(replace_pme(system, tolerance=1e-7), positions)
    theirs = tight_pme(system, positions)
    tabulated = []
    for value in (13, 11, 11, 11, 12, 13):
        for context in (ours, theirs):
            context.setParameter("steepness", value)
            context.getIntegrator().step(1)
        tabulated.append("tables" in get_summary(ours).lennard_jones)
        assert_agree(ours, theirs, energy=3e-6, force=1e-5)
    assert tabulated == [True, False, True, True, False, True]


def test_offsets_on_many_particles_stay_in_the_engine():
    system, positions = mixture()
    for n in range(20, len(positions)):
        nonbonded(system).addParticleParameterOffset("lambda", n, 0, 0.01, 0.2)
    ours = context_of(replace_pme(system, tolerance=1e-7), positions)
    theirs = tight_pme(system, positions)
    assert scan(ours) == pytest.approx(scan(theirs), abs=0.01)


@pytest.mark.parametrize("apart", [1e-4, 1e-9])
def test_a_decoupled_particle_may_lie_on_another(apart):
    system = water()[1]
    (plain := nonbonded(system)).addParticle(0, 0.3, 0)
    plain.addGlobalParameter("lambda", 0)
    plain.addParticleParameterOffset("lambda", system.addParticle(20), 0.5, 0, 0.6)
    positions = np.vstack([liquid(), liquid()[0] + [apart, 0, 0]])
    assert_agree(
        context_of(replace_pme(system), positions), tight_pme(system, positions), force=4e-4
    )


def test_the_virial_has_the_group_pairs_and_their_correction():
    system, positions, force = with_custom(keep_lennard_jones=True)
    force.addInteractionGroup(range(5), range(len(positions)))
    force.setUseLongRangeCorrection(True)
    context = context_of(replace_pme(system, tolerance=1e-10), positions)
    virial = get_virial(context)._value

    assert virial == pytest.approx(strain_derivative(context), abs=1e-3)
