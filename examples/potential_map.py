"""The electrostatic potential in quartz, with the charges of the BKS model.

It writes potential.png, a slice through the cell, and potential.cube for a viewer such as VESTA.
"""

import argparse

import numpy as np
from ase.io.cube import write_cube
from ase.spacegroup import crystal
from matplotlib.figure import Figure

from rbsog_ase import RBSOGCalculator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=48, help="along each lattice vector")
side = parser.parse_args().points

sites, cell = [(0.47, 0, 2 / 3), (0.414, 0.267, 0.786)], [4.92, 4.92, 5.41, 90, 90, 120]
quartz = crystal(["Si", "O"], sites, spacegroup=154, cellpar=cell)
# Gaussian charges have a finite potential at their centres, so the grid may pass through atoms.
quartz.calc = RBSOGCalculator(charges={"Si": 2.4, "O": -1.2}, widths=0.3)

grid = np.moveaxis(np.indices((side, side, side)), 0, -1) / side @ quartz.cell.array
potentials, fields = quartz.calc.probe(grid, quartz)
print(f"The potential runs from {potentials.min():.1f} V to {potentials.max():.1f} V.")
print(f"The strongest field is {np.linalg.norm(fields, axis=-1).max():.1f} V/A.")

with open("potential.cube", "w") as file:
    write_cube(file, quartz, data=potentials, comment="electrostatic potential in volts")

layer = 2 * side // 3  # which holds a silicon atom
axes = (figure := Figure(figsize=(6, 3.4), layout="constrained")).subplots()
x, y, z = grid[:, :, layer].transpose(2, 0, 1)
colours = axes.contourf(
    x, y, potentials[:, :, layer], np.linspace(-15, 15, 31), cmap="RdBu", extend="both"
)
axes.set(aspect="equal", xlabel="x, Å", ylabel="y, Å", title=f"quartz at z = {z[0, 0]:.2f} Å")
figure.colorbar(colours, label="potential, V")
figure.savefig("potential.png", dpi=100)
