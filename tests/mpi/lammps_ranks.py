"""LAMMPS on several ranks: against its own Ewald sum, and against ourselves on one rank."""

import warnings

from mpi4py import MPI

import rbsog
from lammps_systems import LEFT, PLAIN, SLAB, TAKEN, TILT, assert_same, chains, errors, state

WORLD, FINE = MPI.COMM_WORLD, {"tolerance": 1e-6}
BATCH = FINE | {"P": 40, "batch_cutoff": 9.0, "seed": 5}


def shared(compute):
    """Computed on one rank, while the others wait."""
    return WORLD.bcast(compute() if WORLD.rank == 0 else None)


def alone(commands, ours=None, command="run 0 post no"):
    return shared(lambda: state(chains(commands, ours, comm=MPI.COMM_SELF), command))


for name, commands in (TAKEN | {"nm": LEFT["nm"]}).items():
    reference = FINE if name == "charmmfsw" else None  # LAMMPS's force is not quite its gradient
    assert_same(state(chains(commands, FINE)), alone(commands, reference), 1e-5)

# Atoms migrate, and one rank has none.
for commands in ("", "change_box all x delta 0 60\nbalance 0.9 x uniform"):
    commands = f"{TAKEN['charmm']}\n{commands}\nneigh_modify delay 0\nfix 1 all nve"
    lmp = chains(commands, FINE, before=f"processors {WORLD.size} 1 1")
    assert_same(state(lmp, "run 45 post no"), alone(commands, None, "run 45 post no"), 1e-4)
assert 0 in WORLD.allgather(lmp.extract_setting("nlocal"))

warnings.simplefilter("ignore", rbsog.NoiseWarning)
for name, commands in {
    "triclinic": f"{TILT}\nfix 1 all nve",
    "slab": f"{SLAB}\nkspace_modify slab 3\nfix 1 all nve",
    "barostat": "fix 1 all npt temp 300 300 50 aniso 1 1 500",
}.items():
    commands, command = f"{PLAIN}\n{commands}\ntimestep 0.25", "run 25 post no"
    found, wanted = state(chains(commands, BATCH), command), alone(commands, BATCH, command)
    assert_same(found, wanted, 1e-5)
    other = alone(commands, BATCH | {"seed": 6}, command)
    assert errors(other, wanted)["forces"] > 1e-3  # so the batch does matter
    if WORLD.rank == 0:
        print(name, {key: f"{value:.1e}" for key, value in errors(found, wanted).items()})

# One rank finds the overlap, and all hear of it.
lmp = chains(f"{PLAIN}\nset atom 1 x 2 y 2 z 2\nset atom 99 x 2 y 2 z 2", FINE)
message = ""
try:
    lmp.command("run 5")
except ValueError as error:
    message = str(error)
assert "overlap" in message
print("passed")
