"""The kernels that move between atoms and a patch of the grid. A row along z is one vector."""

from typing import NamedTuple

import numpy as np

from rbsog.far.mesh.window import Window
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.triples import times
from rbsog.runtime.vector import Vector, load_numbers, load_row, row_length, store, sum_each

BLOCK = 16  # atoms whose weights are found together, so that their chains of arithmetic overlap
STRIP = 16  # grid lines whose atoms are spread together


class Placement(NamedTuple):
    """Where a patch lies on the grid. An atom's stencil starts at the point below it."""

    points: tuple[float, ...]  # of the whole grid
    origin: tuple[float, ...]
    wraps: tuple[float, ...]  # 1 on an axis that the patch spans, and otherwise 0


class Scratch(NamedTuple):
    """For a block of atoms."""

    corners: Array  # (BLOCK,): where each stencil starts in the patch
    offsets: Array  # (BLOCK, 4): from the middle of the grid cell; later what was gathered
    weights: Array  # (BLOCK, 3, 2, lanes): along each axis, the weights and their derivatives


def make_scratch(window: Window) -> Scratch:
    dtype, lanes = window.coefficients.dtype, window.coefficients.shape[1]
    weights = Workspace().array("weights", dtype, BLOCK, 3, 2, lanes)
    return Scratch(np.empty(BLOCK, np.int64), np.empty((BLOCK, 4), dtype), weights)


@kernel
def spread(
    atoms: Array,
    fractional: Array,
    charges: Array,
    placement: Placement,
    window: Window,
    scratch: Scratch,
    touched: Array,
    grid: Array,
) -> None:
    """Spread these atoms. Only the planes of x that come out `touched` are cleared and written."""
    span, width, weights = window.span, len(window.span), scratch.weights
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(window.span)
    cleared = 0  # where a plane starts whose stencils are known to be cleared, if any is
    for x in range(len(touched)):
        touched[x] = False
    for start in range(0, len(atoms), BLOCK):
        block = atoms[start : start + BLOCK]
        _weigh(block, fractional, placement, window, grid, scratch, None)
        for n, atom in enumerate(block):
            corner, at = scratch.corners[n], 6 * size * n
            if start + n == 0 or not cleared <= corner < cleared + plane:
                cleared = corner // plane * plane
                _clear(grid, corner // plane, width, touched)
            along_z = load_row(weights, at + 4 * size, span) * charges[np.uint64(atom)]
            along_y = load_numbers(weights, at + 2 * size, span)
            for a, along_x in enumerate(load_numbers(weights, at, span)):
                row, first = along_z * along_x, corner + a * plane
                for b in range(width):
                    before = load_row(grid, first + b * line, span)
                    store(grid, first + b * line, before + row * along_y[b])


@kernel
def gather(
    atoms: Array,
    fractional: Array,
    charges: Array,
    placement: Placement,
    window: Window,
    scratch: Scratch,
    grid: Array,
    to_cartesian: Array,
    values: Array,
    forces: Array,
) -> None:
    """Write the field's `values` at these atoms or, if that array is empty, add its `forces`."""
    span, width, weights = window.span, len(window.span), scratch.weights
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(window.span)
    found = scratch.offsets
    for start in range(0, len(atoms), BLOCK):
        block = atoms[start : start + BLOCK]
        _weigh(block, fractional, placement, window, grid, scratch, True)
        for n in range(len(block)):
            corner, at = scratch.corners[n], 6 * size * n
            along_x, slope_x = (
                load_numbers(weights, at, span),
                load_numbers(weights, at + size, span),
            )
            along_y, slope_y = (
                load_numbers(weights, at + 2 * size, span),
                load_numbers(weights, at + 3 * size, span),
            )
            plain = by_x = by_y = load_row(weights, at, span) * 0
            for a in range(width):
                row = load_row(grid, corner + a * plane, span)
                sheet, tilted = row * along_y[0], row * slope_y[0]
                for b in range(1, width):
                    row = load_row(grid, corner + a * plane + b * line, span)
                    sheet, tilted = sheet + row * along_y[b], tilted + row * slope_y[b]
                plain, by_x = plain + sheet * along_x[a], by_x + sheet * slope_x[a]
                by_y += tilted * along_x[a]
            along_z, slope_z = (
                load_row(weights, at + 4 * size, span),
                load_row(weights, at + 5 * size, span),
            )
            store(
                found,
                4 * n,
                sum_each((by_x * along_z, by_y * along_z, plain * slope_z, plain * along_z)),
            )
        for n in range(len(block)):
            atom = np.uint64(block[n])
            if len(values):
                values[atom] = found[n, 3]
            else:
                gradient = times((found[n, 0], found[n, 1], found[n, 2]), to_cartesian)
                for d in range(3):
                    forces[atom, d] -= charges[atom] * gradient[d]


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
def _weigh(
    atoms: Array,
    fractional: Array,
    placement: Placement,
    window: Window,
    grid: Array,
    scratch: Scratch,
    with_slopes: bool | None,
) -> None:
    for n, atom in enumerate(atoms):
        (x, y, z), offsets = _locate(fractional, atom, placement)
        scratch.corners[n] = (x * grid.shape[1] + y) * grid.shape[2] + z
        scratch.offsets[n, 0], scratch.offsets[n, 1], scratch.offsets[n, 2] = offsets
    size = row_length(window.span)
    for n in range(len(atoms)):
        for axis in range(3):
            weights, slopes = _weights(window, scratch.offsets[n, axis])
            store(scratch.weights, 2 * size * (3 * n + axis), weights)
            if with_slopes is not None:
                store(scratch.weights, 2 * size * (3 * n + axis) + size, slopes)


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
