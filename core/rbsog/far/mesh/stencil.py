"""The kernels that move between atoms and a patch of the grid. A row along z is one vector."""

from typing import NamedTuple

import numpy as np

from rbsog.far.mesh.window import Shape, Window
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import times
from rbsog.runtime.vector import Vector, load_numbers, load_row, row_length, store, sum_each

BLOCK = 16  # atoms whose weights are found together, so that their chains of arithmetic overlap
STRIP = 16  # grid lines whose atoms are spread together


class Placement(NamedTuple):
    """Where a patch lies on the grid. An atom's stencil starts at the point below it."""

    points: tuple[float, ...]  # of the whole grid
    origin: tuple[float, ...]
    wraps: tuple[float, ...]  # 1 on an axis that the patch spans, and otherwise 0


class Stencils(NamedTuple):
    """Of one thread's atoms. `locate` fills the first three, and the rest is scratch."""

    corners: Array  # (atoms,): where each starts in the patch
    offsets: Array  # (atoms, 4): from the middle of the grid cell, and then the charge
    atoms: Array
    weights: Array  # (BLOCK, 3, 2, lanes): along each axis, the weights and their derivatives
    found: Array  # (BLOCK, 4)


@kernel
def locate(
    fractional: Array, charges: Array, placement: Placement, shape: Shape, stencils: Stencils
) -> None:
    corners, offsets = stencils.corners, stencils.offsets
    for n in range(len(corners)):
        atom = stencils.atoms[n]
        (x, y, z), (offsets[n, 0], offsets[n, 1], offsets[n, 2]) = _locate(
            fractional, atom, placement
        )
        corners[n], offsets[n, 3] = (x * shape[1] + y) * shape[2] + z, charges[np.uint64(atom)]


@kernel
def spread(stencils: Stencils, window: Window, touched: Array, grid: Array) -> None:
    """Only the planes of x that come out `touched` are cleared and written."""
    span, width, weights = window.span, len(window.span), stencils.weights
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(span)
    cleared = -plane  # the start of a plane whose atoms' stencils are known to be cleared
    for x in range(len(touched)):
        touched[x] = False
    for start in range(0, len(stencils.atoms), BLOCK):
        for n in range(_weigh(stencils, start, window, None)):
            corner, at = stencils.corners[np.uint64(start + n)], 6 * size * n
            if not cleared <= corner < cleared + plane:
                cleared = corner // plane * plane
                _clear(grid, corner // plane, width, touched)
            charge = stencils.offsets[np.uint64(start + n), 3]
            along_z = load_row(weights, at + 4 * size, span) * charge
            along_y = load_numbers(weights, at + 2 * size, span)
            for a in range(width):
                row, first = along_z * weights[n, 0, 0, a], corner + a * plane
                for b in range(width):
                    before = load_row(grid, first + b * line, span)
                    store(grid, first + b * line, before + row * along_y[b])


@kernel
def gather(
    stencils: Stencils,
    window: Window,
    grid: Array,
    to_cartesian: Array,
    values: Array,
    forces: Array,
) -> None:
    """Write the field's `values` at the atoms or, if that array is empty, add its `forces`."""
    found = stencils.found
    for start in range(0, len(stencils.atoms), BLOCK):
        count = _weigh(stencils, start, window, True)
        for n in range(count):
            corner = stencils.corners[np.uint64(start + n)]
            store(found, 4 * n, _contract(grid, corner, stencils.weights, n, window.span))
        for n in range(count):
            atom = np.uint64(stencils.atoms[np.uint64(start + n)])
            if len(values):
                values[atom] = found[n, 3]
            else:
                charge = stencils.offsets[np.uint64(start + n), 3]
                x, y, z = times((found[n, 0], found[n, 1], found[n, 2]), to_cartesian)
                forces[atom, 0] -= charge * x
                forces[atom, 1] -= charge * y
                forces[atom, 2] -= charge * z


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
def _weigh(stencils: Stencils, start: int, window: Window, with_slopes: bool | None) -> int:
    """Fill the weights of the block from `start` on, and return its length."""
    count, size = min(BLOCK, len(stencils.atoms) - start), row_length(window.span)
    for n in range(count):
        for axis in range(3):
            weights, slopes = _weights(window, stencils.offsets[np.uint64(start + n), axis])
            store(stencils.weights, 2 * size * (3 * n + axis), weights)
            if with_slopes is not None:
                store(stencils.weights, 2 * size * (3 * n + axis) + size, slopes)
    return count


@inline
def _contract(grid: Array, corner: int, weights: Array, n: int, span: tuple[int, ...]) -> Vector:
    """The field's three derivatives along the grid, and its value."""
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(span)
    at = 6 * size * n
    along_y, slope_y = (
        load_numbers(weights, at + 2 * size, span),
        load_numbers(weights, at + 3 * size, span),
    )
    along_z, slope_z = (
        load_row(weights, at + 4 * size, span),
        load_row(weights, at + 5 * size, span),
    )
    plain = by_x = by_y = along_z * 0
    for a in range(len(span)):
        row = load_row(grid, corner + a * plane, span)
        sheet, tilted = row * along_y[0], row * slope_y[0]
        for b in range(1, len(span)):
            row = load_row(grid, corner + a * plane + b * line, span)
            sheet, tilted = sheet + row * along_y[b], tilted + row * slope_y[b]
        along_x = weights[np.uint64(n), 0, 0, a]
        plain, by_y = plain + sheet * along_x, by_y + tilted * along_x
        by_x += sheet * weights[np.uint64(n), 0, 1, a]
    return sum_each((by_x * along_z, by_y * along_z, plain * slope_z, plain * along_z))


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
    value = slope * offset + load_row(table, row_length(span), span)
    for power in range(2, len(span) + 2):
        term = load_row(table, power * row_length(span), span)
        slope, value = slope * offset + value, value * offset + term
    return value, slope


@inline
def _clear(grid: Array, first: int, count: int, touched: Array) -> None:
    for x in range(np.uint64(first), np.uint64(first + count)):
        if not touched[x]:
            touched[x] = True
            for y in range(grid.shape[1]):
                for z in range(grid.shape[2]):
                    grid[x, y, z] = 0
