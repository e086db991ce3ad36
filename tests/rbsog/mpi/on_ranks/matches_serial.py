"""Under any number of ranks, the same seed gives the serial result to rounding."""

import numpy as np
from ase import units
from ase.md import VelocityVerlet
from mpi4py import MPI

from rbsog import Engine, PairPotentials, SpecialPairs
from rbsog.geometry.cell import Cell
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi import Domain
from rbsog.mpi.calls import COLLECTIVES
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.links import Links
from rbsog.mpi.partitions import Resident
from rbsog.result import Request
from rbsog.settings import Settings
from rbsog.step.driver import Driver
from rbsog.step.partition import Call
from rbsog_ase import RBSOGCalculator
from systems import (
    CELLS,
    Frame,
    disordered,
    frame_of,
    neighbour_pairs,
    random_lennard_jones,
    rock_salt,
)

WORLD = MPI.COMM_WORLD
DOUBLE = {"seed": 4, "noise": 100, "precision": "double"}


def assert_close(found, expected, rounding=1e-11):
    assert abs(np.subtract(found, expected)).max(initial=0) <= rounding * np.abs(expected).max(
        initial=1
    )


def model(frame, periodic=True, distant=True):
    pairs = neighbour_pairs(frame)[: None if distant else -2]
    return {
        "exclusions": pairs[::2] if periodic else None,
        "special_pairs": SpecialPairs(
            pairs[1::2], coulomb=0.8, lennard_jones=0.5, periodic=periodic
        ),
        "lennard_jones": random_lennard_jones(len(frame.charges), switch=4.0, tail=True),
    }


def replicated(frame, steps, comm=WORLD, per_atom=False, rounding=1e-11, **keywords):
    """The atoms stream through the cell, so they migrate, while the cell breathes."""
    serial, parallel = Engine(**DOUBLE | keywords), Engine(comm=comm, **DOUBLE | keywords)
    flow = [0.9, -0.7, 0.8] + 0.05 * np.random.default_rng(0).normal(size=frame.positions.shape)
    for step in range(steps):
        scale = 1 + 0.01 * np.sin(step)
        now = (frame.positions + step * flow) * scale, frame.cell * scale, frame.charges
        found, expected = (
            e.compute(*now, per_atom=per_atom, dipole=True) for e in (parallel, serial)
        )
        assert found.modes == expected.modes or parallel.summary().method == "levels"
        for name in ["energy", "forces", "virial", "dipole", "noise"] + per_atom * [
            "potentials",
            "virials",
            "energies",
        ]:
            assert_close(getattr(found, name), getattr(expected, name), rounding)
    assert parallel.summary().ranks == comm.size


def distributed(frame, steps):
    """Each rank holds its own atoms; all start on the last."""
    count, whole = len(frame.charges), model(frame, distant=False)
    ids = np.arange(count * (WORLD.rank == WORLD.size - 1))
    velocities = [0.5, 0.4, -0.45] + 0.02 * np.random.default_rng(1).normal(size=(count, 3))
    lj = whole["lennard_jones"]
    own = whole | {"lennard_jones": lj.replace(sigma=lj.sigma[ids], epsilon=lj.epsilon[ids])}
    atoms = ids, frame.positions[ids], frame.cell, frame.charges[ids]
    domain = Domain(WORLD, *atoms, arrays={"velocities": velocities[ids]}, P=40, **own, **DOUBLE)
    serial, held = Engine(P=40, **whole, **DOUBLE), set()
    for step in range(steps):
        found = domain.compute()
        expected = serial.compute(frame.positions + step * velocities, *frame[1:])
        assert_close(found.energy, expected.energy)
        assert_close(found.virial, expected.virial)
        assert_close(found.forces, expected.forces[domain.ids])
        assert len(domain.ids) < 1.5 * count / WORLD.size
        held |= set(domain.ids)
        domain.positions += domain.arrays["velocities"]
    assert WORLD.size == 1 or len(held) > 1.1 * len(domain.ids)

    # A step without migration sums three times: checks, structure factors and totals.
    domain.compute()
    before = domain._driver.comm.traffic.copy()
    domain.compute()
    assert (domain._driver.comm.traffic - before)[COLLECTIVES] == 3 * (WORLD.size > 1)


def with_widths(frame):
    """A `Domain` takes the widths of its own atoms, and the last rank's are all points."""
    widths, ids = np.linspace(0.6, 0, len(frame.charges)) ** 2, np.arange(len(frame.charges))
    ids = np.array_split(ids, WORLD.size)[WORLD.rank]
    widths[-len(widths) // 4 - 1 :] = 0
    atoms = ids, frame.positions[ids], frame.cell, frame.charges[ids]
    found = (domain := Domain(WORLD, *atoms, widths=widths[ids], **DOUBLE)).compute()
    expected = Engine(widths=widths, **DOUBLE).compute(*frame)
    assert_close(found.energy, expected.energy)
    assert_close(found.forces, expected.forces[domain.ids])


def hosted(frame):
    """A host deals the atoms out, in slices that cross the cell's faces and then at random."""
    count, pairs = len(frame.charges), neighbour_pairs(frame)
    lj, links = random_lennard_jones(count, tail=True), np.vstack([pairs, pairs[:, ::-1]])
    special = SpecialPairs(pairs, coulomb=0.8, lennard_jones=0.5)
    serial = Engine(P=40, lennard_jones=lj, special_pairs=special, **DOUBLE)
    driver = Driver(Settings.of({"P": 40, **DOUBLE}), MPICommunicator(WORLD))
    slices = ((frame.positions @ np.linalg.inv(frame.cell))[:, 1] + 0.3) % 1 * WORLD.size // 1
    for turn, homes in enumerate(
        (slices, np.random.default_rng(0).integers(WORLD.size, size=count))
    ):
        ids = np.flatnonzero(homes == WORLD.rank)
        own = lj.replace(sigma=lj.sigma[ids], epsilon=lj.epsilon[ids])
        ends = links[homes[links[:, 0]] == WORLD.rank].T.copy() + 1
        terms = np.tile(special.terms()[0], (ends.shape[1], 1))
        share = Resident(driver.comm, ids + 1, Links(*ends, terms), ShortRange(own), 10.0)
        driver.take(share, exchanged=True)
        for step in range(3 * turn, 3 * turn + 3):
            positions = frame.positions + 0.6 * step
            cell, request = Cell.of(frame.cell, driver.cell), Request(step, False, False, False)
            call = Call(positions[ids], cell, frame.charges[ids], request)
            found = driver.compute(
                lambda call=call: call, call.positions, frame.cell, call.charges, step, request[1:]
            )
            expected = serial.compute(positions, *frame[1:])
            assert_close(found.energy, expected.energy)
            assert_close(found.forces, expected.forces[ids])


def case_ase_dynamics():
    ends = []
    for comm in (None, WORLD):
        atoms = rock_salt(3, rattle=0.1)
        atoms.calc = RBSOGCalculator(P=30, sigma=2.8, epsilon=0.1, switch=8, comm=comm, **DOUBLE)
        VelocityVerlet(atoms, 4 * units.fs).run(4)
        ends.append(np.vstack([atoms.positions, atoms.get_stress(voigt=False)]))
    assert_close(*ends)


large, tiny = disordered(1.5 * CELLS["triclinic"], 4.1, net_charge=1), disordered(CELLS["tiny"])


def case_a_domain():
    distributed(large, 10)


def case_metropolis():
    replicated(large, 5, P=50, sampler="metropolis", **model(large, periodic=False))


def case_thin_domains():
    # Domains far thinner than the cutoff.
    replicated(tiny, 3, P="all", per_atom=True, **model(tiny))


def case_boundaries():
    replicated(
        Frame(np.array([[1.0, 1, 1], [3, 1, 1]]), CELLS["cubic"], np.array([1.0, -1])),
        2,
        boundary="spherical",
    )
    replicated(tiny._replace(cell=tiny.cell * [[1], [1], [9]]), 2, boundary="slab", per_atom=True)


def case_chosen_images():
    pairs = neighbour_pairs(tiny)[:-2]
    aims = tiny.positions[pairs[:, 1]] - tiny.positions[pairs[:, 0]] + tiny.cell[0]
    replicated(tiny, 2, special_pairs=SpecialPairs(pairs, separations=aims))


def case_subcommunicators():
    replicated(large, 2, comm=WORLD.Split(WORLD.rank % 2), P=50, seed=WORLD.rank % 2)


def case_threads():
    replicated(frame_of(rock_salt(11, rattle=0.1)), 1, threads=2, precision="single", rounding=1e-4)


def case_dispersion_and_widths():
    types = np.arange(len(large.charges)) % 2
    walls = PairPotentials(
        types, curves={(0, 1): lambda r: 50 / r**8}, c6=np.eye(2), dispersion=np.eye(2)
    )
    replicated(large, 2, per_atom=True, **model(large) | {"pair_potentials": walls})
    replicated(large, 2, per_atom=True, widths=0.3 + types, **model(large))
    with_widths(large)


def case_a_hosts_division():
    hosted(large)


def case_the_mesh():
    replicated(large, 1, P="all", far_sum="nufft")
    replicated(large, 3, per_atom=True, far_sum="mesh", **model(large))
    replicated(tiny, 1, far_sum="mesh")


def case_one_seed():
    assert len(set(WORLD.allgather(Engine(comm=WORLD).seed))) == 1
