"""Terms of Ewald's split that a host such as LAMMPS books in ways of its own."""

import math

import numpy as np

from rbsog.far.boundary import slab_potentials
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.units import COULOMB


def self_energies(charges: Array, g: float) -> Array:
    """Each charge's Ewald self energy in eV, for the splitting parameter g in 1 / angstrom."""
    return -COULOMB * g / math.sqrt(math.pi) * charges**2


def background_energies(charges: Array, net_charge: float, volume: float, g: float) -> Array:
    """Each charge's part, in eV, of the neutralising background's energy -pi Q^2 / (2 g^2 V).

    Their virials are isotropic.
    """
    return -COULOMB * math.pi * net_charge / (2 * g * g * volume) * charges


def slab_energies(charges: Array, z: Array, edges: Array, comm: Communicator) -> Array:
    """Each charge's part, in eV, of the slab correction. It is collective.

    `edges` (3,) are the cell's, vacuum included. The virials' diagonals go as (1, 1, -1).
    """
    net, first, second = comm.sum(np.array([(charges * z**n).sum() for n in range(3)]))
    return charges * slab_potentials(z, net, first, second, edges[2], edges.prod())[0] / 2


@inline
def omitted_energies(
    moments: tuple[float, float, float], g: float, area: float, height: float, slab_factor: float
) -> tuple[float, float]:
    """The sums of `background_energies` and of `slab_energies`, from those of q, q z and q z^2."""
    (net, first, second), height = moments, height * (slab_factor or 1)
    factor = COULOMB * math.pi / (area * height)
    slab = 2 * factor * (first * first - net * second - (net * height) ** 2 / 12)
    return -factor * net * net / (2 * g * g), slab if slab_factor else 0.0
