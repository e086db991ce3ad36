"""A box of SPC/E water at constant pressure in OpenMM. One line differs from a PME script."""

import argparse
import sys

import openmm
from openmm import app, unit

from rbsog_openmm import get_summary, replace_pme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--edge", type=float, default=4.0, help="in nm")
parser.add_argument("--steps", type=int, default=5000)
parser.add_argument("--quick", action="store_true", help="a small box and a few steps")
options = parser.parse_args()
if options.quick:
    options.edge, options.steps = 2.2, 50

forcefield = app.ForceField("spce.xml")
box = app.Modeller(app.Topology(), [])
box.addSolvent(forcefield, model="spce", boxSize=[options.edge] * 3)
system = forcefield.createSystem(box.topology, nonbondedMethod=app.PME)
system.addForce(openmm.MonteCarloBarostat(1 * unit.bar, 298 * unit.kelvin))

replace_pme(system, in_place=True)

integrator = openmm.LangevinMiddleIntegrator(298, 1 / unit.picosecond, 2 * unit.femtosecond)
platform = openmm.Platform.getPlatformByName("CPU")  # or Simulation would pick a GPU
simulation = app.Simulation(box.topology, system, integrator, platform)
simulation.context.setPositions(box.positions)
simulation.minimizeEnergy(maxIterations=20)
simulation.context.setVelocitiesToTemperature(298)
columns = dict.fromkeys(("step", "potentialEnergy", "temperature", "density", "speed"), True)
simulation.reporters.append(
    app.StateDataReporter(sys.stdout, max(1, options.steps // 10), **columns)
)
simulation.step(options.steps)
print(get_summary(simulation.context))
