"""An error on one rank is raised on all, and afterwards they carry on."""

import sys
import warnings

import numpy as np
import pytest
from mpi4py import MPI

from rbsog import Engine, NoiseWarning
from rbsog.mpi import Domain
from rbsog.near import passes
from rbsog.split import base_for
from rbsog_ase import RBSOGCalculator
from systems import frame_of, rock_salt

WORLD = MPI.COMM_WORLD
ODD_ONE = WORLD.rank == 1

atoms = rock_salt(3, rattle=0.1)
calculator = RBSOGCalculator(P="all", base=base_for(1e-4), comm=WORLD)  # the bare engine's split
expected = calculator.get_forces(atoms)
if "die" in sys.argv:
    print(1 / (not ODD_ONE))


def fails_everywhere(spoil, message, everywhere=False, error=ValueError):
    bad = atoms.copy()
    bad.positions += 0.1
    if ODD_ONE or everywhere:
        spoil(bad)
    with pytest.raises(error, match=message):
        calculator.get_forces(bad)


def recovers():
    assert calculator.get_forces(atoms) == pytest.approx(expected, abs=1e-4)


def out_of_memory(*arguments):
    raise MemoryError("no room")


positions, cell, charges = frame_of(atoms)
ids = np.arange(len(atoms))[WORLD.rank :: WORLD.size]


def case_bad_input():
    for case in [
        (lambda a: a.positions.__setitem__((7, 0), a.positions[7, 0] + 1e-12), "drifted apart"),
        (lambda a: a.positions.__setitem__(7, np.nan), "must be finite"),
        (lambda a: a.set_initial_charges(None), "no charges"),
        (lambda a: a.set_initial_charges(np.roll(a.get_initial_charges(), 1)), "drifted apart"),
        (lambda a: a.set_pbc(False), "must be periodic"),
        (lambda a: a.positions.__setitem__(7, a.positions[8]), "atoms 7 and 8 overlap", True),
    ]:
        fails_everywhere(*case)
        recovers()


def case_a_failed_rebuild():
    for method in (passes.PairPass.__init__, passes.PairPass.record):  # in a rebuild
        with pytest.MonkeyPatch.context() as patch:
            if ODD_ONE:
                patch.setattr(passes.PairPass, method.__name__, out_of_memory)
            fails_everywhere(
                lambda a: a.translate(4), "no room", everywhere=True, error=MemoryError
            )
        recovers()


def case_a_lone_rank():
    with pytest.raises(ValueError, match="overlap"):  # in that very step, also with no other rank
        Engine(comm=MPI.COMM_SELF).compute(np.ones((2, 3)), 20 * np.eye(3), [1, -1])


def case_keywords():
    with pytest.raises(ValueError, match="different keywords"):
        Engine(comm=WORLD, P=10 + WORLD.rank)
    with pytest.raises(ValueError, match="P must be"):
        Engine(comm=WORLD, P=0 if ODD_ONE else 10)


def case_a_bad_domain():
    with pytest.raises(ValueError, match="two atoms have the id 0"):
        Domain(WORLD, ids - ids[0], positions[ids], cell, charges[ids]).compute()
    with pytest.raises(ValueError, match="id 999"):
        Domain(
            WORLD, ids, positions[ids], cell, charges[ids], exclusions=[(0, 999)] * ODD_ONE
        ).compute()
    domain = Domain(WORLD, ids, positions[ids], cell, charges[ids], P="all")
    domain.cell *= 1 + ODD_ONE
    with pytest.raises(ValueError, match="differ in the cell"):
        domain.compute()
    domain.cell = cell
    assert domain.compute().forces == pytest.approx(expected[domain.ids], abs=1e-4)


def case_a_blow_up():
    # A blow-up that would call for double precision, and that only one rank refuses outright.
    domain = Domain(WORLD, ids, positions[ids], cell, charges[ids], P=20, noise=9)
    domain.compute()
    sound = domain.positions
    domain.positions, domain.cell = sound * (np.nan if ODD_ONE else 200), 200 * cell
    with pytest.raises(ValueError, match="finite"):
        domain.compute()
    domain.positions, domain.cell = sound, cell
    assert domain.compute(exact=True).forces == pytest.approx(expected[domain.ids], abs=1e-4)


def case_a_warning_as_an_error():
    engine = Engine(comm=WORLD, P=2, noise=1e-4)
    with (
        warnings.catch_warnings(action="error" if ODD_ONE else "ignore"),
        pytest.raises(NoiseWarning),
    ):
        engine.compute(positions, cell, charges)
    assert engine.compute(positions, cell, charges, exact=True).forces == pytest.approx(
        expected, abs=1e-4
    )
