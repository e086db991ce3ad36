"""The zero mode (section 3.2): what surrounds the infinite lattice, if it is not a conductor."""

import math

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.vacuum import slab_normal
from rbsog.result import VOIGT
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.sums import Sums
from rbsog.units import COULOMB


def add_boundary(sums: Sums, frame: Frame, settings: Settings, team: Team) -> None:
    if settings.boundary == "spherical":
        _add_spherical(sums, frame, team)
    if settings.boundary == "slab":
        _add_slab(sums, frame, settings.slab_axis, team)


def _add_spherical(sums: Sums, frame: Frame, team: Team) -> None:
    """A sphere of neutral cells in vacuum: 2 pi |M|^2 / (3 V), with M the dipole (Eq. 3.14)."""
    positions, charges, cell = frame.unwrapped(), frame.charges, frame.cell
    dipoles = charges[:, None] * positions
    own = dipoles.sum(axis=0)
    field = -COULOMB * 4 * math.pi / (3 * cell.volume) * team.sum(own)
    energy, moment = -float(own @ field) / 2, np.outer(own, field)
    sums.add(energy, energy * np.eye(3) + moment)
    sums.forces += charges[:, None] * field
    if sums.with_potentials:
        potentials = -(positions * field).sum(axis=1)
        energies, (a, b) = charges * potentials / 2, map(list, VOIGT)
        moments = (dipoles[:, a] * field[b] + dipoles[:, b] * field[a]) / 2
        sums.add_potentials(potentials, charges, np.outer(energies, np.eye(3)[VOIGT]) + moments)


def _add_slab(sums: Sums, frame: Frame, axis: int, team: Team) -> None:
    """A slab between vacua: 2 pi (M_z^2 - Q sum q z^2 - Q^2 L^2 / 12) / V.

    The first term is Eq. 3.15. The others remove the background of a net charge Q, and with it
    the dependence on the cell's height L (Ballenegger, Arnold and Cerda, J. Chem. Phys. 131,
    094107).
    """
    charges, net_charge, cell = frame.charges, frame.census.net_charge, frame.cell
    normal, height = slab_normal(cell.given, axis)
    z = np.einsum("ij,j->i", frame.unwrapped(), normal)
    first, second = team.sum(np.array([(charges * z).sum(), (charges * z * z).sum()]))
    factor = COULOMB * 2 * math.pi / cell.volume
    potentials = factor * (2 * first * z - second - net_charge * (z * z + height**2 / 6))
    energies = charges * potentials / 2
    shape = np.eye(3) - 2 * np.outer(normal, normal)
    sums.add(float(energies.sum()), energies.sum() * shape)
    sums.forces -= np.outer(2 * factor * charges * (first - net_charge * z), normal)
    if sums.with_potentials:
        sums.add_potentials(potentials, charges, np.outer(energies, shape[VOIGT]))
