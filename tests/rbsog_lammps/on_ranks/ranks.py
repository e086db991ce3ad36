"""LAMMPS on several ranks: against itself without us, and against ourselves on one rank."""

import warnings

import numpy as np
from mpi4py import MPI

import rbsog
from lammps_scripts import TIP4P, assert_prints_the_same, printed, water
from lammps_systems import PLAIN, SLAB, TILT, assert_same, chains, errors, state

WORLD, FINE = MPI.COMM_WORLD, {"tolerance": 1e-6}
BATCH = FINE | {"P": 40, "batch_cutoff": 9.0, "seed": 5}


def alone(commands, ours, command):
    """Computed on one rank, while the others wait."""
    found = state(chains(commands, ours, comm=MPI.COMM_SELF), command) if WORLD.rank == 0 else None
    return WORLD.bcast(found)


def case_script(name):
    assert_prints_the_same(name, WORLD)


def case_respa():
    # rRESPA with one inner step is Verlet's method. Plain LAMMPS loses forces on ghost hydrogens here.
    found = printed(water(f"{TIP4P}\nrun_style respa 2 1 pair 1 kspace 2"), True, WORLD)[0]
    assert np.allclose(found["Temp"], printed(water(TIP4P), False, WORLD)[0]["Temp"], rtol=1e-6)


def case_migration():
    # Atoms migrate, and one rank has none.
    commands = f"{PLAIN}\nchange_box all x delta 0 60\nneigh_modify delay 0\nfix 1 all nve"
    lmp = chains(commands, FINE, before=f"processors {WORLD.size} 1 1")
    assert_same(state(lmp, "run 20 post no"), alone(commands, None, "run 20 post no"), 1e-4)
    assert 0 in WORLD.allgather(lmp.extract_setting("nlocal")) or WORLD.size == 2


def case_batch():
    warnings.simplefilter("ignore", rbsog.NoiseWarning)
    for commands in (TILT + "\nkspace_style pppm 1e-4", f"{SLAB}\nkspace_modify slab 3"):
        commands, command = f"{PLAIN}\n{commands}\nfix 1 all nve\ntimestep 0.25", "run 5 post no"
        found, wanted = state(chains(commands, BATCH), command), alone(commands, BATCH, command)
        assert_same(found, wanted, 1e-5)
        other = alone(commands, BATCH | {"seed": 6}, command)
        assert errors(other, wanted)["forces"] > 1e-3  # so the batch does matter


def case_overlap():
    # One rank finds the overlap, and all hear of it.
    lmp = chains(f"{PLAIN}\nset atom 1 x 2 y 2 z 2\nset atom 99 x 2 y 2 z 2", FINE)
    message = ""
    try:
        lmp.command("run 5")
    except ValueError as error:
        message = str(error)
    assert "overlap" in message
