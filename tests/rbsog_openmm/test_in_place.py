"""Scripts that keep their handles: each runs with PME and after a swap, and must see the same."""

import copy
import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import XmlSerializer, app

from openmm_systems import (
    TWELVE_SIX,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    through_xml,
    water,
    with_custom,
)
from processes import with_tests_on_the_path
from rbsog_openmm import (
    get_charges,
    get_summary,
    replace_pme,
    restore_pme,
    set_charges,
    update_parameters,
)

SWAPS = {
    "in place": lambda s: replace_pme(s, in_place=True, tolerance=1e-7),
    "without Lennard-Jones": lambda s: replace_pme(
        s, in_place=True, lennard_jones=False, tolerance=1e-7
    ),
}
either = pytest.mark.parametrize("swap", SWAPS.values(), ids=SWAPS)


def built(grouped=False):
    system, positions, custom = with_custom(keep_lennard_jones=True)
    nonbonded(system).setEwaldErrorTolerance(1e-6)
    if grouped:
        custom.addInteractionGroup(range(5), range(5, 60))
    return system, positions, nonbonded(system), custom


def assert_alike(script, swap):
    """A script yields energies. Their changes must be real, and the same as with PME."""
    ours, theirs = (np.array(list(script(each))) for each in (swap, lambda system: system))
    assert np.ptp(theirs) > 1
    assert ours == pytest.approx(theirs, abs=0.02)


def energy(context, groups=-1):
    return evaluate(context, groups)[0]


def titrate(plain, custom):
    plain.setParticleParameters(5, 0.9, 0.31, 2)
    i, j, *_ = plain.getExceptionParameters(1)
    plain.setExceptionParameters(1, i, j, -0.2, 0.3, 0.7)
    custom.setParticleParameters(1, [0.36, 3])


@either
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("found", ["before", "after", "in a loaded System"])
def test_updates_take_effect(swap, grouped, found):
    def script(swap):
        system, positions, *forces = built(grouped)
        assert swap(system) is system
        system = through_xml(system) if "loaded" in found else system
        forces = forces if found == "before" else system.getForces()[:2]
        context = context_of(system, positions)
        titrate(*forces)
        yield energy(context)
        for force in forces:
            force.updateParametersInContext(context)
            yield energy(context)
        yield energy(context_of(copy.deepcopy(system), positions))

    assert_alike(script, swap)


EDITS = {
    "parameters": titrate,
    "cutoff": lambda plain, custom: [f.setCutoffDistance(0.8) for f in (plain, custom)],
    "switch": lambda plain, _: plain.setSwitchingDistance(0.3),
    "default": lambda plain, _: plain.setGlobalParameterDefaultValue(0, 1),
    "expression": lambda _, custom: custom.setEnergyFunction("3*" + TWELVE_SIX),
    "group": lambda plain, _: plain.setForceGroup(1),
    "custom group": lambda _, custom: custom.setForceGroup(1),
}
RESTRUCTURINGS = {
    "offset": lambda plain, _: plain.addParticleParameterOffset("lambda", 1, 2, 0, 0),
    "exception": lambda plain, custom: [
        plain.addException(0, 77, 1, 1, 0),
        plain.setExceptionsUsePeriodicBoundaryConditions(True),
        custom.addExclusion(0, 77),
    ],
    "method": lambda plain, _: plain.setNonbondedMethod(plain.LJPME),
}


@pytest.mark.parametrize(
    ("swap", "edit"),
    [("in place", e) for e in EDITS | RESTRUCTURINGS]
    + [("without Lennard-Jones", e) for e in [*EDITS, "offset"]],
)
def test_edits_reach_a_new_or_reinitialized_context_and_no_other(swap, edit):
    def script(swap):
        system, positions, *forces = built()
        old, renewed = (context_of(each, positions) for each in 2 * [swap(system)])
        (EDITS | RESTRUCTURINGS)[edit](*forces)
        new = context_of(system, positions)
        renewed.reinitialize(preserveState=True)
        for context in (old, new, renewed):
            yield from (energy(context, {0}), energy(context, {1}))
        assert energy(new, {0}) != pytest.approx(energy(old, {0}), abs=0.1)

    assert_alike(script, SWAPS[swap])


def new_scales(plain, custom):
    plain.setParticleParameterOffset(0, "lambda", 3, -2, 0.05, 4)
    plain.setExceptionParameterOffset(0, "lambda", 0, 1, 0, 0)


def new_function(plain, custom):
    custom.getTabulatedFunction(0).setFunctionParameters([3.0, 3.0])


def edits_that_wait(plain, custom):
    titrate(plain, custom)
    custom.setUseLongRangeCorrection(True)
    custom.setUseSwitchingFunction(True)
    custom.setSwitchingDistance(0.4)
    custom.setCutoffDistance(0.8)


UPDATES = [
    new_scales,
    new_function,
    edits_that_wait,
    lambda p, _: p.setGlobalParameterDefaultValue(0, 40),
]


@either
@pytest.mark.parametrize("edit", UPDATES)
def test_an_update_takes_what_openmms_takes_and_no_more(swap, edit):
    def script(swap):
        system, positions, plain, custom = built()
        custom.addTabulatedFunction("scale", openmm.Discrete1DFunction([1.0, 1.0]))
        custom.setEnergyFunction("scale(0)*" + TWELVE_SIX)
        context = context_of(swap(system), positions, platform="CPU")
        before = energy(context)
        edit(plain, custom)
        for force in (plain, custom):
            force.updateParametersInContext(context)
        yield from (0, energy(context) - before)

    assert_alike(script, swap)


def test_a_copy_takes_new_offsets_and_defaults_from_its_original():
    system, positions, plain, custom = built()
    ours, theirs = (context_of(each, positions) for each in (replace_pme(system), system))
    new_scales(plain, custom)
    plain.setGlobalParameterDefaultValue(0, 40)
    update_parameters(ours, plain)
    plain.updateParametersInContext(theirs)
    assert energy(ours) == pytest.approx(energy(theirs), abs=0.02)
    assert get_charges(ours)[3]._value == pytest.approx(
        plain.getParticleParameters(3)[0]._value - 0.5
    )


def test_a_copy_may_be_given_more_pair_forces():
    def script(swap):
        system, positions, _, custom = built()
        another = copy.deepcopy(custom)
        yield energy(context_of(system := swap(system), positions))
        system.addForce(another)
        yield energy(context_of(system, positions))

    assert_alike(script, replace_pme)


def test_replicas_of_one_system_keep_their_own_parameters():
    def script(swap):
        system, positions, plain, _ = built()
        replicas = [context_of(each, positions) for each in 3 * [swap(system)]]
        for charge, context in enumerate(replicas):
            plain.setParticleParameters(5, charge, 0.3, 1)
            plain.updateParametersInContext(context)
        for context in replicas:
            context.getIntegrator().step(3)
        yield from map(energy, replicas)

    assert_alike(script, SWAPS["in place"])


def test_a_context_from_before_the_swap_keeps_its_pme_until_it_is_reinitialized():
    def script(swap):
        system, positions, plain, _ = built()
        context = context_of(system, positions)
        swap(system)
        yield energy(context)
        plain.setParticleParameters(5, 2, 0.3, 1)
        if not plain.getIncludeDirectSpace():
            with pytest.raises(openmm.OpenMMException, match="made before replace_pme"):
                plain.updateParametersInContext(context)
        context.reinitialize(preserveState=True)
        yield energy(context)

    assert_alike(script, SWAPS["in place"])


def add_pair_force(system, plain, custom):
    system.addForce(copy.deepcopy(plain))


@pytest.mark.parametrize(
    ("swap", "edit", "message"),
    [
        ("in place", add_pair_force, "have been added"),
        ("in place", lambda s, *_: s.removeForce(0), "or removed"),
        ("in place", lambda _, p, c: p.setNonbondedMethod(p.CutoffNonPeriodic), "no lattice sum"),
        ("in place", lambda _, p, c: c.setNonbondedMethod(c.CutoffNonPeriodic), "not periodic"),
        ("in place", lambda _, p, c: c.addInteractionGroup([0], [1]), "interaction groups"),
        ("in place", lambda _, p, c: c.setEnergyFunction("sigma1/r"), "order of the two"),
        ("without Lennard-Jones", lambda _, *f: RESTRUCTURINGS["exception"](*f), "exceptions"),
        (
            "without Lennard-Jones",
            lambda s, *_: s.getForce(2).setParticleParameters(0, 1, 1, 1),
            "mirrors",
        ),
    ],
)
def test_what_cannot_be_followed_raises(swap, edit, message):
    system, positions, *forces = built()
    running = context_of(SWAPS[swap](system), positions)
    before = energy(running)
    edited = copy.deepcopy(system)
    edit(edited, *edited.getForces()[: len(forces)])
    with pytest.raises(openmm.OpenMMException, match=f"{message}.*before replace_pme"):
        context_of(edited, positions)
    assert energy(running) == before


def test_a_copy_without_lennard_jones_follows_its_charges_too():
    def script(swap):
        system, positions, *_ = built()
        context = context_of(system := swap(system), positions)
        yield energy(context)
        for n in range(10):
            charge, *rest = nonbonded(system).getParticleParameters(n)
            nonbonded(system).setParticleParameters(n, 0.5 * charge, *rest)
        nonbonded(system).updateParametersInContext(context)
        yield energy(context)

    assert_alike(script, lambda s: replace_pme(s, lennard_jones=False, tolerance=1e-7))


@either
def test_our_own_updates_are_shown_saved_and_restored(swap):
    system, positions, plain, custom = built()
    context, other = (context_of(each, positions) for each in 2 * [swap(system)])
    titrate(plain, custom)
    update_parameters(context, plain)
    for each in (context, other):
        custom.updateParametersInContext(each)
    set_charges(context, charges := np.resize([0.5, -0.5], len(positions)))
    assert plain.getParticleParameters(7)[0]._value == charges[7]
    expected = energy(context_of(restore_pme(context), positions))
    for each in (context, other, context_of(through_xml(system), positions)):
        assert energy(each) == pytest.approx(expected, abs=0.02)


@either
@pytest.mark.parametrize("grouped", [False, True])
def test_the_way_back_gives_the_original(swap, grouped):
    system = built(grouped)[0]
    system.addForce(openmm.CMMotionRemover())
    before = XmlSerializer.serialize(system)
    assert XmlSerializer.serialize(restore_pme(through_xml(swap(system)))) == before


@pytest.mark.parametrize(
    "keywords", [{"cutoff": 0.6}, {"P": 0}, {"dispersion": True}, {"in_place": "yes"}]
)
def test_a_refusal_leaves_the_system_untouched(keywords):
    system = built(grouped=True)[0]
    before = XmlSerializer.serialize(system)
    with pytest.raises((TypeError, ValueError)):
        replace_pme(system, **{"in_place": True} | keywords)
    assert XmlSerializer.serialize(system) == before


@pytest.mark.parametrize("staying", [False, True])
def test_the_inert_forces_add_nothing_on_the_cpu_platform(staying):
    system, positions, _, custom = built()
    if staying:  # its neighbour list is shared, so the inert forces must have a cutoff too
        system.addForce(other := copy.deepcopy(custom))
        other.setEnergyFunction("step(0.5 - r)")
    copied = context_of(replace_pme(system), positions, platform="CPU")
    in_place = context_of(replace_pme(system, in_place=True), positions, platform="CPU")
    assert len(get_summary(in_place).notes) == 1 + staying
    assert nonbonded(system).usesPeriodicBoundaryConditions()
    for found, expected in zip(evaluate(in_place), evaluate(copied), strict=True):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-3)


@pytest.mark.slow
def test_a_copy_keeps_indices_parameters_and_its_original():
    def script(swap):
        system, positions, *_ = built()
        index = system.addForce(restraint := openmm.HarmonicBondForce())
        restraint.addBond(0, 1, 0.1, 50)
        system = swap(system)
        gc.collect()
        assert restraint.getNumBonds() == system.getForce(index).getNumBonds() == 1
        yield energy(context_of(system, positions))
        system.getForce(0).setGlobalParameterDefaultValue(0, 3)  # which moves the tail too
        system.removeForce(index)
        yield energy(context_of(system, positions))
        yield energy(context_of(through_xml(system), positions))

    assert_alike(script, lambda system: replace_pme(system, tolerance=1e-7))


def test_metadynamics_and_simulated_tempering_keep_their_handles():
    def script(swap):
        topology, system, positions = water()
        system.addForce(barostat := openmm.MonteCarloBarostat(1, 300, 0))
        for n in range(6):
            system.setParticleMass(n, 0)
        (length := openmm.CustomBondForce("r")).addBond(0, 3)
        bias = app.Metadynamics(system, [app.BiasVariable(length, 0, 4, 0.2)], 300, 5, 2.0, 2)
        group = system.getForces()[-1].getForceGroup()
        integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.001)
        platform = openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"}
        simulation = app.Simulation(topology, swap(system), integrator, *platform)
        simulation.context.setPositions(positions)
        for _ in range(2):
            bias.step(simulation, 4)
            yield energy(simulation.context, {group})
        barostat.setFrequency(1)
        simulation.context.reinitialize(preserveState=True)
        with open(os.devnull, "w") as log:
            options = {"tempChangeInterval": 4, "reportInterval": 4, "reportFile": log}
            app.SimulatedTempering(simulation, [300, 310], **options).step(24)
        yield simulation.context.getState().getPeriodicBoxVolume()._value != pytest.approx(2.1**3)

    assert_alike(script, lambda system: replace_pme(system, in_place=True))


def swapped_xml():
    system = built(grouped=True)[0]
    for name in "abcd":
        nonbonded(system).addGlobalParameter(name, 0)
        nonbonded(system).addParticleParameterOffset(name, 0, 1, 0, 0)
    return [XmlSerializer.serialize(replace_pme(system, in_place=each)) for each in (False, True)]


@pytest.mark.slow
def test_two_processes_and_a_loaded_copy_write_the_same_xml():
    code = "import test_in_place as t; print(*t.swapped_xml(), end='')"
    options = {
        "cwd": Path(__file__).parent,
        "env": with_tests_on_the_path({}),
        "capture_output": True,
        "text": True,
        "check": True,
    }
    ours = swapped_xml()
    assert subprocess.run([sys.executable, "-c", code], **options).stdout == " ".join(ours)
    assert [XmlSerializer.serialize(XmlSerializer.deserialize(xml)) for xml in ours] == ours
    first, second = (XmlSerializer.serialize(replace_pme(mixture()[0], P=20)) for _ in range(2))
    assert first != second  # a random batch still gets a fresh seed
