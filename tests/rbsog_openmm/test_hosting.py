"""Living inside OpenMM: signals, loading, other Python forces, and the warning of noisy energies."""

import copy
import gc
import os
import pickle
import signal
import sys
import warnings
import weakref
from pathlib import Path

import numpy as np
import openmm
import pytest

from openmm_systems import (
    context_of,
    evaluate,
    mixture,
    nonbonded,
    positions_of,
    through_xml,
    water,
)
from processes import assert_passes, mpiexec
from rbsog import Engine, NoiseWarning
from rbsog_openmm import replace_pme, set_charges, update_parameters
from rbsog_openmm.translation import storage
from rbsog_openmm.workarounds.finding import callbacks_of

WORKERS = Path(__file__).parent / "on_ranks" / "workers.py"

RANDOM = {"P": 20, "noise": 1e4, "seed": 1}


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGUSR1)
    yield lambda handler: signal.signal(signal.SIGUSR1, handler)
    signal.signal(signal.SIGUSR1, before)


def time_out(*_):
    raise TimeoutError


@pytest.mark.parametrize(
    ("handler", "expected"),
    [
        (signal.default_int_handler, KeyboardInterrupt),
        (lambda *_: sys.exit(3), SystemExit),
        (time_out, TimeoutError),
    ],
)
def test_a_signal_in_a_step_arrives_as_itself(handler, expected, handle, monkeypatch):
    system, positions = mixture()
    nonbonded(system).setReciprocalSpaceForceGroup(1)  # so that a second force follows
    calm, interrupted = (context_of(replace_pme(system, **RANDOM), positions) for _ in range(2))
    calm.getIntegrator().step(6)
    compute = Engine.compute

    def signalling(self, **keywords):
        if keywords["step"] == 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return compute(self, **keywords)

    monkeypatch.setattr(Engine, "compute", signalling)
    handle(handler)
    with pytest.raises(expected):
        interrupted.getIntegrator().step(4)
    interrupted.getIntegrator().step(2)
    assert np.array_equal(positions_of(interrupted), positions_of(calm))
    with pytest.raises(expected):  # and outside a step, at once
        signal.raise_signal(signal.SIGUSR1)


def test_a_signal_that_waits_when_openmm_calls_arrives_as_itself():
    _, system, positions = water()
    system.addForce(copy.copy(nonbonded(system)))  # the timer runs out while OpenMM sums this
    system.getForces()[-1].setNonbondedMethod(openmm.NonbondedForce.CutoffPeriodic)
    context = context_of(replace_pme(system), positions)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    evaluate(context)

    def run():
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        for _ in range(100):
            context.getIntegrator().step(2)

    try:
        for _ in range(5):
            with pytest.raises(KeyboardInterrupt):
                run()
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, through_xml, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_keeps_its_engine_as_long_as_it_lives(copied):
    system, positions = mixture()
    original = replace_pme(system)
    context = context_of(copied(copied(original)), positions)
    gc.collect()
    assert evaluate(context)[0] == evaluate(context_of(original, positions))[0]
    callback = callbacks_of(context.getSystem())[1]
    unpickled = weakref.ref(plain := pickle.loads(pickle.dumps(callback)))
    pickle.dumps(plain)
    assert unpickled() is plain  # only OpenMM's loader has a reference to spare
    engine = weakref.ref(callback.latest.engine)
    del context, callback
    gc.collect()
    assert engine() is None


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s | {"version": storage.VERSION + 1}, "format 5.*Upgrade rbsog"),
        (lambda s: s | {"model": s["model"] | {"particles": ("<f8", [1], b"?")}}, "damaged"),
        (lambda s: s | {"model": s["model"] | {"settings": {"novelty": 1}}}, "novelty"),
        (lambda s: {}, "cannot be read"),
    ],
)
def test_an_unreadable_force_gives_its_message(damage, message, monkeypatch, capsys):
    system, positions = mixture()
    with monkeypatch.context() as patch:
        patch.setattr(
            "rbsog_openmm.evaluation.callback.encode", lambda m: damage(storage.encode(m))
        )
        xml = openmm.XmlSerializer.serialize(replace_pme(system))
    with pytest.warns(RuntimeWarning, match=message):
        loaded = openmm.XmlSerializer.deserialize(xml)
    with pytest.raises(openmm.OpenMMException, match=message):
        evaluate(context_of(loaded, positions))
    with warnings.catch_warnings(action="error"):
        copy.deepcopy(loaded)
    assert "cannot be read" in capsys.readouterr().err


def test_an_unpicklable_force_is_kept():
    def spring(state):
        x = state.getPositions(asNumpy=True)._value - state.getPeriodicBoxVectors()[0][0]._value
        k = state.getParameters()["k"] + state.getStepCount() + state.getTime()._value
        return k * (x**2).sum() / 2, -k * x

    system, positions = mixture()
    force = openmm.PythonForce(spring, {"k": 3})
    force.setForceGroup(7)
    force.setUsesPeriodicBoundaryConditions(True)
    index = system.addForce(force)
    ours, theirs = (context_of(s, positions) for s in (replace_pme(system), system))
    for context in (ours, theirs):
        context.setParameter("k", 5)
        context.setStepCount(2)
        context.setTime(0.5)
        context.setPeriodicBoxVectors(*np.eye(3) * 3)
    for found, expected in zip(evaluate(ours, {7}), evaluate(theirs, {7}), strict=True):
        assert np.array_equal(found, expected)

    second = context_of(replace_pme(system), positions)
    del ours, context
    gc.collect()
    assert evaluate(theirs, {7})[0] > 0  # a copy does not take the force with it
    system.removeForce(index)
    with pytest.raises(openmm.OpenMMException, match="removed from the original"):
        evaluate(second)


@pytest.mark.slow
def test_a_script_may_end_with_mpi_finalize():
    done = assert_passes(2, WORKERS, "finalize", MPIEXEC_TIMEOUT="100")
    assert done.stdout.count("passed") == 1


def move(context, pme):
    context.setPositions(positions_of(context) + np.random.default_rng(0).normal(0, 1e-3, 3))


COMPARISONS = {
    "move": move,
    "minimise": lambda context, _: openmm.LocalEnergyMinimizer.minimize(context, 1, 2),
    "parameter": lambda context, _: context.setParameter("lambda", 0.5),
    "charges": lambda c, _: set_charges(c, np.resize([0.5, -0.5], len(positions_of(c)))),
    "update": lambda context, pme: update_parameters(context, nonbonded(pme)),
}


@pytest.mark.parametrize("change", COMPARISONS.values(), ids=COMPARISONS)
@pytest.mark.parametrize(
    ("P", "steps", "expected"), [(20, 2, 1), (20, 0, 0), ("all", 2, 0), ("auto", 2, 0)]
)
def test_comparing_noisy_energies_warns_once(change, P, steps, expected):
    pme, positions = mixture()
    context = context_of(replace_pme(pme, **RANDOM | {"P": P}), positions)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            context.getIntegrator().step(steps)
            evaluate(context)
            change(context, pme)
            evaluate(context)
    assert [(w.category, 'P="all"' in str(w.message)) for w in caught] == [
        (NoiseWarning, True)
    ] * expected


def velocity_verlet():
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addUpdateContextState()
    for name, value in (("v", "v+dt*f/m/2"), ("x", "x+dt*v"), ("v", "v+dt*f/m/2")):
        integrator.addComputePerDof(name, value)
    return integrator


@pytest.mark.parametrize(
    "integrator",
    [
        velocity_verlet,
        lambda: openmm.MTSIntegrator(0.001, [(1, 1), (0, 3)]),  # the whole force on inner steps
        lambda: openmm.NoseHooverIntegrator(300, 10, 0.001),
        lambda: openmm.VariableLangevinIntegrator(300, 1, 1e-4),
    ],
)
def test_dynamics_does_not_warn(integrator):
    pme, positions = mixture()
    pme.addForce(openmm.MonteCarloBarostat(1, 300, 2))
    context = context_of(replace_pme(pme, **RANDOM), positions, integrator())
    with warnings.catch_warnings(record=True, action="always") as caught:
        for n in range(6):
            context.setParameter("lambda", n / 10)  # switched, and never read at two values
            context.getIntegrator().step(3)
        for _ in range(6):
            context.getIntegrator().step(1)
            evaluate(context)
            evaluate(context)
    assert caught == []


@pytest.mark.slow
def test_openmm_workers_serve_and_exit():
    assert assert_passes(3, WORKERS).stdout.count("passed") == 1


@pytest.mark.slow
def test_openmm_workers_exit_when_the_simulation_fails():
    done = mpiexec(2, WORKERS, "fail")
    assert done.returncode != 0
    assert "overlap" in done.stderr
    assert "timed out" not in (done.stdout + done.stderr).lower()
