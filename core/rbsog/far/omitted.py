"""The two terms that Ewald codes such as LAMMPS count in the energy, but not in the virial."""

import math

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.units import COULOMB


def background_virials(charges: Array, net_charge: float, volume: float, g: float) -> Array:
    """(atoms, 3): the diagonals for -pi Q^2 / (2 g^2 V), the background of erfc(g r) / r."""
    return np.outer(-COULOMB * math.pi * net_charge / (2 * g * g * volume) * charges, [1, 1, 1])


def slab_virials(
    charges: Array, z: Array, net_charge: float, volume: float, height: float, team: Team
) -> Array:
    """The same for the slab correction, in a cell of this volume and height with its vacuum."""
    first, second = team.sum(np.array([(charges * z).sum(), (charges * z * z).sum()]))
    potentials = 2 * first * z - second - net_charge * (z * z + height**2 / 6)
    return np.outer(COULOMB * math.pi / volume * charges * potentials, [1, 1, -1])
