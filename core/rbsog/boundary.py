"""The zero mode (section 3.2): what surrounds the infinite lattice, if it is not a conductor."""

import math

import numpy as np

from rbsog.cell import Cell
from rbsog.result import VOIGT, Sums
from rbsog.runtime.memory import Array
from rbsog.team import Team
from rbsog.units import COULOMB

NEUTRAL = 1e-3  # e: a smaller net charge is the rounding of an input file


def add_spherical(sums: Sums, positions: Array, charges: Array, cell: Cell, team: Team) -> None:
    """A sphere of neutral cells in vacuum: 2 pi |M|^2 / (3 V), with M the dipole (Eq. 3.14)."""
    dipoles = charges[:, None] * positions
    own = dipoles.sum(axis=0)
    field = -COULOMB * 4 * math.pi / (3 * cell.volume) * team.sum(own)
    energy, moment = -float(own @ field) / 2, np.outer(own, field)
    sums.add(energy, energy * np.eye(3) + moment)
    sums.forces += charges[:, None] * field
    if sums.per_atom:
        potentials = -(positions * field).sum(axis=1)
        energies, (a, b) = charges * potentials / 2, map(list, VOIGT)
        moments = (dipoles[:, a] * field[b] + dipoles[:, b] * field[a]) / 2
        sums.add_per_atom(potentials, energies, np.outer(energies, np.eye(3)[VOIGT]) + moments)


def add_slab(
    sums: Sums,
    positions: Array,
    charges: Array,
    net_charge: float,
    cell: Cell,
    axis: int,
    team: Team,
) -> None:
    """A slab between vacua: 2 pi (M_z^2 - Q sum q z^2 - Q^2 L^2 / 12) / V.

    The first term is Eq. 3.15. The others remove the background of a net charge Q, and with it
    the dependence on the cell's height L (Ballenegger, Arnold and Cerda, J. Chem. Phys. 131,
    094107).
    """
    normal, height = slab_normal(cell.given, axis)
    z = np.einsum("ij,j->i", positions, normal)
    first, second = team.sum(np.array([(charges * z).sum(), (charges * z * z).sum()]))
    factor = COULOMB * 2 * math.pi / cell.volume
    potentials = factor * (2 * first * z - second - net_charge * (z * z + height**2 / 6))
    energies = charges * potentials / 2
    shape = np.eye(3) - 2 * np.outer(normal, normal)
    sums.add(float(energies.sum()), energies.sum() * shape)
    sums.forces -= np.outer(2 * factor * charges * (first - net_charge * z), normal)
    if sums.per_atom:
        sums.add_per_atom(potentials, energies, np.outer(energies, shape[VOIGT]))


def slab_normal(vectors: Array, axis: int) -> tuple[Array, float]:
    """The unit normal to the other two lattice vectors, and the signed height along it."""
    normal = np.cross(vectors[axis - 2], vectors[axis - 1])
    if not 0 < (area := np.linalg.norm(normal)) < math.inf:
        raise ValueError(
            f"the slab's cell {vectors.tolist()} is zero, flat or not finite in its plane. Give "
            "two independent lattice vectors on the periodic axes."
        )
    return normal / area, float(vectors[axis] @ normal / area)
