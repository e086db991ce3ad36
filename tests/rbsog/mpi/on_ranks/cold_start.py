import pytest
from mpi4py import MPI

from rbsog import Engine
from reference import COULOMB
from systems import frame_of, rock_salt

energy = Engine(P="all", comm=MPI.COMM_WORLD).compute(*frame_of(rock_salt(2))).energy
assert energy == pytest.approx(-32 * 1.747564594633182 * COULOMB / 2.82, rel=1e-3)
print("passed")
