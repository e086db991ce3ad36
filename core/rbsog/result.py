"""What a step is asked for, what it adds up, and what it returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rbsog.runtime.memory import Array

VOIGT = ((0, 1, 2, 1, 0, 0), (0, 1, 2, 2, 2, 1))  # the indices of xx, yy, zz, yz, xz, xy
FROM_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


class NoiseWarning(UserWarning):
    """The random force of the chosen P is enough to heat a simulation visibly."""


@dataclass(frozen=True, eq=False)
class Result:
    """One evaluation, in eV, angstrom and e. All of it comes from one batch of modes."""

    energy: float
    forces: Array  # (atoms, 3)
    virial: Array  # (3, 3): -dE/d(strain), which is -stress x volume
    noise: float  # the estimated RMS length of the random force on an atom
    exact: bool  # whether every mode was summed
    step: int
    modes: int  # how many distinct modes were
    acceptance: float | None = None  # of the Metropolis chain
    dipole: Array | None = None  # (3,), on request
    potentials: Array | None = None  # (atoms,): dE/dq; these three on request
    energies: Array | None = None  # (atoms,)
    virials: Array | None = None  # (atoms, 3, 3)


class Request(NamedTuple):
    """What a call asks for: the keywords of `Engine.compute`."""

    step: int
    exact: bool
    per_atom: bool
    dipole: bool


class Sums:
    """The running sums of one process. Each stage adds its share."""

    def __init__(self, atoms: int, per_atom: bool, written: int = 0) -> None:
        """The first stage must write, not add, the first `written` forces."""
        self.per_atom = per_atom
        self.energy = 0.0
        self.virial = np.zeros((3, 3))
        self.forces = np.empty((atoms, 3))
        self.forces[written:] = 0
        self.tallies = np.zeros((atoms * per_atom, 8))  # potential, energy, Voigt virial

    def add(self, energy: float, virial: Array) -> None:
        self.energy += energy
        self.virial += virial

    def add_per_atom(self, potentials: Array | float, energies: Array, virials: Array) -> None:
        """`virials` is (atoms, 6), in Voigt order."""
        self.tallies[:, 0] += potentials
        self.tallies[:, 1] += energies
        self.tallies[:, 2:] += virials

    def per_atom_results(self) -> dict[str, Any]:
        if not self.per_atom:
            return {}
        return {
            "potentials": self.tallies[:, 0].copy(),
            "energies": self.tallies[:, 1].copy(),
            "virials": self.tallies[:, 2 + FROM_VOIGT],
        }
