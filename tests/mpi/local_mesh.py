"""With a `batch_cutoff` each rank has its own mesh, and the ranks still agree to rounding."""

import numpy as np
from mpi4py import MPI

from rbsog import Engine
from rbsog.far import route
from rbsog.mpi import Domain
from reference import rms
from systems import disordered, neighbour_pairs

WORLD = MPI.COMM_WORLD
SHARED = {"seed": 4, "cutoff": 4.0, "precision": "double"}


def agree(frame, steps, per_atom=False, **keywords):
    """The atoms stream through a cell that a barostat is squeezing."""
    keywords = SHARED | {"exclusions": neighbour_pairs(frame)[:-2], "P": 80, "noise": 9} | keywords
    serial, parallel = Engine(**keywords), Engine(comm=WORLD, **keywords)
    for step in range(steps):
        scale = 1 - 0.012 * step
        now = (
            (frame.positions + step * np.array([1.0, -0.7, 0])) * scale,
            frame.cell * scale,
            frame.charges,
        )
        found, expected = (each.compute(*now, per_atom=per_atom) for each in (parallel, serial))
        assert (found.modes, found.exact) == (expected.modes, False)
        assert rms(found.forces - expected.forces) < 1e-11 * rms(expected.forces)
        for name in ["energy", "virial"] + per_atom * ["potentials", "virials"]:
            wanted = getattr(expected, name)
            assert np.abs(getattr(found, name) - wanted).max() < 1e-10 * np.abs(wanted).max()
    assert parallel.summary().batch_cutoff == serial.summary().batch_cutoff
    return parallel


def auto(frame, machines):
    """As if the ranks were many, and a whole grid dear."""
    ids = np.arange(len(frame.charges))[WORLD.rank :: WORLD.size]
    domain = Domain(WORLD, ids, frame.positions[ids], frame.cell, frame.charges[ids], **SHARED)
    domain._driver.team.machines = machines
    result = domain.compute()
    forces = Engine(**SHARED).compute(*frame).forces[domain.ids]
    assert domain.summary().batch_cutoff > 4
    assert result.exact == (machines == 1)
    assert rms(result.forces - forces) < 20e-4 * rms(forces) + 1.5 * 0.01 * (not result.exact)


triclinic = disordered(np.array([[70.0, 0, 0], [9, 52, 0], [-7, 6, 44]]), 4.5, net_charge=2)
engine = agree(triclinic, 4, batch_cutoff=6.0)
box = engine._driver._pipeline._far._sampled.mesh._layers.shape
assert WORLD.size < 3 or np.prod(box) < np.prod(engine.summary().grid)
agree(triclinic, 1, batch_cutoff="auto", noise=0.05, P=300)
thin = disordered(np.array([[44.0, 0, 0], [5, 12, 0], [0, 0, 9]]), 3.5, net_charge=1)
agree(thin._replace(cell=thin.cell * [[1], [1], [6]]), 2, True, batch_cutoff=6.0, boundary="slab")
if WORLD.size > 1:
    route.whole_mesh_cost = lambda *_: np.inf
    route.WORTHWHILE = 0
    auto(triclinic, machines=1)
    auto(triclinic, machines=2)
print("passed")
