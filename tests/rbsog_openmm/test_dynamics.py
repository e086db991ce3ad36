"""The force under OpenMM's integrators, barostats, minimiser, reporters and serialisers."""

import copy
import functools
import io
import pickle
import pickletools
import re

import numpy as np
import openmm
import pytest
from openmm import app, unit

from openmm_systems import (
    assert_agree,
    context_of,
    evaluate,
    nonbonded,
    positions_of,
    tight_pme,
    water,
)
from processes import DATA
from rbsog_openmm import RBSOGReporter, get_noise, get_seed, get_summary, replace_pme
from reference import rms

RANDOM = {"P": 60, "noise": 100, "seed": 1}
CPU = openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"}


def seeded(thing):
    thing.setRandomNumberSeed(5)
    return thing


INTEGRATORS = {
    "langevin": lambda: seeded(openmm.LangevinMiddleIntegrator(300, 5, 0.002)),
    "nose-hoover": lambda: openmm.NoseHooverIntegrator(300, 20, 0.002),
    "verlet": lambda: openmm.VerletIntegrator(0.002),
    "mts": lambda: seeded(openmm.MTSIntegrator(0.002, [(1, 1), (0, 2)])),
    "mts-langevin": lambda: seeded(openmm.MTSLangevinIntegrator(300, 5, 0.002, [(1, 1), (0, 2)])),
}


@functools.cache
def equilibrated():
    _, system, positions = water()
    context = context_of(
        replace_pme(system),
        positions,
        seeded(openmm.LangevinMiddleIntegrator(300, 20, 0.002)),
        "CPU",
    )
    openmm.LocalEnergyMinimizer.minimize(context, 100)
    context.getIntegrator().step(1000)
    state = context.getState(positions=True, velocities=True)
    return state.getPositions(), state.getVelocities()


def simulation(integrator="verlet", barostat=None, **keywords):
    topology, system, _ = water()
    if "mts" in integrator:
        nonbonded(system).setReciprocalSpaceForceGroup(1)
    if barostat:
        system.addForce(seeded(barostat))
    run = app.Simulation(
        topology, replace_pme(system, **RANDOM | keywords), INTEGRATORS[integrator](), *CPU
    )
    run.context.setPositions(equilibrated()[0])
    run.context.setVelocities(equilibrated()[1])
    return run


def temperature(run):
    kinetic = run.context.getState(energy=True).getKineticEnergy()
    return (kinetic / (run.system.getNumParticles() * unit.MOLAR_GAS_CONSTANT_R)) / unit.kelvin


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_integrators_use_the_batch_and_keep_the_temperature(integrator):
    run = simulation(integrator)
    run.step(300)
    assert get_noise(run.system)._value > 0
    assert temperature(run) == pytest.approx(
        300, abs=4 * 300 / np.sqrt(run.system.getNumParticles())
    )


# Not MTS with a barostat: a CustomIntegrator's kinetic energy draws on the barostat's random numbers.
@pytest.mark.parametrize(
    ("integrator", "pressure"),
    [("langevin", False), ("langevin", True), ("nose-hoover", True), ("mts", False)],
)
def test_reporters_do_not_change_the_trajectory(integrator, pressure):
    ends, log = [], io.StringIO()
    for reporters in (
        [],
        [app.StateDataReporter(io.StringIO(), 3, potentialEnergy=True), RBSOGReporter(log, 4)],
    ):
        run = simulation(integrator, openmm.MonteCarloBarostat(1, 300, 5) if pressure else None)
        run.reporters += reporters
        run.step(40)
        ends.append(positions_of(run.context))
    assert abs(ends[0] - ends[1]).max() < (1e-5 if integrator == "mts" else 1e-300)
    rows = np.loadtxt(io.StringIO(log.getvalue()), delimiter=",")
    assert rows[:, 0].tolist() == list(range(4, 41, 4))
    assert (rows[:, 3] > 0).all()


@pytest.mark.parametrize(
    "barostat",
    [
        lambda: openmm.MonteCarloBarostat(3000, 300, 5),
        lambda: openmm.MonteCarloAnisotropicBarostat([3000] * 3, 300, True, True, True, 5),
        lambda: openmm.MonteCarloMembraneBarostat(3000, 0, 300, 0, 0, 5),
        lambda: openmm.MonteCarloFlexibleBarostat(3000, 300, 5),
    ],
)
def test_barostats_compress(barostat):
    run = simulation("langevin", barostat())
    before = run.context.getState().getPeriodicBoxVolume()
    run.step(600)
    assert 0.75 < run.context.getState().getPeriodicBoxVolume() / before < 0.99


def test_a_trial_volume_sees_the_same_batch():
    positions, changes = np.array(equilibrated()[0]._value), []
    context = simulation().context
    for count in (0, 5, 9, 13):
        context.setStepCount(count)
        energies = []
        for scale in (1, 1.001):
            context.setPeriodicBoxVectors(*np.eye(3) * 2.1 * scale)
            context.setPositions(positions * scale)
            energies.append(evaluate(context)[0])
        changes.append([energies[0], energies[1] - energies[0]])
    totals, differences = np.transpose(changes)
    assert np.ptp(differences) < 0.05 * np.ptp(totals)


def test_measuring_the_pressure_does_not_change_the_batches():
    ends = []
    for measure in (False, True):
        run = simulation("verlet", openmm.MonteCarloFlexibleBarostat(1, 300, 0))
        barostat = next(f for f in run.system.getForces() if "Barostat" in f.getName())
        run.step(5)
        if measure:
            barostat.computeCurrentPressure(run.context)
        run.step(5)
        ends.append(positions_of(run.context))
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


def test_the_seed_is_known_before_the_positions():
    context = openmm.Context(replace_pme(water()[1], seed=8), openmm.VerletIntegrator(0.001))
    assert get_seed(context) == 8


def test_a_short_cutoff_keeps_the_accuracy_in_the_liquid():
    system, positions = water(nonbondedCutoff=0.5)[1], equilibrated()[0]
    assert_agree(context_of(replace_pme(system), positions), tight_pme(system, positions))


def test_current_pressure_matches_pme():
    pressures = []
    for swap in (lambda s: s, lambda s: replace_pme(s, P="all", tolerance=1e-7)):
        system = water(ewaldErrorTolerance=1e-6)[1]
        system.addForce(openmm.MonteCarloBarostat(1, 300))
        system = swap(system)
        barostat = next(f for f in system.getForces() if isinstance(f, openmm.MonteCarloBarostat))
        pressures.append(
            barostat.computeCurrentPressure(context_of(system, equilibrated()[0]))._value
        )
    assert pressures[1] == pytest.approx(pressures[0], abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "count", [0, pytest.param(70, marks=pytest.mark.filterwarnings("ignore:positions or"))]
)
def test_minimiser_converges_as_far_as_with_pme(count):
    system, energies = water()[1], []
    for candidate in (system, replace_pme(system, **RANDOM)):
        context = context_of(candidate, equilibrated()[0], platform="CPU")
        context.setStepCount(count)
        start = evaluate(context)[0]
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=300)
        energies.append(evaluate(tight_pme(system, positions_of(context)))[0])
    # The two may find different minima, so compare how far they have descended.
    assert start - energies[1] > 0.95 * (start - energies[0])


def test_contexts_share_a_system():
    system, positions = replace_pme(water()[1], P="all"), np.array(equilibrated()[0]._value)
    starts = positions, positions[:, [1, 0, 2]] + 0.3
    together = [context_of(system, x) for x in starts]
    for _ in range(10):
        for context in together:
            context.getIntegrator().step(1)
    for context, x in zip(together, starts, strict=True):
        alone = context_of(copy.deepcopy(system), x)
        alone.getIntegrator().step(10)
        assert positions_of(context) == pytest.approx(positions_of(alone), abs=1e-6)


def test_the_default_matches_a_tight_pme_in_the_liquid():
    system, positions = water()[1], equilibrated()[0]
    ours = context_of(replace_pme(system), positions)
    assert_agree(ours, tight_pme(system, positions), energy=1e-4, force=4e-4)


def test_a_checkpoint_resumes():
    """In double precision, where the forces do not depend on the age of the pair lists."""
    first, second = simulation(precision="double"), simulation(precision="double")
    first.step(30)
    second.context.loadCheckpoint(first.context.createCheckpoint())
    first.step(20)
    second.step(20)
    assert positions_of(second.context) == pytest.approx(positions_of(first.context), abs=1e-6)


@pytest.mark.slow
def test_drude_dynamics():
    _, system, positions = water("swm4ndp", ewaldErrorTolerance=1e-6)
    ends = []
    for candidate in (system, replace_pme(system, P="all")):
        integrator = seeded(openmm.DrudeLangevinIntegrator(300, 5, 1, 20, 0.0005))
        context = context_of(candidate, positions, integrator)
        integrator.step(10)
        ends.append(positions_of(context))
    assert rms(ends[1] - ends[0]) < 1e-3 * rms(ends[0] - positions)


@pytest.mark.parametrize(
    "round_trip",
    [
        lambda system: openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(system)),
        lambda system: pickle.loads(pickle.dumps(system)),
        copy.deepcopy,
    ],
)
def test_round_trips(round_trip):
    _, system, positions = water()
    original = replace_pme(system, P=60, noise=100)
    restored = round_trip(original)
    with pytest.raises(RuntimeError, match="first"):
        get_summary(restored)
    contexts = [context_of(each, positions) for each in (original, restored)]
    for context in contexts:
        context.setStepCount(4)
    assert np.array_equal(*(evaluate(context)[1] for context in contexts))
    assert get_seed(restored) == get_summary(original).seed


def stored_pickle(system):
    return bytes.fromhex(re.search(r'function="(\w+)"', openmm.XmlSerializer.serialize(system))[1])


def test_only_one_name_is_stored():
    operations = list(pickletools.genops(stored_pickle(replace_pme(water()[1]))))
    assert [op.name for op, _, _ in operations if "GLOBAL" in op.name] == ["STACK_GLOBAL"]
    assert [value for _, value, _ in operations if isinstance(value, str)][:2] == [
        "rbsog_openmm",
        "_restore",
    ]


def test_a_system_of_format_1_still_opens():
    folder = DATA
    ours, theirs = (
        openmm.XmlSerializer.deserialize((folder / name).read_text())
        for name in ("system-1.xml", "system-1-pme.xml")
    )
    positions = np.loadtxt(folder / "system-1-positions.txt")
    contexts = context_of(ours, positions), tight_pme(theirs, positions)
    for context in contexts:
        context.setParameter("lambda", 0.8)
    assert_agree(*contexts)
    assert get_seed(ours) == 11
