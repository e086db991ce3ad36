"""The kernels that spread charges on a patch and gather forces. A row along z is one vector."""

from typing import NamedTuple

import numpy as np

from rbsog.far.mesh.blocks import Slabs, erase
from rbsog.far.mesh.window import Window
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import scaled, times
from rbsog.runtime.vector import (
    Vector,
    load_numbers,
    load_row,
    prefetch,
    row_length,
    store,
    sum_each,
)
from rbsog.state import State

BLOCK = 16  # atoms whose weights are found together, so that their chains of arithmetic overlap
_AHEAD = 24  # atoms whose coordinates are on their way from memory
STRIP = 16  # grid lines whose atoms are spread together


class Placement(NamedTuple):
    """Where a patch lies on the grid. An atom's stencil starts at the point below it."""

    points: tuple[float, ...]  # of the whole grid
    origin: tuple[float, ...]
    wraps: tuple[float, ...]  # 1 on an axis that the patch spans, and otherwise 0


class Stencils(NamedTuple):
    """Where each atom's window lies on the patch, for the `atoms` in the order of the grid.

    `locate` fills `corners` and `offsets`, and `weights` is scratch.
    """

    corners: Array  # (atoms,): where each starts in the sheets
    offsets: Array  # (atoms, 4): from the middle of the grid cell, and then the charge
    atoms: Array
    weights: Array  # (chunks, BLOCK, 3, 2, lanes): along each axis, weights and their derivatives


@task
def locate(
    chunk: Chunk,
    fractional: Array,
    charges: Array,
    placement: Placement,
    window: Window,
    slabs: Slabs,
    stencils: Stencils,
    state: State,
) -> None:
    """Find the corner and the offsets of each atom's stencil.

    An atom that has left the chunk's sheets is put in their corner, and sets `state.strayed`.
    """
    (first, last), (_, lines, points) = chunk.of(len(charges)), slabs.sheets.shape
    sheet, corners, offsets = slabs.edges[chunk.number], stencils.corners, stencils.offsets
    room = slabs.edges[chunk.number + 1] - sheet - (len(window.span) - 1)
    base, period = slabs.planes[sheet], int(placement.wraps[0] * placement.points[0])
    lost, ny, nz = False, lines - len(window.span), points - row_length(window.span)
    for n in range(np.uint64(first), np.uint64(last)):
        atom, ahead = stencils.atoms[n], stencils.atoms[min(int(np.int64(n)) + _AHEAD, last - 1)]
        prefetch(fractional, 3 * ahead)
        prefetch(charges, ahead)
        (x, y, z), offset = _locate(fractional, atom, placement)
        x -= base
        x += period * ((x < 0) - (x >= period))
        if not ((0 <= x < room) & (0 <= y <= ny) & (0 <= z <= nz)):
            x, y, z, lost = 0, 0, 0, True
        corners[n] = ((sheet + x) * lines + y) * points + z
        offsets[n, 0], offsets[n, 1], offsets[n, 2] = offset
        offsets[n, 3] = charges[np.uint64(atom)]
    if lost:
        state.strayed = 1


@task
def spread(chunk: Chunk, stencils: Stencils, window: Window, slabs: Slabs) -> None:
    """Spread the chunk's charges on its sheets. Only those that they touch are cleared."""
    (first, last), grid = chunk.of(len(stencils.atoms)), slabs.sheets
    span, width, weights = window.span, len(window.span), stencils.weights[chunk.number]
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(span)
    cleared = -plane  # the start of a sheet whose atoms' stencils are known to be cleared
    for n in range(slabs.edges[chunk.number], slabs.edges[chunk.number + 1]):
        slabs.touched[n] = False
    for start in range(first, last, BLOCK):
        for n in range(_weigh(stencils.offsets[start:last], window, weights, None)):
            corner, at = stencils.corners[np.uint64(start + n)], 6 * size * n
            if not cleared <= corner < cleared + plane:
                cleared = corner // plane * plane
                _clear(slabs, corner // plane, width)
            charge = stencils.offsets[np.uint64(start + n), 3]
            along_z = load_row(weights, at + 4 * size, span) * charge
            along_y = load_numbers(weights, at + 2 * size, span)
            for a in range(width):
                sheet, place = along_z * weights[n, 0, 0, a], corner + a * plane
                for b in range(width):
                    before = load_row(grid, place + b * line, span)
                    store(grid, place + b * line, before + sheet * along_y[b])


@task
def gather(
    chunk: Chunk,
    stencils: Stencils,
    window: Window,
    grid: Array,
    placement: Placement,
    state: State,
    rows: Array,
) -> None:
    """Interpolate the field on the sheets `grid` to `rows` (atoms, 4): force, then potential."""
    (first, last), weights = chunk.of(len(stencils.atoms)), stencils.weights[chunk.number]
    a, b, c = scaled(0.5 / np.pi, (placement.points[0], placement.points[1], placement.points[2]))
    for start in range(first, last, BLOCK):
        count = _weigh(stencils.offsets[start:last], window, weights, True)
        for n in range(count):
            corner = stencils.corners[np.uint64(start + n)]
            store(rows, 4 * (start + n), _contract(grid, corner, weights, n, window.span))
        for n in range(np.uint64(start), np.uint64(start + count)):
            by_grid = (a * rows[n, 0], b * rows[n, 1], c * rows[n, 2])
            charge = stencils.offsets[n, 3]
            gradient = times(by_grid, state.reciprocal)
            for d in range(3):
                rows[n, d] = -charge * gradient[d]


@task
def find_strips(
    chunk: Chunk, fractional: Array, placement: Placement, strips: int, keys: Array
) -> None:
    """Write each atom's sort key: its x plane, then its strip of y, to keep the grid in cache."""
    first, last = chunk.of(len(keys))
    for atom in range(np.uint64(first), np.uint64(last)):
        (x, y, _), _ = _locate(fractional, atom, placement)
        keys[atom] = x * strips + y // STRIP


@kernel
def sort_atoms(keys: Array, counts: Array, order: Array, slots: Array) -> None:
    """Sort the atoms by `keys` into `order`, and write its inverse to `slots`.

    `counts` has an entry for each key and one more, and must be zero.
    """
    for key in keys:
        counts[np.uint64(key + 1)] += 1
    for n in range(1, len(counts)):
        counts[n] += counts[n - 1]
    for atom in range(len(keys)):
        slots[atom] = slot = counts[np.uint64(keys[atom])]
        order[np.uint64(slot)], counts[np.uint64(keys[atom])] = atom, slot + 1


@inline
def _weigh(offsets: Array, window: Window, weights: Array, with_slopes: bool | None) -> int:
    """Fill the `weights` of the first block of these atoms, and return its length."""
    count, size = min(BLOCK, len(offsets)), row_length(window.span)
    for n in range(count):
        for axis in range(3):
            values, slopes = _weights(window, offsets[np.uint64(n), axis])
            store(weights, 2 * size * (3 * n + axis), values)
            if with_slopes is not None:
                store(weights, 2 * size * (3 * n + axis) + size, slopes)
    return count


@inline
def _contract(grid: Array, corner: int, weights: Array, n: int, span: tuple[int, ...]) -> Vector:
    """The field's three derivatives along the grid, and its value."""
    plane, line, size = grid.shape[1] * grid.shape[2], grid.shape[2], row_length(span)
    at = 6 * size * n
    along_y = load_numbers(weights, at + 2 * size, span)
    slope_y = load_numbers(weights, at + 3 * size, span)
    along_z = load_row(weights, at + 4 * size, span)
    slope_z = load_row(weights, at + 5 * size, span)
    plain = by_x = by_y = along_z * 0
    for a in range(len(span)):
        points = load_row(grid, corner + a * plane, span)
        sheet, tilted = points * along_y[0], points * slope_y[0]
        for b in range(1, len(span)):
            points = load_row(grid, corner + a * plane + b * line, span)
            sheet, tilted = sheet + points * along_y[b], tilted + points * slope_y[b]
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
def _clear(slabs: Slabs, first: int, count: int) -> None:
    for n in range(first, first + count):
        if not slabs.touched[n]:
            slabs.touched[n] = True
            erase(slabs.sheets, n, n + 1)
