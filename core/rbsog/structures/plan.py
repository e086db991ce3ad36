"""Which sum each structure takes, and with what cutoff.

The costs are in nanoseconds on a busy Zen 3 core, and only their ratios matter. A choice never rests
on a timing, the threads or the CPU, so that machines agree.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.structures.mesh import spline_for
from rbsog.structures.splits import UnitSplit
from rbsog.structures.values import HEIGHTS, LENGTHS, Lattices

_MOST_POINTS = 2e8  # of a mesh, at about 40 bytes each
_MOST_IMAGES = 1e6  # of the cell, within an atom's reach
# The cutoffs that are tried start at the atoms' spacing. Between two, the energy is smooth in the cell.
_RUNG, _RUNGS = 2 ** (1 / 6), 24


class Sizes(NamedTuple):
    """What the cost of some periodic structures follows from. The arrays are (structures,)."""

    atoms: Array
    lattices: Lattices
    widest: Array  # the largest width, in angstrom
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
        """The choices for the structures with these indices."""
        return Choices(*(each[members] for each in self))


def are_absurd(sizes: Sizes, choices: Choices) -> Array:
    """Which sums would take seconds, and a hundred times the usual for their atoms."""
    return choices.costs > 1e10 + 1e6 * sizes.atoms * sizes.channels


def engine_costs(sizes: Sizes) -> Array:
    """Of an `Engine`, which builds its lists once and then takes a step for each channel."""
    return 3e6 + 2000 * sizes.atoms + sizes.channels * (1e6 + 1800 * sizes.atoms)


class _Options(NamedTuple):
    """What a user's keywords and the split leave to choose from."""

    cutoff: float  # or zero for any
    direct: bool
    mesh: bool
    order: int  # these two are from `spline_for`
    fineness: float


def choose(sizes: Sizes, split: UnitSplit, settings: Settings, cutoff: float | None) -> Choices:
    """The cheapest sums with this `cutoff`, or with any if it is None. A series takes no mesh."""
    count, far_sum = len(sizes.atoms), settings.far_sum
    ways = far_sum in ("auto", "direct"), far_sum != "direct" and split.extent > 0
    options = _Options(cutoff or 0.0, *ways, *spline_for(settings.tolerance, sizes.dipoles))
    choices = Choices(
        np.ones(count), np.zeros(count, bool), np.zeros(count, bool), np.full(count, np.inf)
    )
    _choose_all(sizes, split, options, choices)
    return choices


@kernel
def _choose_all(sizes: Sizes, split: UnitSplit, options: _Options, choices: Choices) -> None:
    for n in range(len(sizes.atoms)):
        spacing = (sizes.lattices.volumes[n] / max(1, sizes.atoms[n])) ** (1 / 3)
        smeared = 2 * split.extent * sizes.widest[n]  # from where on Gaussians are points
        cutoff = _RUNG ** np.rint(math.log(spacing) / math.log(_RUNG))
        for rung in range(1 if options.cutoff else _RUNGS):
            cutoff *= _RUNG
            tried = options.cutoff or (max(smeared, cutoff) if rung == 0 else cutoff)
            paired = not (sizes.alike[n] and tried == smeared)
            direct, mesh = _far_costs(sizes, n, split, options, tried)
            cost = min(direct, mesh)
            if paired:
                cost += _near_cost(sizes, n, split, max(tried, smeared), smeared, spacing)
            if cost < choices.costs[n]:
                choices.cutoffs[n], choices.on_mesh[n] = tried, mesh < direct
                choices.paired[n], choices.costs[n] = paired, cost


@inline
def _near_cost(
    sizes: Sizes, n: int, split: UnitSplit, reach: float, smeared: float, spacing: float
) -> float:
    """Of structure n's pairs within `reach`, where Gaussians differ from points within `smeared`."""
    images, rows = 1.0, sizes.channels * (4 if sizes.dipoles else 1)
    for height in sizes.lattices.sizes[n, HEIGHTS]:
        images *= 2 * reach / height + 1
    degree = len(split.polynomial) * (2 if sizes.dipoles else 1)
    per_pair = 7 + 1.4 * rows + degree * (0.8 if smeared else 0.5)
    pairs = 2 * math.pi / 3 * (reach / spacing + 0.8) ** 3
    return math.inf if images > _MOST_IMAGES else sizes.atoms[n] * (per_pair * pairs + 10 * images)


@inline
def _far_costs(
    sizes: Sizes, n: int, split: UnitSplit, options: _Options, cutoff: float
) -> tuple[float, float]:
    """The nanoseconds that structure n's far field takes by the direct sum, and by the mesh."""
    atoms, rows = sizes.atoms[n], sizes.channels * (4 if sizes.dipoles else 1)
    modes, points, harmonics = math.pi / 12, 1.0, 0.0
    for length in sizes.lattices.sizes[n, LENGTHS]:
        indices = split.gaussians.limit / cutoff * length / math.pi  # of either sign
        modes, harmonics = modes * max(indices, 1), harmonics + indices
        points *= max(options.fineness * indices, options.order)
    direct = modes * ((80 if split.extent else 200) + 12 * rows + atoms * (1.6 + 1.3 * rows))
    stencil = options.order**3 * (1.9 if sizes.dipoles else 1.4)
    mesh = 4e5 + 15 * points + sizes.channels * (4e5 + 55 * points + stencil * atoms)
    return (
        direct if options.direct and atoms * harmonics < _MOST_POINTS else math.inf,
        mesh if options.mesh and points < _MOST_POINTS else math.inf,
    )
