"""Terms of Ewald's split that a host such as LAMMPS books in ways of its own. Each is per atom."""

import math

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.units import COULOMB


def self_energies(charges: Array, g: float) -> Array:
    return -COULOMB * g / math.sqrt(math.pi) * charges**2


def background_energies(charges: Array, net_charge: float, volume: float, g: float) -> Array:
    """Their sum is -pi Q^2 / (2 g^2 V). Their virials are isotropic."""
    return -COULOMB * math.pi * net_charge / (2 * g * g * volume) * charges


def slab_energies(charges: Array, z: Array, net_charge: float, edges: Array, team: Team) -> Array:
    """In a cell with these edges, vacuum included. Their virials go as (1, 1, -1)."""
    first, second = team.sum(np.array([(charges * z).sum(), (charges * z * z).sum()]))
    potentials = 2 * first * z - second - net_charge * (z * z + edges[2] ** 2 / 6)
    return COULOMB * math.pi / edges.prod() * charges * potentials
