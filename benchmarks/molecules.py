"""Proteins and a membrane for OpenMM, warmed up to run at 2 fs. All but DHFR come with OpenMM."""

import gzip
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import openmm
from openmm import app

import water
from rbsog_openmm import replace_pme

_DATA = Path(app.__file__).parent / "data"
_AMBER = "amber14-all.xml", "amber14/tip3p.xml"
SHIPPED = {
    "villin": ("test.pdb", _AMBER, app.PME),
    "villin, LJPME": ("test.pdb", _AMBER, app.LJPME),
    "POPC bilayer": ("POPC.pdb", _AMBER, app.PME),
}


def build(name: str) -> tuple[app.Topology, openmm.System, Any]:
    """The last has `positions` and `velocities`. A name that is not SHIPPED is DHFR's PDB file."""
    dhfr = Path(name).absolute(), ("amber99sb.xml", "tip3p.xml"), app.PME
    file, forcefield, method = SHIPPED.get(name, dhfr)
    with (gzip.open if name.endswith(".gz") else open)(_DATA / file, "rt") as stream:
        pdb = app.PDBFile(stream)
    system = app.ForceField(*forcefield).createSystem(
        pdb.topology, method, water.CUTOFF, app.HBonds
    )
    state = SimpleNamespace(positions=pdb.positions, velocities=np.zeros((len(pdb.positions), 3)))
    context = water.start(replace_pme(system, threads=1), water.langevin(friction=20), state)
    context.applyConstraints(1e-6)
    context.getIntegrator().step(400)
    warm = context.getState(positions=True, velocities=True)
    state = SimpleNamespace(positions=warm.getPositions(), velocities=warm.getVelocities())
    return pdb.topology, system, state
