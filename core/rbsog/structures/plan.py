"""Which sum each structure takes, and with what cutoff.

The costs are in nanoseconds on a Zen 3 core, and only their ratios matter. A choice never rests on a
timing, the threads or the CPU, so that machines agree.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.structures.mesh import spline_for
from rbsog.structures.splits import UnitSplit
from rbsog.structures.values import HEIGHTS, LENGTHS, Lattices

MOST_COST = 1e12  # of one sum, beyond which the input is taken for a mistake
_MOST_POINTS = 5e8  # of a mesh, at about 40 bytes each
_MOST_IMAGES = 1e6  # of the cell, within an atom's reach
_RUNGS = 2 ** (
    1 / 6
)  # from one cutoff to the next. Between them, the energy is smooth in the cell.


class Sizes(NamedTuple):
    """What the cost of some periodic structures follows from. The arrays are (structures,)."""

    atoms: Array
    lattices: Lattices
    widest: Array  # width of an atom, in angstrom
    alike: Array  # whether all its atoms have that width
    channels: int
    dipoles: bool


class Choices(NamedTuple):
    """For each structure, the cheapest sum with one split."""

    cutoffs: Array
    on_mesh: Array  # whether the far field is summed on a mesh, or directly
    paired: Array  # whether there is a near field. Like Gaussians may be all far field.
    costs: Array  # infinite if no sum is feasible

    def select(self, members: Array) -> "Choices":
        """Those of the structures with these indices."""
        return Choices(*(each[members] for each in self))


def engine_costs(sizes: Sizes) -> Array:
    """Of an `Engine`, which builds its lists once and then takes a step for each channel."""
    return 1.5e6 + 600 * sizes.atoms + sizes.channels * (5e5 + 600 * sizes.atoms)


def choose(sizes: Sizes, split: UnitSplit, settings: Settings, cutoff: float | None) -> Choices:
    """The cheapest sums with this `cutoff`, or with any if it is None."""
    atoms, volumes = np.maximum(1, sizes.atoms[:, None]), sizes.lattices.volumes[:, None]
    cloud = 2 * split.extent * sizes.widest[:, None]  # from where on Gaussians are points
    spacing = np.cbrt(volumes / atoms)
    if cutoff is None:
        cutoffs = _RUNGS ** (np.rint(np.log(spacing) / math.log(_RUNGS)) + np.arange(2, 24))
        cutoffs[:, :1] = np.where(cloud > cutoffs[:, :1], cloud, cutoffs[:, :1])
    else:
        cutoffs = np.full_like(volumes, cutoff)
    paired = ~(sizes.alike[:, None] & (cutoffs == cloud))
    reaches, rows = np.maximum(cutoffs, cloud), sizes.channels * (4 if sizes.dipoles else 1)

    degree = len(split.polynomial) * (2 if sizes.dipoles else 1)
    per_pair = 2.0 + 0.55 * rows + degree * (0.12 + 0.12 * (cloud / reaches) ** 2)
    near = paired * atoms * per_pair * 2.1 * (reaches / spacing + 1.2) ** 3
    images = (2 * reaches[..., None] / sizes.lattices.sizes[:, None, HEIGHTS] + 1).prod(axis=2)
    near = np.where(paired & (images > _MOST_IMAGES), np.inf, near + paired * atoms * 5 * images)

    indices = split.gaussians.reach / cutoffs[..., None] * sizes.lattices.sizes[:, None, LENGTHS]
    indices /= math.pi  # along each axis, of either sign
    modes = np.maximum(indices, 1).prod(axis=2) * math.pi / 12
    direct = modes * ((50 if split.extent else 90) + 4 * rows + atoms * (0.6 + 0.35 * rows))
    direct[atoms * indices.sum(axis=2) > _MOST_POINTS] = np.inf

    order, fineness = spline_for(settings.tolerance, sizes.dipoles)
    points = np.maximum(fineness * indices, order).prod(axis=2)
    per_atom = order**3 * (0.9 if sizes.dipoles else 0.6)
    mesh = 3e5 + 5 * points + sizes.channels * (1.5e5 + 20 * points + per_atom * atoms)
    mesh[points > _MOST_POINTS] = np.inf

    if settings.far_sum == "direct" or not split.extent:
        mesh[:] = np.inf
    elif settings.far_sum != "auto":
        direct[:] = np.inf
    costs = near + np.minimum(direct, mesh)
    best = np.arange(len(costs)), costs.argmin(axis=1)
    return Choices(cutoffs[best], (mesh < direct)[best], paired[best], costs[best])
