"""The far field on levels: any number of ranks gives Ewald's sum, and one way gives the same bits but
for rounding. EWALD_SUMS names a file with the reference, which the test has computed."""

import os
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from rbsog import Engine, LennardJones
from rbsog.far import plan
from rbsog.geometry.cell import Cell
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.links import Links
from rbsog.mpi.partitions import Resident
from rbsog.result import Request
from rbsog.settings import Settings
from rbsog.step.driver import Driver
from rbsog.step.partition import Call
from reference import rms
from systems import LEVELLED, disordered, neighbour_pairs

WORLD = MPI.COMM_WORLD
SHARED = {"seed": 4, "cutoff": 4.0, "coulomb_cutoff": 4.0, "precision": "double", "far_sum": "mesh"}


def gives_ewalds_sum(name, tolerance):
    frame, known = LEVELLED[name], np.load(os.environ["EWALD_SUMS"])
    engine = Engine(comm=WORLD, tolerance=tolerance, **SHARED)
    result = engine.compute(*frame)
    forces = known[f"{name} forces"]
    virial = known[f"{name} virial"]
    assert engine.summary().method == ("levels" if WORLD.size > 1 else "mesh")
    assert result.energy == pytest.approx(known[f"{name} energy"], rel=10 * tolerance)
    assert rms(result.forces - forces) < 20 * tolerance * rms(forces)
    # The split's ripple makes most of the stress's error, so the levels are held to the serial one.
    serial = abs(Engine(tolerance=tolerance, **SHARED).compute(*frame).virial - virial).max()
    assert serial < 100 * tolerance * abs(virial).max()
    assert abs(result.virial - virial).max() < serial + 3 * tolerance * abs(virial).max()


def assert_close(found, expected, error):
    assert rms(found.forces - expected.forces) < 3 * error * rms(expected.forces)
    for name in ("energy", "virial", "potentials", "energies", "virials"):
        if (wanted := getattr(expected, name)) is not None:
            assert np.abs(getattr(found, name) - wanted).max() < 3 * error * np.abs(wanted).max(), (
                name
            )


def agrees(frame, steps, error, other=None, shear=0.0, **keywords):
    """With serial, or with `other` ranks. The atoms stream through a cell that a barostat squeezes."""
    keywords = SHARED | {"exclusions": neighbour_pairs(frame)[:-2]} | keywords
    alone, parallel = Engine(comm=other, **keywords), Engine(comm=WORLD, **keywords)
    for step in range(steps):
        strain = np.eye(3) * (1 - 0.012 * step) + shear * step * np.eye(3, k=-1)
        positions = frame.positions + step * np.array([1.0, -0.7, 0])
        now = positions @ strain, frame.cell @ strain, frame.charges
        assert_close(*(each.compute(*now, per_atom=step == 1) for each in (parallel, alone)), error)
    return parallel


def forces_are_the_gradient(frame):
    """To rounding, and not only to the tolerance. So energy is conserved as it is in serial."""
    (positions, cell, charges), engine = frame, Engine(comm=WORLD, part="far", **SHARED)
    move = 1e-5 * np.random.default_rng(0).normal(size=positions.shape)
    ahead, behind = (engine.compute(positions + s * move, cell, charges).energy for s in (1, -1))
    work = (engine.compute(*frame).forces * move).sum()
    assert (behind - ahead) / 2 == pytest.approx(work, rel=1e-6)


def far_driver(comm, screening=None, **keywords):
    return Driver(Settings.of({"part": "far", **SHARED, **keywords}), comm, screening)


def far_field(driver, frame, ids):
    """Of a frame, of which this rank now gets the atoms `ids`."""
    nothing = Links(*np.empty((2, 0), np.int64), np.empty((0, 8)))
    driver.take(Resident(driver.comm, ids, nothing, ShortRange(), 4.0), exchanged=True)
    request = Request(0, False, False, False)
    call = Call(frame.positions[ids], Cell.of(frame.cell), frame.charges[ids], request)
    return driver.compute(lambda: call, None, None, None, 0, request[1:])


def any_division_will_do(frame, screening=None):
    """A host's tiles of unequal sizes, thin slices, and ranks that have no atom."""
    fractional, size = frame.positions @ np.linalg.inv(frame.cell) % 1, WORLD.size
    tiles = np.where(fractional[:, 0] < 0.3, fractional[:, 1] / 2, 0.5 + fractional[:, 2] ** 2 / 2)
    slices, crowded = (fractional[:, 2] + 0.3) % 1, fractional[:, 1] / 2

    alone = far_driver(MPICommunicator(MPI.COMM_SELF), screening)
    serial, found = far_field(alone, frame, np.arange(len(fractional))), []
    for homes in (tiles, slices, crowded):
        ids, forces = np.flatnonzero(homes * size // 1 == WORLD.rank), 0 * frame.positions
        result = far_field(far_driver(MPICommunicator(WORLD), screening), frame, ids)
        forces[ids] = result.forces
        found.append((result.energy, WORLD.allreduce(forces), result.virial))
        assert result.virial == pytest.approx(serial.virial, abs=3e-4 * abs(serial.virial).max())
    assert found[0][0] == pytest.approx(serial.energy, rel=1e-4)  # the tolerance
    assert rms(found[0][1] - serial.forces) < 1e-3 * rms(serial.forces)
    for energy, forces, virial in found[1:]:
        assert energy == pytest.approx(found[0][0], rel=1e-12)
        assert forces == pytest.approx(found[0][1], abs=1e-11)
        assert virial == pytest.approx(found[0][2], abs=1e-10)


rectangular, tilted = LEVELLED["rectangular"], LEVELLED["tilted"]
LIMITS = {name: getattr(plan, name) for name in ("_WITHOUT_LEVELS", "_ABOVE_LEVELS")}
plan._WITHOUT_LEVELS = plan._ABOVE_LEVELS = 100  # so that small cells have several levels


def case_the_default_limits():
    with mock.patch.multiple(plan, **LIMITS):
        gives_ewalds_sum("tilted", 1e-4)


def case_ewalds_sum():
    for name in LEVELLED:
        gives_ewalds_sum(name, 1e-4)


def case_gradient():
    for frame in LEVELLED.values():
        forces_are_the_gradient(frame)


def case_barostat():
    agrees(rectangular, 3, 1e-4, shear=0.002)


def case_batch():
    agrees(tilted, 3, 1e-11, P=80, batch_cutoff=6.0, noise=9)


def case_any_division():
    any_division_will_do(rectangular)


def case_atoms_arrive_and_wake_a_second_thread():
    """The levels outlast a migration, and the number of threads follows a rank's atoms."""
    frame, driver = disordered(rectangular.cell, 3.0), far_driver(MPICommunicator(WORLD), threads=2)
    ids, results, threads = np.arange(len(frame.charges)), [], []
    for homes in (ids % WORLD.size, 0 * ids):
        results.append(far_field(driver, frame, ids[homes == WORLD.rank]))
        threads.append(WORLD.bcast(driver.summary().threads))
    assert threads == [1, 2]
    assert results[1].energy == pytest.approx(results[0].energy, rel=1e-12)
    assert results[1].virial == pytest.approx(results[0].virial, abs=1e-9)


def case_other_ranks():
    agrees(tilted, 2, 1e-11, WORLD.Split(WORLD.rank < 2))


def case_tolerances():
    gives_ewalds_sum("rectangular", 1e-7)
    gives_ewalds_sum("tilted", 1e-7)
    gives_ewalds_sum("rectangular", 1e-2)


def case_quiet_batch():
    agrees(rectangular, 1, 1e-11, batch_cutoff="auto", noise=0.05, P=300)


def case_slab():
    thin = disordered(np.array([[64.0, 0, 0], [5, 12, 0], [0, 0, 9]]), 3.5, net_charge=1)
    slab = thin._replace(cell=thin.cell * [[1], [1], [9]])
    agrees(slab, 2, 1e-4, boundary="slab")
    agrees(slab, 2, 1e-11, P=80, batch_cutoff=6.0, noise=9, boundary="slab")


def case_dispersion():
    agrees(rectangular, 2, 1e-4, lennard_jones=LennardJones(2.0, 0.05, dispersion=True))


def case_screened_sum():
    any_division_will_do(tilted, screening=0.7)
