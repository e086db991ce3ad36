"""The kernels that move between atoms and a patch of the grid. A row along z is one vector."""

from typing import NamedTuple

import numpy as np

from rbsog.far.mesh.window import Window
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import times
from rbsog.runtime.vector import Vector, load_row, store, sum_each

SCRATCH = 96  # numbers that a thread needs for one atom's weights
STRIP = 16  # grid lines whose atoms are spread together
_STRIDE = 16


class Placement(NamedTuple):
    """Where a patch lies on the grid. An atom's stencil starts at the point below it."""

    points: tuple[float, ...]  # of the whole grid
    origin: tuple[float, ...]
    wraps: tuple[float, ...]  # 1 on an axis that the patch spans, and otherwise 0


@kernel
def spread(
    atoms: Array,
    fractional: Array,
    charges: Array,
    placement: Placement,
    window: Window,
    scratch: Array,
    touched: Array,
    grid: Array,
) -> None:
    """Spread these atoms. Only the planes of x that come out `touched` are cleared and written."""
    span, width = window.span, len(window.span)
    plane, line = grid.shape[1] * grid.shape[2], grid.shape[2]
    cleared = -1
    for x in range(len(touched)):
        touched[x] = False
    for atom in atoms:
        (x, y, z), offsets = _locate(fractional, atom, placement)
        if x != cleared:
            cleared = x
            for n in range(x, x + width):
                if not touched[n]:
                    touched[n] = True
                    _clear(grid, n)
        store(scratch, 0, _weights(window, offsets[0])[0] * charges[np.uint64(atom)])
        store(scratch, _STRIDE, _weights(window, offsets[1])[0])
        along_z = _weights(window, offsets[2])[0]
        for a in range(width):
            at, row = (x + a) * plane + y * line + z, along_z * scratch[a]
            for b in range(width):
                before = load_row(grid, at + b * line, span)
                store(grid, at + b * line, before + row * scratch[_STRIDE + b])


@kernel
def gather(
    atoms: Array,
    fractional: Array,
    charges: Array,
    placement: Placement,
    window: Window,
    scratch: Array,
    grid: Array,
    to_cartesian: Array,
    values: Array,
    forces: Array,
) -> None:
    """Write the field's `values` at these atoms or, if that array is empty, add its `forces`."""
    span, width = window.span, len(window.span)
    plane, line = grid.shape[1] * grid.shape[2], grid.shape[2]
    for atom in atoms:
        (x, y, z), offsets = _locate(fractional, atom, placement)
        for axis in range(2):
            weights, slopes = _weights(window, offsets[axis])
            store(scratch, axis * _STRIDE, weights)
            store(scratch, (2 + axis) * _STRIDE, slopes)
        along_z, slope_z = _weights(window, offsets[2])
        plain = by_x = by_y = along_z * 0
        for a in range(width):
            at = (x + a) * plane + y * line + z
            row = load_row(grid, at, span)
            sheet, tilted = row * scratch[_STRIDE], row * scratch[3 * _STRIDE]
            for b in range(1, width):
                row = load_row(grid, at + b * line, span)
                sheet += row * scratch[_STRIDE + b]
                tilted += row * scratch[3 * _STRIDE + b]
            plain, by_y = plain + sheet * scratch[a], by_y + tilted * scratch[a]
            by_x += sheet * scratch[2 * _STRIDE + a]
        totals = sum_each((by_x * along_z, by_y * along_z, plain * slope_z, plain * along_z))
        store(scratch, 4 * _STRIDE, totals)
        found, n = scratch[4 * _STRIDE :], np.uint64(atom)
        if len(values):
            values[n] = found[3]
        else:
            gradient = times((found[0], found[1], found[2]), to_cartesian)
            for d in range(3):
                forces[n, d] -= charges[n] * gradient[d]


@kernel
def sort_atoms(
    fractional: Array, placement: Placement, strips: int, counts: Array, order: Array
) -> None:
    """By plane of x and then by strip of y, so that a large grid stays in the cache.

    `counts`, one for each strip of each plane and one more, must be zero.
    """
    for atom in range(len(order)):
        (x, y, _), _ = _locate(fractional, atom, placement)
        counts[x * strips + y // STRIP + 1] += 1
    for n in range(1, len(counts)):
        counts[n] += counts[n - 1]
    for atom in range(len(order)):
        (x, y, _), _ = _locate(fractional, atom, placement)
        order[counts[x * strips + y // STRIP]] = atom
        counts[x * strips + y // STRIP] += 1


@inline
def _locate(
    fractional: Array, atom: int, placement: Placement
) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """The patch's point below an atom, and the atom's offset from the middle of that cell."""
    x, a = _along(fractional, atom, placement, 0)
    y, b = _along(fractional, atom, placement, 1)
    z, c = _along(fractional, atom, placement, 2)
    return (x, y, z), (a, b, c)


@inline
def _along(fractional: Array, atom: int, placement: Placement, axis: int) -> tuple[int, float]:
    s = fractional[np.uint64(atom), axis]
    u = (s - placement.wraps[axis] * np.floor(s)) * placement.points[axis]
    below = np.floor(u)
    return int(below - placement.origin[axis]), u - below - 0.5


@inline
def _weights(window: Window, offset: float) -> tuple[Vector, Vector]:
    """A lane for each point: its weight, and the derivative by the atom's position."""
    table, span = window.coefficients, window.span
    slope = load_row(table, 0, span)
    value = slope * offset + load_row(table, table.shape[1], span)
    for power in range(2, len(span) + 2):
        term = load_row(table, power * table.shape[1], span)
        slope, value = slope * offset + value, value * offset + term
    return value, slope


@inline
def _clear(grid: Array, x: int) -> None:
    for y in range(grid.shape[1]):
        for z in range(grid.shape[2]):
            grid[np.uint64(x), y, z] = 0
