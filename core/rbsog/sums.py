"""Sums for terms that are evaluated apart from the engine's step, such as formulas."""

import numpy as np

from rbsog.runtime.memory import Array


class Sums:
    """An energy in eV, forces (atoms, 3) that the caller starts off, and a virial (3, 3)."""

    def __init__(self, atoms: int) -> None:
        self.energy, self.virial, self.forces = 0.0, np.zeros((3, 3)), np.empty((atoms, 3))

    def add(self, energy: float, virial: Array) -> None:
        self.energy += energy
        self.virial += virial
