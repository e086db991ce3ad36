"""Keywords, edits after the swap, and the way back to PME."""

import copy
import inspect

import numpy as np
import openmm
import pytest
from openmm import unit

from openmm_systems import (
    assert_agree,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    through_xml,
    tight_pme,
    water,
)
from processes import DATA
from rbsog.settings import SETTING_NAMES, Settings
from rbsog_openmm import (
    RBSOGForce,
    compare_with_pme,
    get_seed,
    replace_pme,
    restore_pme,
    set_charges,
    update_parameters,
    updated_system,
)
from rbsog_openmm.access import one_force

TIGHT = {"energy": 2e-6, "force": 1e-5}  # about PME's own error
SAME = {"energy": 1e-9, "force": 1e-9}


def settings_of(system):
    return one_force(system)[0].model.settings


def system_of(force, particles):
    system = openmm.System()
    for _ in range(particles):
        system.addParticle(1)
    system.addForce(force)
    return system


@pytest.mark.parametrize(
    ("function", "absent", "own_default"),
    [
        (RBSOGForce, set(), {}),
        (replace_pme, {"part"}, {"cutoff": None, "tolerance": None}),
        (
            compare_with_pme,
            {"part"},
            {"cutoff": None, "tolerance": None, "P": (100, 500, "auto", "all")},
        ),
    ],
)
def test_signatures_show_every_keyword(function, absent, own_default):
    shown = inspect.signature(function).parameters
    assert set(SETTING_NAMES) - shown.keys() == absent
    converted = {"seed": None, "cutoff": 1.0, "noise": pytest.approx(9.64853)} | own_default
    for name in shown.keys() & SETTING_NAMES:
        assert shown[name].default == converted.get(name, getattr(Settings, name))
        assert shown[name].annotation is not inspect.Parameter.empty


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: RBSOGForce([1, -1], tolerence=1e-5), "tolerance"),
        (lambda: RBSOGForce([1, -1], exclusion=[]), "exclusions"),
        (lambda: replace_pme(mixture()[0], coulomb_cutof=0.7), "coulomb_cutoff"),
        (lambda: compare_with_pme(*mixture(), step=5), "steps"),
    ],
)
def test_typos_get_a_suggestion(call, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        call()


def test_lengths_are_converted():
    system = replace_pme(mixture()[0], coulomb_cutoff=8 * unit.angstrom, batch_cutoff=1.2, P=50)
    found = settings_of(system)
    assert (found["coulomb_cutoff"], found["batch_cutoff"]) == pytest.approx((8, 12))
    assert settings_of(replace_pme(mixture()[0], batch_cutoff="auto"))["batch_cutoff"] == "auto"


def test_lambda_does_not_move_the_split():
    """The hydrogens gain a negligible Lennard-Jones term, which would favour another cutoff."""
    _, system, positions = water()
    force = nonbonded(system)
    force.addGlobalParameter("lambda", 0)
    for n in range(len(positions)):
        force.addParticleParameterOffset("lambda", n, 0, 0, 1)
        force.setParticleParameters(n, force.getParticleParameters(n)[0], 1e-3, n % 3 == 0)
    context = context_of(replace_pme(system, precision="double"), positions)
    before = evaluate(context)[0]
    context.setParameter("lambda", 1)
    assert evaluate(context)[0] == pytest.approx(before, abs=1e-4)


def scale_solute(force):
    for n in range(10):
        charge, sigma, epsilon = force.getParticleParameters(n)
        force.setParticleParameters(n, 0.6 * charge, 1.05 * sigma, epsilon._value + 0.3)
    for n in range(force.getNumExceptions()):
        i, j, product, sigma, epsilon = force.getExceptionParameters(n)
        force.setExceptionParameters(n, i, j, 0.5 * product, sigma, epsilon._value + 0.1 * (n % 2))


@pytest.mark.parametrize("lennard_jones", [True, False])
@pytest.mark.parametrize("far_group", [-1, 4])
def test_updates_are_followed_saved_and_restored(lennard_jones, far_group):
    pme, positions = mixture()
    force = nonbonded(pme)
    force.setForceGroup(2)
    force.setReciprocalSpaceForceGroup(far_group)
    system = replace_pme(pme, lennard_jones=lennard_jones, tolerance=1e-10)
    context = context_of(system, positions)
    context.setParameter("lambda", 0.6)
    before = evaluate(context)[0]
    scale_solute(force)
    update_parameters(context, force)
    assert abs(evaluate(context)[0] - before) > 10

    saved = context_of(through_xml(updated_system(context)), positions)
    restored, expected = (tight_pme(s, positions) for s in (restore_pme(system), pme))
    for each in (saved, restored, expected):
        each.setParameter("lambda", 0.6)
    assert_agree(context, expected, **TIGHT)
    assert_agree(saved, context, **SAME)
    assert_agree(restored, expected, **SAME)
    assert get_seed(saved) == get_seed(context)
    assert restored.getSystem().getNumForces() == 1
    for group in (0, 2, 4):
        assert evaluate(restored, {group})[0] == pytest.approx(evaluate(expected, {group})[0])
        assert evaluate(saved, {group})[0] == pytest.approx(evaluate(context, {group})[0])


def test_a_force_built_by_hand_takes_exceptions_in_any_order():
    rows = [(2, 3, 0.2, 0.3, 0.1), (1, 0, -0.1, 0.3, 0.5), (0, 2, 0.4, 0.2, 0.0)]
    force = RBSOGForce([1, -1, 1, -1], sigma=0.3, epsilon=1, exceptions=rows, tolerance=1e-10)
    positions = np.random.default_rng(0).random((4, 3))
    context = context_of(system_of(force, 4), positions)
    pme = restore_pme(context)
    for n, (i, j, product, *rest) in enumerate(rows[1:] + rows[:1]):
        nonbonded(pme).setExceptionParameters(n, j, i, 2 * product, *rest)
    update_parameters(context, nonbonded(pme))
    assert_agree(context, tight_pme(pme, positions), energy=1e-5, force=1e-4)


@pytest.mark.parametrize("lennard_jones", [True, False])
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda f: f.addParticle(0, 1, 0), "other particles"),
        (lambda f: f.addException(0, f.getNumParticles() - 1, 0, 1, 0), "or exceptions"),
        (
            lambda f: [
                f.addGlobalParameter("mu", 0),
                f.addParticleParameterOffset("mu", 1, 1, 0, 0),
            ],
            "offsets of 'mu'",
        ),
        (lambda f: f.setParticleParameters(4, 0, 0.3, -1), "particle 4 has a negative"),
        (lambda f: f.setParticleParameters(4, np.nan, 0.3, 1), "finite"),
        (lambda f: f.setNonbondedMethod(f.CutoffPeriodic), "not a PME"),
    ],
)
def test_a_refused_update_changes_nothing(edit, message, lennard_jones):
    pme, positions = mixture()
    context = context_of(replace_pme(pme, lennard_jones=lennard_jones), positions)
    before = evaluate(context)[0]
    scale_solute(nonbonded(pme))
    edit(nonbonded(pme))
    with pytest.raises(ValueError, match=message):
        update_parameters(context, nonbonded(pme))
    assert evaluate(context)[0] == before


def test_a_system_of_format_1_goes_back_to_pme():
    folder = DATA
    ours, theirs = (
        openmm.XmlSerializer.deserialize((folder / name).read_text())
        for name in ("system-1.xml", "system-1-pme.xml")
    )
    ours.getForce(0).setName("renamed")
    positions = np.loadtxt(folder / "system-1-positions.txt")
    contexts = [tight_pme(system, positions) for system in (restore_pme(ours), theirs)]
    for context in contexts:
        context.setParameter("lambda", 0.8)
    assert_agree(*contexts, **SAME)


def test_water_comes_back_with_its_sites_and_constraints():
    pme = water("tip4pew")[1]
    restored = restore_pme(replace_pme(pme))
    for system in (pme, restored):
        system.addForce(copy.copy(nonbonded(system)))
        system.removeForce([f.getName() for f in system.getForces()].index("NonbondedForce"))
    assert openmm.XmlSerializer.serialize(restored) == openmm.XmlSerializer.serialize(pme)


def test_new_charges_are_saved():
    system = system_of(RBSOGForce([1, -1]), 2)
    set_charges(system, [0.5, -0.5])
    force = nonbonded(pme := restore_pme(through_xml(updated_system(system))))
    assert (pme.getNumForces(), force.getParticleParameters(0)[0]._value) == (1, 0.5)


@pytest.mark.parametrize(
    "keywords",
    [{"boundary": "spherical"}, {"part": "far"}, {"sigma": 1, "epsilon": 1, "mixing": "geometric"}],
)
def test_what_pme_cannot_express_is_not_restored(keywords):
    with pytest.raises(ValueError, match="cannot express"):
        restore_pme(system_of(RBSOGForce([1, -1], **keywords), 2))
