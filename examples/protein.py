"""The villin headpiece in water that ships with OpenMM: compare with PME, then run."""

import argparse
import sys
from pathlib import Path

import openmm
from openmm import app, unit

from rbsog_openmm import RBSOGReporter, compare_with_pme, replace_pme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--quick", action="store_true", help="a few steps, and no comparison")
options = parser.parse_args()
steps = 8 if options.quick else options.steps

pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
system = forcefield.createSystem(pdb.topology, nonbondedMethod=app.PME, constraints=app.HBonds)

integrator = openmm.LangevinMiddleIntegrator(300, 1 / unit.picosecond, 2 * unit.femtosecond)
platform = openmm.Platform.getPlatformByName("CPU")  # or Simulation would pick a GPU
simulation = app.Simulation(pdb.topology, replace_pme(system), integrator, platform)
simulation.context.setPositions(pdb.positions)
simulation.minimizeEnergy(maxIterations=20)
simulation.context.setVelocitiesToTemperature(300)
simulation.reporters.append(RBSOGReporter(sys.stdout, max(1, steps // 4)))
simulation.step(steps)

if not options.quick:
    positions = simulation.context.getState(positions=True).getPositions()
    print(f"\n{compare_with_pme(system, positions, steps=steps // 40)}")
