"""A swapped System means what its NonbondedForce meant."""

import copy

import numpy as np
import openmm
import pytest
from openmm import app, unit

from openmm_systems import (
    DATA,
    assert_agree,
    context_of,
    evaluate,
    mixture,
    nonbonded,
    strain_derivative,
    tight_pme,
    water,
)
from rbsog_openmm import (
    RBSOGForce,
    compare_with_pme,
    get_summary,
    get_virial,
    replace_pme,
    set_charges,
)
from reference import rms

TIGHT = {"energy": 2e-6, "force": 1e-5}  # about PME's own error


def swapped(system, positions, **keywords):
    return context_of(replace_pme(system, P="all", **keywords), positions)


@pytest.mark.parametrize(
    "model", ["spce", "tip3p", "tip3pfb", "opc3", "tip4pew", "tip4pfb", "opc", "tip5p", "swm4ndp"]
)
def test_water_models(model):
    """A box fresh from Modeller has clashes, which cancel nine tenths of its energy."""
    _, system, positions = water(model)
    ours = swapped(system, positions, tolerance=1e-6)
    assert_agree(ours, tight_pme(system, positions), energy=2e-5, force=1e-5)


@pytest.mark.slow
def test_solvated_protein():
    pdb = app.PDBFile(str(DATA / "test.pdb"))
    system = app.ForceField("amber14-all.xml", "amber14/tip3p.xml").createSystem(
        pdb.topology, app.PME
    )
    assert_agree(swapped(system, pdb.positions), tight_pme(system, pdb.positions))


@pytest.mark.parametrize("lennard_jones", [True, False])
def test_offsets_switching_and_dispersion(lennard_jones):
    system, positions = mixture()
    before = openmm.XmlSerializer.serialize(system)
    ours = swapped(system, positions, lennard_jones=lennard_jones, tolerance=1e-10)
    theirs = tight_pme(system, positions)
    assert openmm.XmlSerializer.serialize(system) == before
    assert ours.getSystem().getNumForces() == 3 - lennard_jones
    assert_agree(ours, theirs, **TIGHT)
    for value in (0.0, 1.0):
        ours.setParameter("lambda", value)
        theirs.setParameter("lambda", value)
        assert_agree(ours, theirs, **TIGHT)


def test_periodic_exceptions_follow_their_flag():
    system, positions = mixture()
    split = (
        positions + np.eye(len(positions))[:, [2]] * system.getDefaultPeriodicBoxVectors()[0]._value
    )
    whole = evaluate(swapped(system, positions))[0]
    assert evaluate(swapped(system, split))[0] != pytest.approx(whole, rel=1e-3)
    nonbonded(system).setExceptionsUsePeriodicBoundaryConditions(True)
    assert_agree(swapped(system, split, tolerance=1e-10), tight_pme(system, split), **TIGHT)


def test_ewald_systems_are_accepted():
    _, system, positions = water(nonbondedMethod=app.Ewald)
    assert evaluate(swapped(system, positions))[0] == evaluate(swapped(water()[1], positions))[0]


def test_force_groups():
    system, positions = mixture()
    nonbonded(system).setForceGroup(3)
    whole = swapped(system, positions)
    assert evaluate(whole, {0})[0] == 0
    nonbonded(system).setReciprocalSpaceForceGroup(5)
    parted = swapped(system, positions)
    near, far = evaluate(parted, {3})[0], evaluate(parted, {5})[0]
    assert near * far != 0
    assert near + far == pytest.approx(evaluate(whole, {3})[0])
    assert get_virial(parted)._value == pytest.approx(get_virial(whole)._value)
    assert str(get_summary(parted)) == str(get_summary(whole)).replace(
        str(get_summary(whole).seed), str(get_summary(parted).seed)
    )


def test_charges_change_in_a_live_context():
    system, positions = mixture()
    context, force = swapped(system, positions, tolerance=1e-10), nonbonded(system)
    evaluate(context)
    charges = np.random.default_rng(1).uniform(-1, 1, len(positions))
    with pytest.raises(ValueError, match="shape"):
        set_charges(context, charges[1:])
    set_charges(context, charges * unit.elementary_charge)
    for n, charge in enumerate(charges):
        force.setParticleParameters(n, charge, *force.getParticleParameters(n)[1:])
    assert_agree(context, tight_pme(system, positions), **TIGHT)


def test_a_force_built_by_hand():
    _, system, positions = water()
    theirs, force = tight_pme(system, positions), nonbonded(system)
    charges, sigma, epsilon = zip(
        *map(force.getParticleParameters, range(len(positions))), strict=True
    )
    exceptions = [force.getExceptionParameters(n) for n in range(force.getNumExceptions())]
    system.removeForce([f.getName() for f in system.getForces()].index("NonbondedForce"))
    pairs = {"exclusions": [row[:2] for row in exceptions[5:]], "exceptions": exceptions[:9]}
    system.addForce(
        RBSOGForce(
            charges,
            sigma=sigma,
            epsilon=epsilon,
            dispersion_correction=True,
            cutoff=10 * unit.angstrom,
            P=100,
            tolerance=1e-6,
            **pairs,
        )
    )
    assert_agree(context_of(system, positions), theirs, energy=2e-5, force=1e-5)


def test_virial_is_the_strain_derivative():
    system, positions = mixture()
    context = swapped(system, positions, tolerance=1e-10)
    virial = get_virial(context).value_in_unit(unit.kilojoule_per_mole)
    assert np.array_equal(get_virial(context.getSystem())._value, virial)

    assert virial == pytest.approx(strain_derivative(context), abs=1e-3)


@pytest.mark.parametrize("boundary", ["spherical", "slab"])
def test_boundaries_add_the_dipole_term(boundary):
    positions, charges = np.array([[0.1, 0.2, 0.3], [0.4, 0.1, 0.9]]), [1, -1]

    def energy(kind):
        system = openmm.System()
        system.setDefaultPeriodicBoxVectors(*np.diag([2.0, 2.0, 6.0]))
        [system.addParticle(1) for _ in charges]
        system.addForce(RBSOGForce(charges, boundary=kind))
        return evaluate(context_of(system, positions))[0]

    dipole = charges @ positions
    square = dipole[2] ** 2 if boundary == "slab" else dipole @ dipole / 3
    assert energy(boundary) - energy("tinfoil") == pytest.approx(
        138.935457644 * 2 * np.pi * square / 24
    )


def with_force(force):
    system = water()[1]
    system.addForce(force)
    return system


def without_direct_space():
    system = water()[1]
    nonbonded(system).setIncludeDirectSpace(False)
    return system


def nested(*kinds):
    """The PME force inside these, the innermost first."""
    system = water()[1]
    force = copy.copy(nonbonded(system))
    system.removeForce([f.getName() for f in system.getForces()].index("NonbondedForce"))
    for kind in kinds:
        inner, force = force, getattr(openmm, kind)("u0")
        force.addForce(inner) if kind == "ATMForce" else force.addCollectiveVariable("u0", inner)
    system.addForce(force)
    return system


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: water(nonbondedMethod=app.NoCutoff)[1], "non-periodic"),
        (lambda: water(nonbondedMethod=app.CutoffPeriodic)[1], "cutoff"),
        (lambda: with_force(openmm.AmoebaMultipoleForce()), "AMOEBA"),
        (lambda: replace_pme(water()[1]), "already"),
        (without_direct_space, "direct space"),
        (lambda: nested("CustomCVForce"), "inside the System's CustomCVForce"),
        (lambda: nested("ATMForce"), "inside the System's ATMForce"),
        (lambda: nested("CustomCVForce", "ATMForce"), "inside the System's ATMForce"),
        (openmm.System, "missing"),
    ],
)
def test_what_is_not_reproduced_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        replace_pme(build())


def test_bad_input_leaves_the_context_usable():
    _, system, positions = water()
    with pytest.raises(TypeError, match="cutoff must be in nanometer"):
        replace_pme(system, cutoff=1 * unit.kelvin)
    with pytest.raises(TypeError, match="Did you mean 'lennard_jones'"):
        replace_pme(system, lennardJones=False)
    context = swapped(system, positions)
    energy = evaluate(context)[0]
    context.setPositions(np.vstack([positions[3:6], positions[3:]]))
    with pytest.raises(openmm.OpenMMException, match="overlap"):
        evaluate(context)
    context.setPositions(positions)
    assert evaluate(context)[0] == pytest.approx(energy, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: replace_pme(water()[1], part="near"), "setReciprocalSpaceForceGroup"),
        (lambda: replace_pme(water()[1], lennard_jones="False"), "True or False"),
        (
            lambda: RBSOGForce([1, -1], exceptions=[(0, 1, 0, 1 * unit.kelvin, 0)]),
            "sigma must be in",
        ),
        (lambda: RBSOGForce([1, -1], exceptions=(0, 1, 0, 1, 0)), "rows of"),
        (lambda: RBSOGForce([1, -1], switch=0.9), "need sigma and epsilon"),
        (lambda: RBSOGForce([1, -1], sigma=0.3, epsilon=1, switch=1.2), "1.2 nm.*1 nm"),
        (lambda: RBSOGForce([1, -1], exclusions=[(0, 2)]), "out of range"),
    ],
)
def test_bad_keywords(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_comparison_report():
    _, system, positions = water()
    report = compare_with_pme(system, positions, P=[10, 60, "all"], steps=5, threads=1)
    pme, coarse, fine, exact = report.rows
    assert coarse.force_error > fine.force_error > exact.force_error
    assert coarse.noise > fine.noise > exact.noise == 0
    assert max(pme.force_error / 10, exact.force_error) < 3e-4
    assert [line.split()[0] for line in str(report).splitlines()[1:5]] == ["PME"] + ["RBSOG"] * 3


def test_a_reaction_field_is_not_told_to_become_pme():
    with pytest.raises(ValueError, match=r"reaction field.*run this System as it is"):
        replace_pme(water(nonbondedMethod=app.CutoffPeriodic)[1])


def test_a_helpers_pme_inside_another_force_stays_with_openmm():
    system, positions = mixture()
    system.addForce(helper := openmm.CustomCVForce("-0.5*inner"))
    helper.addCollectiveVariable("inner", copy.deepcopy(nonbonded(system)))
    context = swapped(system, positions, tolerance=1e-7)
    assert_agree(context, tight_pme(system, positions), energy=3e-6, force=1e-5)
    assert "(CustomCVForce) stays with OpenMM" in str(get_summary(context))


@pytest.mark.parametrize("how", ["before the swap", "after the swap", "by a mesh"])
def test_we_are_as_exact_as_the_pme_that_the_system_asks_for(how):
    system, positions = mixture()
    exact = evaluate(swapped(system, positions, tolerance=1e-10))[1]
    tight = tight_pme(system, positions)
    if how == "before the swap":
        nonbonded(system).setEwaldErrorTolerance(1e-6)
    elif how == "by a mesh":
        mesh = nonbonded(tight.getSystem()).getPMEParametersInContext(tight)
        nonbonded(system).setPMEParameters(*mesh)
    replace_pme(system, in_place=True)
    if how == "after the swap":
        nonbonded(system).setEwaldErrorTolerance(1e-6)
    ours, theirs = (rms(evaluate(c)[1] - exact) for c in (context_of(system, positions), tight))
    assert max(ours, theirs) < 1e-6 * rms(exact)
