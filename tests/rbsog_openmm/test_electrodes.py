"""ConstantPotentialForce, against OpenMM's own solvers and a plate capacitor."""

import copy

import numpy as np
import openmm
import pytest
from openmm import ConstantPotentialForce, XmlSerializer, unit

from openmm_electrodes import METHODS, VOLT, assert_same, cell, openmms
from openmm_systems import context_of, evaluate, positions_of, strain_derivative, through_xml
from rbsog_openmm import (
    get_charges,
    get_summary,
    get_virial,
    replace_pme,
    restore_pme,
    set_charges,
    update_parameters,
    updated_system,
)

in_place_or_not = pytest.mark.parametrize("in_place", [False, True], ids=["copy", "in place"])
either_method = pytest.mark.parametrize("method", METHODS)


@either_method
@pytest.mark.parametrize("constrained", [False, True])
def test_charges_energy_and_forces_are_openmms(method, constrained):
    system, positions, force, _ = cell(method)
    force.setExternalField([20, 0, -60])
    force.setUseChargeConstraint(constrained)
    force.setChargeConstraintTarget(0.4)
    ours = context_of(replace_pme(system), positions)
    assert_same(ours, openmms(system, positions), force)
    assert "(NonbondedForce) is taken over" in str(get_summary(ours))


@pytest.mark.slow
def test_the_virial_is_the_energys_derivative():
    system, positions, force, _ = cell(mass=10)
    force.setCGErrorTolerance(1e-7)
    context = context_of(replace_pme(system, tolerance=1e-9, cutoff=0.2), positions)
    assert get_virial(context)._value == pytest.approx(strain_derivative(context), abs=0.01)


@pytest.mark.parametrize("boundary", ["tinfoil", "slab"])
def test_a_plate_capacitor_has_the_textbook_charge(boundary):
    """Q = eps0 A V / d, for the slope of V / Q in d, since the plates' faces are not at the atoms."""
    plate, gaps, ratios = 0.2 * np.indices((6, 6, 1)).reshape(3, -1).T, [1.0, 1.5], []
    for gap in gaps:
        system, force = openmm.System(), ConstantPotentialForce()
        system.setDefaultPeriodicBoxVectors(*np.diag([1.2, 1.2, 6]))
        for _ in range(72):
            system.addParticle(0)
            force.addParticle(0)
        force.addElectrode(set(range(36)), VOLT / 2, 0.08, 0)
        force.addElectrode(set(range(36, 72)), -VOLT / 2, 0.08, 0)
        force.setUseChargeConstraint(True)
        system.addForce(force)
        swapped = replace_pme(system, boundary=boundary, tolerance=1e-7)
        context = context_of(swapped, np.vstack([plate, plate + [0, 0, gap]]))
        ratios.append(1 / get_charges(context)._value[:36].sum())
    permittivity = 0.05526349406  # e / V / nm
    if boundary == "tinfoil":  # the gap between the images is a second capacitor, in parallel
        gaps = [1 / (1 / gap + 1 / (6 - gap)) for gap in gaps]
    slope = np.diff(ratios) / np.diff(gaps)
    assert slope == pytest.approx(1 / (permittivity * 1.2**2), rel=1e-4)


@pytest.mark.parametrize(("method", "in_place"), [("CG", False), ("Matrix", True)])
def test_a_run_follows_new_voltages_fields_widths_and_charges(method, in_place):
    (system, positions, force, pairs), (other, _, *handles) = cell(method), cell(method)
    theirs = openmms(system, positions)
    ours = context_of(replace_pme(other, in_place=in_place), positions, platform="CPU")
    edits = [
        lambda f, _: f.setElectrodeParameters(0, set(range(16)), -2 * VOLT, 0.06, 0),
        lambda f, _: f.setExternalField([0, 0, 50]),
        lambda f, _: f.setElectrodeParameters(1, set(range(16, 32)), 0, 0.05, 0.1),
        lambda f, _: [f.setParticleParameters(40, -0.2), f.setExceptionParameters(1, 35, 36, -0.1)],
        lambda f, _: f.setUseChargeConstraint(True),  # which waits for a new Context
        lambda _, p: p.setParticleParameters(41, 0, 0.35, 2),
    ]
    for edit in edits:
        edit(force, pairs)
        edit(*handles)
        for plain, handle in zip((force, pairs), handles, strict=True):
            plain.updateParametersInContext(theirs)
            handle.updateParametersInContext(ours) if in_place else update_parameters(ours, handle)
        ours.getIntegrator().step(2)
        theirs.setPositions(positions_of(ours))
        assert_same(ours, theirs, force)
    if in_place:
        assert handles[0].getCharges(ours)._value == tuple(get_charges(ours)._value)
    else:
        with pytest.raises(openmm.OpenMMException, match="not present in the Context"):
            handles[0].getCharges(ours)


def test_moving_electrodes_are_solved_before_and_after_they_earn_a_matrix():
    system, positions, force, _ = cell(mass=200)
    ours = context_of(replace_pme(system), positions)
    ours.setVelocitiesToTemperature(300, 1)
    theirs = openmms(system, positions)
    for _ in range(3):
        ours.getIntegrator().step(8)
        theirs.setPositions(positions_of(ours))
        assert_same(ours, theirs, force)


@in_place_or_not
def test_electrodes_are_saved_resumed_and_restored(in_place):
    system, positions, force, _ = cell("Matrix")
    original = XmlSerializer.serialize(system)
    swapped = replace_pme(system, in_place=in_place)
    context = context_of(swapped, positions)
    assert XmlSerializer.serialize(restore_pme(through_xml(swapped))) == original
    force.setElectrodeParameters(0, set(range(16)), 3 * VOLT, 0.06, 0)
    update_parameters(context, force)
    set_charges(context, np.resize([0.3, -0.4], 44))
    context.getIntegrator().step(3)
    resumed = context_of(through_xml(swapped if in_place else updated_system(context)), positions)
    resumed.loadCheckpoint(context.createCheckpoint())
    restored = restore_pme(context)
    assert restored.getForce(0).getElectrodeParameters(0)[1]._value == 3 * VOLT
    theirs = openmms(restored, positions_of(context))
    for each in (context, resumed):
        assert_same(each, theirs, restored.getForce(0))


@in_place_or_not
@pytest.mark.parametrize("change", ["group", "charges", "lennard_jones=False", "custom"])
def test_the_lennard_jones_force_keeps_what_is_its_own(change, in_place):
    system, positions, force, pairs = cell()
    if change == "group":
        pairs.setForceGroup(3)
    elif change == "charges":
        pairs.setParticleParameters(40, 0.5, 0.3, 0.6)
        pairs.setParticleParameters(41, 0.5, 0.3, 0.6)
    elif change == "custom":
        system.removeForce(1)
        system.addForce(custom := openmm.CustomNonbondedForce("2.4*((0.3/r)^12 - (0.3/r)^6)"))
        custom.setNonbondedMethod(custom.CutoffPeriodic)
        custom.setCutoffDistance(0.78)
        for _ in positions:
            custom.addParticle([])
        for i in (32, 35):
            custom.addExclusion(i, i + 1)
    swapped = replace_pme(copy.deepcopy(system), in_place=in_place, lennard_jones="=" not in change)
    ours, theirs = context_of(swapped, positions), openmms(system, positions)
    assert_same(ours, theirs, force)
    assert evaluate(ours, {3})[0] == pytest.approx(evaluate(theirs, {3})[0], abs=1e-4)
    assert ("stays with OpenMM" in str(get_summary(ours))) == (change == "charges")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s, f: f.addElectrode({3}, 0, 0.1, 0), "particle 3 is in two electrodes"),
        (lambda s, f: f.addElectrode({99}, 0, 0.1, 0), "only 44"),
        (lambda s, f: f.addElectrode({40}, 0, 0, 0), "positive Gaussian width"),
        (lambda s, f: f.addElectrode({40}, np.nan, 0.1, 0), "finite"),
        (lambda s, f: f.addException(2, 40, 0), "no exception"),
        (lambda s, f: s.addParticle(1), "one charge for each"),
        (lambda s, f: s.setParticleMass(0, 1), "zero mass"),
        (lambda s, f: s.addForce(copy.deepcopy(f)), "merge"),
    ],
)
def test_bad_electrodes_leave_the_system_as_it_was(edit, message):
    system, _, force, _ = cell("Matrix")
    edit(system, force)
    before = XmlSerializer.serialize(system)
    with pytest.raises(ValueError, match=message):
        replace_pme(system, in_place=True)
    assert XmlSerializer.serialize(system) == before


def test_an_update_cannot_make_a_particle_an_electrode():
    system, positions, force, _ = cell()
    context = context_of(replace_pme(system, in_place=True), positions)
    before = get_charges(context).value_in_unit(unit.elementary_charge)
    force.setElectrodeParameters(0, {*range(16), 40}, 0, 0.06, 0)
    with pytest.raises(openmm.OpenMMException, match="which particles"):
        force.updateParametersInContext(context)
    assert np.array_equal(get_charges(context)._value, before)


def test_a_context_without_positions_does_not_get_anothers_charges():
    system, positions, force, _ = cell()
    evaluate(running := context_of(replace_pme(system, in_place=True), positions))
    empty = openmm.Context(system, openmm.VerletIntegrator(0.001), running.getPlatform())
    with pytest.raises(RuntimeError, match="no positions"):
        force.getCharges(empty)
