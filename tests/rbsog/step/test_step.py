"""A plain step is one compiled call, and Python still hears of all that it must."""

import copy
import os
import sys
import threading

import numpy as np
import pytest

from processes import python
from rbsog import Engine, LennardJones, PairPotentials
from rbsog.step.driver import Driver
from reference import COULOMB, ewald, rms
from systems import frame_of, rock_salt

FRAME = frame_of(rock_salt(6, rattle=0.1))
SLAB = FRAME._replace(cell=FRAME.cell * [[1], [1], [3]])
BUCKINGHAM = PairPotentials(
    (FRAME.charges < 0).astype(int), curves={(0, 1): lambda r: 1200 * np.exp(-r / 0.31) - 11 / r**6}
)
NOISY = {"noise": 9, "seed": 1}


def calls_in(function):
    """Of Python's functions and of C's, as a profiler sees them."""
    events = []
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        function()
    finally:
        sys.setprofile(None)
    return events.count("call") + events.count("c_call") - 2  # the function, and the way out


@pytest.mark.parametrize(
    ("frame", "keywords"),
    [
        (
            FRAME,
            {"lennard_jones": LennardJones(2.4, 0.01, dispersion=True), "exclusions": [(0, 1)]},
        ),
        (FRAME, {"threads": 2}),
        (FRAME, {"P": 100, **NOISY}),
        (FRAME, {"P": 100, "sampler": "metropolis", **NOISY}),
        (FRAME, {"P": 20, "batch_cutoff": 12, **NOISY}),
        (FRAME, {"pair_potentials": BUCKINGHAM}),
        (SLAB, {"boundary": "slab", "widths": 0.4}),
    ],
)
def test_python_does_little_while_the_atoms_the_cell_and_the_charges_change(frame, keywords):
    (positions, cell, charges), engine, counts = frame, Engine(**{"threads": 1} | keywords), []
    moves = np.random.default_rng(0).normal(0, 0.01, positions.shape)
    for step in range(24):
        scale = 1 + 1e-4 * step
        now = scale * (positions + step * moves), scale * cell, scale * charges
        counts.append(calls_in(lambda now=now: engine.compute(*now)))
    assert sorted(counts)[-7] <= 50  # the rest load kernels, or draw chains ahead
    fresh = Engine(**keywords).compute(*now, exact=True)
    assert rms(engine.compute(*now, exact=True).forces - fresh.forces) < 1e-4 * rms(fresh.forces)


def test_a_later_step_overwrites_no_result():
    positions, cell, charges = FRAME
    engine, wanted = Engine(), {"per_atom": True, "dipole": True}
    results = [engine.compute(*FRAME, **wanted) for _ in range(2)]
    copies = copy.deepcopy(results)
    for step in range(1, 4):
        engine.compute(positions * (1 + step * 1e-3), cell * (1 + step * 1e-3), charges, **wanted)
    for result, kept in zip(results, copies, strict=True):
        for name, value in vars(kept).items():
            assert np.array_equal(getattr(result, name), value), name


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.asfortranarray, lambda a: np.repeat(a, 2, axis=-1)[..., ::2]]
)
def test_input_of_any_layout_keeps_the_lists(convert, monkeypatch):
    expected = (engine := Engine()).compute(*FRAME)
    monkeypatch.setattr(Driver, "_persevere", None)
    assert np.array_equal(
        engine.compute(*map(convert, FRAME), step=np.int32(3)).forces, expected.forces
    )


def test_new_exclusions_join_their_molecules():
    frame = [[0.5, 5, 5], [9, 5, 5], [4, 1, 1], [6, 2, 1]], 10 * np.eye(3), [1, -1, 1, -1]
    engine = Engine(boundary="spherical")
    assert engine.compute(*frame, dipole=True).dipole[0] == pytest.approx(-10.5)
    engine.set_interactions(exclusions=[(0, 1)])
    found = engine.compute(*frame, dipole=True)
    assert found.dipole[0] == pytest.approx(-0.5)
    assert found.energy == Engine(boundary="spherical", exclusions=[(0, 1)]).compute(*frame).energy


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_waits_for_another_threads_step():
    engine, done = Engine(threads=1), threading.Event()
    expected = engine.compute(*FRAME).energy

    def step_on():
        while not done.is_set():
            engine.compute(*FRAME)

    (thread := threading.Thread(target=step_on)).start()
    try:
        for _ in range(5):
            if not (child := os.fork()):
                free = engine._lock.acquire(timeout=20)
                os._exit(not (free and engine.compute(*FRAME).energy == expected))
            assert os.waitpid(child, 0)[1] == 0
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("edge", [100, 700, 20_000])
def test_empty_space_is_cheap(edge):
    engine, pair = Engine(), np.array([[0, 0, 0], [2.4, 0, 0]])
    result = engine.compute(pair, edge * np.eye(3), [1, -1])
    images = 2 * np.pi / 3 * 2.4**2 / edge**3  # a lattice of dipoles in tin foil
    assert result.energy == pytest.approx(-COULOMB * (1 / 2.4 + images), abs=1e-4)
    assert result.forces[0] == pytest.approx([COULOMB / 2.4**2, 0, 0], abs=1e-3)
    assert engine.summary().modes < 2000


def test_a_cell_that_grows_at_once_is_laid_out_or_refused_as_a_new_one():
    pair, charges = np.array([[0, 0, 0], [2.4, 0, 0]]), [1, -1]
    free, fixed = Engine(precision="double"), Engine(precision="double", coulomb_cutoff=10)
    for engine in (free, fixed):
        engine.compute(pair, 1e2 * np.eye(3), charges)
    energy = free.compute(1e3 * pair, 1e5 * np.eye(3), charges).energy
    assert energy == pytest.approx(-COULOMB / 2.4e3, rel=1e-3)
    with pytest.raises(ValueError, match="Fourier modes"):
        fixed.compute(1e3 * pair, 1e5 * np.eye(3), charges)


def test_a_gas_gets_a_longer_cutoff_and_the_same_forces():
    random = np.random.default_rng(0)
    gas = 160 * random.random((200, 3)), 160 * np.eye(3), (-1.0) ** np.arange(200)
    engine, (energy, forces) = Engine(), ewald(*gas)
    result = engine.compute(*gas)
    assert engine.summary().coulomb_cutoff > 20
    assert result.energy == pytest.approx(energy, rel=1e-3)
    assert rms(result.forces - forces) < 20e-4 * rms(forces)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the size of the process")
def test_running_out_of_memory_names_the_remedy():
    done = python(
        """
import resource, numpy as np, rbsog
rbsog.Engine(coulomb_cutoff=10).compute(np.eye(3), 90 * np.eye(3), [1, -1, 0])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
try:
    rbsog.Engine(coulomb_cutoff=10).compute(np.eye(3), 700 * np.eye(3), [1, -1, 0])
except MemoryError as error:
    print(*error.__notes__)
"""
    )
    assert "lengthen coulomb_cutoff" in done.stdout
