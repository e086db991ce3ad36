"""Second derivatives, as differences of a group's analytic gradient along one direction.

Each structure takes a step of its own, so that one with a large direction does not drown the rest. The
functions take (members, channels) weights, and give the change of the weighted gradient.
"""

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.structures.groups import StructureGroup
from rbsog.structures.values import Variables

# Steps in angstrom. They err by about 1e-9 and 1e-6, partly in rounding.
_CENTRAL, _ONE_SIDED = 2**-15, 2**-21


def central(
    group: StructureGroup, at: Variables, weights: Array, direction: Variables
) -> tuple[Array, Variables]:
    """How the (channels, members) energies and the gradient change along a direction."""
    lengths = _lengths(group, at, direction)
    steps = _CENTRAL / np.where(lengths > 0, lengths, 1)
    ends = [_moved(group, at, direction, each) for each in (steps, -steps)]
    ahead, behind = (group.gradient(end, weights) for end in ends)
    rise = group.dot(at.moments, ahead.moments - behind.moments) / (4 * steps)
    rise += group.dot(direction.moments, ahead.moments + behind.moments) / 4
    change = Variables(*map(np.subtract, ahead, behind))
    return rise, group.weighted(_scaled(group, change, 0.5 / steps), weights)


def one_sided(
    group: StructureGroup, at: Variables, weights: Array, direction: Variables, gradient: Variables
) -> Variables:
    """How the weighted `gradient`, which is known `at` the start, changes along a direction."""
    lengths = _lengths(group, at, direction)
    steps = _ONE_SIDED / np.where(lengths > 0, lengths, 1)
    ahead = group.weighted(group.gradient(_moved(group, at, direction, steps), weights), weights)
    return _scaled(group, Variables(*map(np.subtract, ahead, gradient)), lengths / _ONE_SIDED)


def _moved(group: StructureGroup, at: Variables, direction: Variables, steps: Array) -> Variables:
    """The variables after each member's step along a direction.

    Cells that stay are the same object, which spares the group some work.
    """
    moves = _scaled(group, direction, steps)
    moved = Variables(*(np.add(a, b, order="C") for a, b in zip(at, moves, strict=True)))
    return moved if direction.cells.any() else moved._replace(cells=at.cells)


def _scaled(group: StructureGroup, variables: Variables, factors: Array) -> Variables:
    each = factors[group.owners]
    shaped = each[:, None], factors[:, None, None], each, each[:, None]
    return Variables(*map(np.multiply, variables, shaped))


def _lengths(group: StructureGroup, at: Variables, direction: Variables) -> Array:
    """Each member's largest move in angstrom, or of its moments as a fraction."""
    lengths = np.empty(len(group.members))
    _measure(group.starts, at.moments, Variables(*map(np.ascontiguousarray, direction)), lengths)
    return lengths


@kernel
def _measure(starts: Array, moments: Array, direction: Variables, lengths: Array) -> None:
    for n in range(len(lengths)):
        own, typical, change = slice(starts[n], starts[n + 1]), 0.0, 0.0
        for channel in range(len(moments)):
            typical = max(typical, _largest(moments[channel][own]))
            change = max(change, _largest(direction.moments[channel][own]))
        moves = _largest(direction.positions[own]), _largest(direction.widths[own])
        length = max(max(moves), _largest(direction.cells[n]), change / (typical or 1.0))
        lengths[n] = length if length > 1e-300 else 0.0


@inline
def _largest(values: Array) -> float:
    largest = 0.0
    for value in values.flat:
        largest = max(largest, abs(value))
    return largest
