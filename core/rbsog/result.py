"""What a step is asked for, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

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
    short_range_energy: float | None = None  # of Lennard-Jones and pair potentials, less their
    tail_energy: float | None = None  # tail correction. The rest of `energy` is Coulomb's.


class Request(NamedTuple):
    """What a call asks for: the keywords of `Engine.compute`."""

    step: int
    exact: bool
    per_atom: bool
    dipole: bool
    potentials: bool = False
