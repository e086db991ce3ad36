"""Rank 0 runs OpenMM, and gets the serial trajectory."""

import copy
import sys

import numpy as np
import openmm
import pytest
from mpi4py import MPI

from openmm_systems import context_of, evaluate, positions_of, water
from rbsog_openmm import get_summary, probe, replace_pme

_, system, positions = water()
options = {"P": 60, "noise": 100, "seed": 1, "precision": "double"}
parallel = replace_pme(system, comm=MPI.COMM_WORLD, **options)
assert MPI.COMM_WORLD.rank == 0

contexts = [
    context_of(s, positions) for s in (replace_pme(system, **options), copy.deepcopy(parallel))
]
contexts[1].setPositions(np.vstack([positions[3:6], positions[3:]]))
if "fail" in sys.argv:
    evaluate(contexts[1])
with pytest.raises(openmm.OpenMMException, match="overlap"):
    evaluate(contexts[1])
contexts[1].setPositions(positions)
for context in contexts:
    context.getIntegrator().step(10)
assert positions_of(contexts[1]) == pytest.approx(positions_of(contexts[0]), abs=1e-10)
potentials = [probe(context, [[0.5, 0.5, 0.5]], exclude=[0])[0]._value for context in contexts]
assert potentials[1] == pytest.approx(potentials[0], rel=1e-6)
assert [get_summary(context).ranks for context in contexts] == [1, MPI.COMM_WORLD.size]
if "finalize" in sys.argv:
    MPI.Finalize()
    contexts[1].setPositions(positions)
    with pytest.raises(openmm.OpenMMException, match="ranks have exited"):
        evaluate(contexts[1])
print("passed")
