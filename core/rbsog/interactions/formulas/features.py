"""Finding what a grid of distances would miss in a formula: a narrow well, a step, a pole.

Elementary functions have their features where an argument vanishes or turns, however narrow a large
factor makes them. So every intermediate value of the energy and of its slope is followed along the
grid, each change of sign is located, and the energy is examined around it on all finer scales.
"""

import functools
import math

import numpy as np

from rbsog.interactions.breaks import LEAST_ENERGY
from rbsog.interactions.formulas.expressions import Interpolated
from rbsog.interactions.formulas.interpreter import Constants, Interpreter, of_pairs
from rbsog.interactions.potentials import CLOSEST
from rbsog.runtime.memory import Array

_SPACING = 0.004  # of the grid in ln r: no table is checked on a coarser one
_STENCIL = np.arange(-2.5, 3)  # grid points around a place, in spacings
_PROBES = np.outer([-1, 1], 2.0 ** -np.arange(0, 26)).ravel()
_PLACES_AT_ONCE = 2048


@functools.lru_cache(maxsize=8)
def grid_to(last: float) -> Array:
    """Distances in angstrom, evenly spaced in ln r, from the closest approach to `last`."""
    return np.geomspace(CLOSEST, last, math.ceil(math.log(last / CLOSEST) / _SPACING))


def check_resolved(
    program: Interpreter, constants: Constants, grid: Array, tolerance: float
) -> None:
    """Raise unless the grid shows the whole energy, for each pair that the `constants` describe."""
    pairs, places = _places(program, constants, grid)
    fit = np.linalg.inv(np.vander(_STENCIL))
    for start in range(0, len(places), _PLACES_AT_ONCE):
        some = slice(start, start + _PLACES_AT_ONCE)
        # What the formula does beyond the grid is no concern, so the stencil stays within it.
        centres = np.minimum(places[some], grid[-1] * math.exp(-_SPACING * _STENCIL[-1]))[:, None]
        probes = np.minimum(np.log(places[some, None] / centres) / _SPACING + _PROBES, _STENCIL[-1])
        offsets = np.hstack([np.tile(_STENCIL, (len(probes), 1)), probes])
        r = centres * np.exp(_SPACING * offsets)
        found = program.energy(of_pairs(constants, pairs[some, None]), r)
        around, probed = np.hsplit(found, [len(_STENCIL)])
        allowed = max(tolerance, 1e-5) * (abs(around).max(axis=1, keepdims=True) + LEAST_ENERGY)
        with np.errstate(all="ignore"):
            polynomials = np.einsum("ij,kj->ki", around, fit)[..., None]
            missed = abs(probed - np.polyval(polynomials, probes)) > allowed
        if missed.any():
            raise ValueError(
                f"its energy is not smooth enough for a table near "
                f"{places[some][missed.any(axis=1)][0]:.3g} A"
            )


def _places(program: Interpreter, constants: Constants, grid: Array) -> tuple[Array, Array]:
    """The indices of pairs, (n,), and for each a distance at which its energy may have a feature."""
    count = max((len(each) for each in constants if each.ndim), default=1)
    found = program.intermediates(of_pairs(constants, np.arange(count)[:, None]), grid)
    crossings, knots = [np.empty((3, 0), int)], []
    for slot, function, arguments in program.steps:
        values = found[slot]
        positive = values > 0
        if positive.any() and not positive.all():
            changes = np.broadcast_to(
                positive[..., 1:] != positive[..., :-1], (count, len(grid) - 1)
            )
            pairs, cells = np.nonzero(changes)
            crossings.append(np.array([pairs, cells, np.full(len(pairs), slot)]))
        if isinstance(function, Interpolated):
            knots += [
                _crowded_knots(np.broadcast_to(found[each] / spacing, (count, len(grid))), grid)
                for each, spacing in zip(arguments, function.spacings, strict=True)
            ]
    pairs, cells, slots = np.hstack(crossings)
    zeros = _bisect(program, of_pairs(constants, pairs), slots, grid[cells], grid[cells + 1])
    all_pairs, places = zip((pairs, zeros), *knots, strict=True)
    return np.concatenate(all_pairs), np.concatenate(places)


def _bisect(
    program: Interpreter, constants: Constants, slots: Array, low: Array, high: Array
) -> Array:
    followed = [(slot, slots == slot) for slot in np.unique(slots).tolist()]

    def positive(r: Array) -> Array:
        found, signs = program.intermediates(constants, r), np.empty(len(r), bool)
        for slot, own in followed:
            signs[own] = found[slot][own] > 0
        return signs

    at_low = positive(low)
    for _ in range(32):
        middle = (low + high) / 2
        above = positive(middle) == at_low
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low


def _crowded_knots(argument: Array, grid: Array) -> tuple[Array, Array]:
    """A place for each knot of a spline, where they lie closer than the grid's points."""
    passed = np.minimum(np.nan_to_num(abs(np.diff(argument))), 64)
    pairs, cells = np.nonzero(passed > 1)
    each = np.ceil(passed[pairs, cells]).astype(int)
    within = np.arange(each.sum()) - np.repeat(np.cumsum(each) - each, each)
    places = np.repeat(grid[cells], each) * np.exp(_SPACING * within / np.repeat(each, each))
    return np.repeat(pairs, each), places
