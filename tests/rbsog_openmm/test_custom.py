"""CustomNonbondedForces and LJPME, against OpenMM's Reference platform."""

import copy
import re

import numpy as np
import openmm
import pytest
from openmm import CustomNonbondedForce, NonbondedForce, app, unit

from openmm_systems import (
    DATA,
    EXPONENTIAL,
    MIXED,
    TWELVE_SIX,
    assert_agree,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    tight_pme,
    with_custom,
)
from rbsog.interactions.formulas.expressions import DISTANCE
from rbsog_openmm import (
    get_summary,
    get_virial,
    replace_pme,
    restore_pme,
    set_charges,
    updated_system,
)
from rbsog_openmm.translation.custom import syntax

FINE, TIGHT = {"tolerance": 1e-7}, {"energy": 3e-6, "force": 1e-5}  # about PME's own error
# An expression, and what the summary says of it
FORMS = {
    "lorentz-berthelot": (TWELVE_SIX, "C12 and C6 for 3 types$"),
    "opls": ("4*sqrt(epsilon1*epsilon2)*(x^2 - x); x=(sigma1*sigma2)^3/r^6;", "C12 and C6"),
    "repulsive": ("e*(s/r)^12" + MIXED, "C12 and C6"),
    "shifted": ("e*((s/r)^12 - (s/r)^6 - s^12 + s^6)" + MIXED, r"C6.* \+ shift"),
    "force switch": (
        "select(step(0.8 - r), a/r^12 - b/r^6 - a/0.8^6 + b/0.8^3,"
        "a*(1/r^6 - 1)^2/(1 - 0.8^6) - b*(1/r^3 - 1)^2/(1 - 0.8^3)); a=e*s^12; b=e*s^6" + MIXED,
        r"C6.* \+ force switch",
    ),
    "charmm switch": (
        "select(step(0.8 - r), 1, (1 - r^2)^2*(1 + 2*r^2 - 3*0.64)/0.36^3)*" + TWELVE_SIX,
        r"C6.* \+ CHARMM switch",
    ),
    "12-6-4": ("-0.05*e/r^4 + " + TWELVE_SIX, "tables"),
    "exponential": (EXPONENTIAL, "tables"),
    "a step at the cutoff": (
        "step(1 - r)*(e*((s/r)^12 - (s/r)^6 - s^12 + s^6) + e*(1/r + r^2/2 - 1.5))" + MIXED,
        "tables",
    ),
    "a narrow well": ("-3*exp(-((r - 0.412)/0.02)^2) + " + TWELVE_SIX, "tables"),
}


def pair_loops(system):
    """The pair forces that OpenMM would still have to sum."""

    def works(force):
        if isinstance(force, NonbondedForce):
            return force.getIncludeDirectSpace()
        groups = map(force.getInteractionGroupParameters, range(force.getNumInteractionGroups()))
        return any(map(any, [*groups] or [[True]]))

    forces = [force for force in system.getForces() if "Nonbonded" in type(force).__name__]
    return [type(force).__name__ for force in forces if works(force)]


def taken(system, positions, **keywords):
    """A Context with no pair loop in OpenMM, and with OpenMM's results."""
    before = openmm.XmlSerializer.serialize(system)
    context = context_of(replace_pme(system, **FINE, **keywords), positions)
    assert openmm.XmlSerializer.serialize(system) == before
    assert not pair_loops(context.getSystem()), get_summary(context).notes
    assert_agree(context, tight_pme(system, positions), **TIGHT)
    return context


@pytest.mark.parametrize("name", FORMS)
def test_forms(name):
    expression, described = FORMS[name]
    summary = get_summary(taken(*with_custom(expression)[:2]))
    assert re.search(described, summary.lennard_jones)
    assert "(CustomNonbondedForce) is taken over" in str(summary)


@pytest.mark.parametrize("expression", [TWELVE_SIX, EXPONENTIAL])
def test_the_switch_and_the_long_range_correction(expression):
    system, positions, force = with_custom(expression, keep_lennard_jones=True)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.75)
    without = taken(system, positions)
    force.setUseLongRangeCorrection(True)
    corrected = taken(system, positions)
    tail = evaluate(corrected)[0] - evaluate(without)[0]
    assert tail < -0.1
    gained = (get_virial(corrected) - get_virial(without))._value
    assert gained == pytest.approx(tail * np.eye(3), abs=1e-6)


@pytest.mark.parametrize("expression", ["(0.25/r)^12", "50*exp(-r/0.05)", "0"])
def test_a_force_without_parameters(expression):
    system, positions = mixture()
    force = CustomNonbondedForce(expression)
    force.setNonbondedMethod(force.CutoffPeriodic)
    for _ in positions:
        force.addParticle([])
    system.addForce(force)
    taken(system, positions)


def test_tabulated_functions_and_computed_values():
    system, positions, force = with_custom("depth(k1, k2)*(0.27/r)^12 + bump(r)")
    force.addComputedValue("k", "step(sigma - 0.26)")
    force.addTabulatedFunction("depth", openmm.Discrete2DFunction(2, 2, [1, 3, 3, 2]))
    bump = np.cos(np.linspace(0, 9, 400)) - 1
    force.addTabulatedFunction("bump", openmm.Continuous1DFunction(bump, 0, 1.2))
    taken(system, positions)


@pytest.mark.parametrize("change", ["group", "cutoff", "exclusions", "switch", "nothing"])
def test_a_second_force_keeps_what_is_its_own(change):
    system, positions, first = with_custom()
    second = copy.deepcopy(first)
    second.setEnergyFunction("-0.05*e/r^4" + MIXED)
    second.setUseLongRangeCorrection(True)
    if change == "group":
        second.setForceGroup(4)
    elif change == "cutoff":
        second.setCutoffDistance(0.8)
    elif change == "exclusions":
        second.setExclusionParticles(0, 0, len(positions) - 1)
    elif change == "switch":
        second.setUseSwitchingFunction(True)
        second.setSwitchingDistance(0.6)
    system.addForce(second)
    ours, theirs = taken(system, positions), tight_pme(system, positions)
    assert ours.getSystem().getNumForces() == system.getNumForces() + 1 + (change == "group")
    assert evaluate(ours, {4})[0] == pytest.approx(evaluate(theirs, {4})[0], rel=1e-6)

    charges = np.linspace(-0.5, 0.5, len(positions))
    set_charges(ours, charges)
    for n, charge in enumerate(charges):
        nonbonded(system).setParticleParameters(n, charge, 1, 0)
    theirs, restored = tight_pme(system, positions), restore_pme(ours)
    assert pair_loops(restored) == pair_loops(system)
    assert_agree(tight_pme(restored, positions), theirs, energy=1e-10, force=1e-10)
    assert_agree(context_of(updated_system(ours), positions), theirs, **TIGHT)


def test_a_separate_reciprocal_group_leaves_the_pairs_in_the_near_one():
    system, positions, _ = with_custom()
    nonbonded(system).setReciprocalSpaceForceGroup(1)
    ours = taken(system, positions)
    assert get_summary(ours).coulomb_cutoff == 10
    assert pair_loops(restore_pme(ours)) == pair_loops(system)


OBSTACLES = {
    "parameter derivatives": lambda f: [
        f.addGlobalParameter("scale", 1),
        f.addEnergyParameterDerivative("scale"),
    ],
    "not periodic": lambda f: f.setNonbondedMethod(f.CutoffNonPeriodic),
    "types of particle": lambda f: [
        f.setParticleParameters(n, [0.2 + 1e-4 * n, 1]) for n in range(f.getNumParticles())
    ],
    "order of the two": lambda f: f.setEnergyFunction("sigma1*(0.3/r)^12"),
    "not smooth": lambda f: f.setEnergyFunction("step(0.5 - r) + " + TWELVE_SIX),
    "near 4.52 A": lambda f: f.setEnergyFunction("-exp(-((r - 0.4521)/1e-5)^2) + " + TWELVE_SIX),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_what_cannot_be_taken_stays_and_is_named(reason, monkeypatch):
    monkeypatch.setattr("rbsog.interactions.formulas.tables.MOST_TYPES", 20)
    system, positions, force = with_custom()
    system.addForce(copy.deepcopy(force))
    OBSTACLES[reason](force)
    force.setName("mine")
    context = context_of(replace_pme(system, **FINE), positions)
    assert pair_loops(context.getSystem()) == ["CustomNonbondedForce"]
    stays, goes = get_summary(context).notes
    assert stays.startswith("force 1 (mine) stays with OpenMM")
    assert reason in stays
    assert goes.endswith("is taken over")
    assert_agree(context, tight_pme(system, positions), **TIGHT)
    with pytest.raises(ValueError, match=f"dispersion=True needs.*{reason}"):
        replace_pme(system, dispersion=True)


def test_without_lennard_jones_openmm_keeps_the_custom_force():
    system, positions, _ = with_custom()
    context = context_of(replace_pme(system, lennard_jones=False, **FINE), positions)
    assert pair_loops(context.getSystem()) == ["CustomNonbondedForce"]
    assert_agree(context, tight_pme(system, positions), **TIGHT)


def test_a_fall_through_a_barrier_is_an_error():
    system, positions, _ = with_custom("e*(exp(13*(1 - r/s)) - (s/r)^6)" + MIXED)
    context = context_of(replace_pme(system), positions)
    energy = evaluate(context)[0]
    context.setPositions(np.vstack([positions[-2 - len(positions) % 3] + 0.01, positions[1:]]))
    with pytest.raises(openmm.OpenMMException, match="barrier"):
        evaluate(context)
    context.setPositions(positions)
    assert evaluate(context)[0] == pytest.approx(energy, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "options"),
    [
        (("charmm36.xml", "charmm36/water.xml"), {"switchDistance": 0.8 * unit.nanometer}),
        (("amber14-all.xml", "amber14/tip3p.xml"), {"nonbondedMethod": app.LJPME}),
    ],
)
def test_villin_with_the_defaults(files, options):
    pdb = app.PDBFile(str(DATA / "test.pdb"))
    options = {"nonbondedMethod": app.PME} | options
    system = app.ForceField(*files).createSystem(pdb.topology, **options)
    context = context_of(replace_pme(system), pdb.positions)
    assert not pair_loops(context.getSystem())
    assert_agree(context, tight_pme(system, pdb.positions), energy=1e-4, force=4e-4)


def test_ljpme_with_offsets_and_the_way_back():
    system, positions = mixture()
    asked = context_of(replace_pme(system, dispersion=True, **FINE), positions)
    nonbonded(system).setNonbondedMethod(NonbondedForce.LJPME)
    ours, theirs = taken(system, positions), tight_pme(system, positions)
    assert evaluate(asked)[0] == evaluate(ours)[0]
    assert nonbonded(restore_pme(ours)).getNonbondedMethod() == NonbondedForce.LJPME
    for context in (ours, theirs):
        context.setParameter("lambda", 1.0)
    assert_agree(ours, theirs, **TIGHT)
    with pytest.raises(ValueError, match="drop lennard_jones=False"):
        replace_pme(system, lennard_jones=False)


def test_nbfix_with_dispersion_is_ljpme_and_a_shifted_correction():
    fix = "3*step(abs(sigma1 - sigma2) - 0.07)"  # between the first two types
    system, positions, force = with_custom(f"(1 + {fix})*{TWELVE_SIX}")
    force.setUseLongRangeCorrection(True)
    ours = context_of(replace_pme(system, dispersion=True, **FINE), positions)
    unsummed = evaluate(tight_pme(system, positions))
    with pytest.raises(ValueError, match="OpenMM cannot express"):
        restore_pme(ours)

    plain = nonbonded(system)
    plain.setNonbondedMethod(plain.LJPME)
    for n in range(len(positions)):
        plain.setParticleParameters(
            n, plain.getParticleParameters(n)[0], *force.getParticleParameters(n)
        )
    force.setUseLongRangeCorrection(False)
    force.setEnergyFunction(f"{fix}*{FORMS['shifted'][0]}")
    assert_agree(ours, tight_pme(system, positions), **TIGHT)
    assert abs(evaluate(ours)[0] / unsummed[0] - 1) > 10 * TIGHT["energy"]


def test_a_wrong_reading_is_caught_at_the_swap(monkeypatch):
    system, positions, _ = with_custom("tanh(r)*" + TWELVE_SIX)
    monkeypatch.setitem(syntax._FUNCTIONS, "tanh", syntax.node(np.arctan))
    context = context_of(replace_pme(system, **FINE), positions)
    assert "differs from OpenMM's" in get_summary(context).notes[0]
    assert_agree(context, tight_pme(system, positions), **TIGHT)


def grid(*shape):
    values = np.random.default_rng(1).random(shape)
    for axis in range(len(shape)):  # so that it may be periodic
        values.swapaxes(0, axis)[-1] = values.swapaxes(0, axis)[0]
    return values.ravel(order="F")


TABULATED = {
    "c1": lambda: openmm.Continuous1DFunction(grid(7), 0.2, 0.8),
    "p1": lambda: openmm.Continuous1DFunction(grid(7), 0.1, 0.5, True),
    "c2": lambda: openmm.Continuous2DFunction(5, 4, grid(5, 4), 0, 0.9, 0.1, 0.4),
    "p2": lambda: openmm.Continuous2DFunction(5, 4, grid(5, 4), 0, 0.4, 0.1, 0.2, True),
    "c3": lambda: openmm.Continuous3DFunction(4, 5, 6, grid(4, 5, 6), 0, 1, 0, 0.5, 0, 2),
    "p3": lambda: openmm.Continuous3DFunction(4, 5, 6, grid(4, 5, 6), 0, 0.3, 0, 0.2, 0, 1, True),
    "d1": lambda: openmm.Discrete1DFunction(grid(12)),
    "d2": lambda: openmm.Discrete2DFunction(12, 5, grid(12, 5)),
    "d3": lambda: openmm.Discrete3DFunction(12, 5, 4, grid(12, 5, 4)),
}
SYNTAX = [
    "-r^2 + 2^-r^2 - -r*3/2/r^0.5 + r^s + r^-3*1e-3 - .5E+0*r + r^r - 2.*r",
    "sqrt(r) + exp(-r) + log(r) + square(r) + cube(r) + recip(r) + abs(r - 0.5)",
    "sin(r) + 2*cos(r) + 3*tan(r) + 4*sec(r) + 5*csc(r) + 6*cot(r)",
    "asin(r/2) + 2*acos(r/3) + atan(r) + atan2(r - 0.5, s - r^2) + sinh(r) + cosh(r) + tanh(r)",
    "erf(2*r) + 3*erfc(r) + min(r, 0.6)*max(r^2, 0.2) + floor(4*r)*r + ceil(3*r)",
    "step(r - 0.4)*r + delta(floor(2*r))*r^2 + select(step(r - 0.7), r^3, 1/r)",
    "lambda*if + import.os; if = r*x; x = x + 1; import.os = x^2; x = 2*r; unused = nothing;; ",
    "c1(r) + 2*p1(r) + c2(r, s) + p2(r, s*r)",
    "c3(r, s, 2*r) + p3(r, s, r^2)",
    "r*(d1(10*r) + d2(10*r, k1 + k2) + d3(10*r, k1 + k2, 3*r))",
]


@pytest.mark.parametrize("expression", SYNTAX)
def test_the_whole_syntax(expression):
    system, positions, force = with_custom(f"{expression}; s = (sigma1 + sigma2)/2")
    force.addGlobalParameter("lambda", 0.25)
    force.addComputedValue("k", "step(sigma - limit) + step(lambda - 0.5); limit = 0.26")
    for name, make in TABULATED.items():
        force.addTabulatedFunction(name, make())
    force.addInteractionGroup(range(4), range(len(positions)))
    force.setForceGroup(1)
    ours, theirs = context_of(replace_pme(system), positions), context_of(system, positions)
    assert not pair_loops(ours.getSystem()), get_summary(ours).notes
    for value in (0.25, 0.75):
        for context in (ours, theirs):
            context.setParameter("lambda", value)
        for found, expected in zip(evaluate(ours, {1}), evaluate(theirs, {1}), strict=True):
            assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "text", ["", "r +", "(r", "r)", "r r", "(r, r)", "x", "f(r)", "min(r)", "+r"]
)
def test_bad_expressions_are_named(text):
    with pytest.raises(ValueError, match="its expression"):
        syntax.parse(text, {"r": DISTANCE}, {})


@pytest.mark.parametrize(
    "groups",
    [
        [(range(5), range(5, 60))],
        [(range(6), range(3, 60)), (range(2), range(40))],  # overlapping, and some pairs twice
        [(range(60), range(30, 90))],  # too many to sum one by one
        [((), range(9))],
    ],
)
def test_interaction_groups_with_their_switch_and_correction(groups):
    system, positions, force = with_custom()
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.75)
    force.setUseLongRangeCorrection(True)
    force.setForceGroup(1)
    for sets in groups:
        force.addInteractionGroup(*sets)
    ours, theirs = taken(system, positions), context_of(system, positions)
    assert evaluate(ours, {1})[0] == pytest.approx(evaluate(theirs, {1})[0], rel=1e-6, abs=1e-4)
