"""The far field of a large structure with dipoles, widths or channels, on a mesh.

A dipole spreads with the window's slope, its force takes the window's curvature, and training on
forces differentiates that once more. So the window is a B-spline, which is smooth enough, where an
`Engine` has a more compact one that is not. The convolution is the engine's, and the forces are the
gradient of the mesh's energy.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from rbsog.far.mesh.blocks import erase
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.fourier import fast_length
from rbsog.far.strain import POTENTIAL
from rbsog.result import FROM_VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Chunk, Program, parallel, task
from rbsog.runtime.triples import times
from rbsog.runtime.vector import Vector, add_to, load_row, row_length, store, sum_lanes
from rbsog.state import new_state
from rbsog.structures.sorting import MOMENTS, SortedAtoms
from rbsog.structures.splits import FarKernel, UnitSplit
from rbsog.structures.values import INVERSE, LENGTHS, RECIPROCAL, Lattices


class Spline(NamedTuple):
    """The weights of the grid points near an atom, as polynomials in its place between two."""

    span: tuple[int, ...]  # an entry for each point, so that their number is a constant
    coefficients: Array  # (order, order): by power, the highest first, and by point


class SplineGrid(NamedTuple):
    """One channel's charges or potential. Each row goes on with a copy of its start."""

    points: Array  # (na, nb, nc + order or more)
    shape: tuple[int, ...]  # (na, nb, nc)
    to_grid: Array  # (3, 3): from a Cartesian vector to one in grid spacings
    weights: Array  # (threads, 3, 3, order): for each axis, an atom's weights and two derivatives


def spline_for(tolerance: float, dipoles: bool) -> tuple[int, float]:
    """The order, and the points per shortest half wave that keep its aliases within `tolerance`."""
    order = 8 if tolerance >= 1e-6 else 16
    base = 1.15 if dipoles else 1.0
    return order, max(1.0, base * ((1e-4 if order == 8 else 1e-9) / tolerance) ** (0.4 / order))


class SplineMesh:
    """The sum for one structure. Its grid stays, so that the energy is smooth in the cell."""

    def __init__(
        self,
        lattices: Lattices,
        cutoff: float,
        split: UnitSplit,
        order: int,
        fineness: float,
        threads: int,
        workspace: Workspace,
    ) -> None:
        """`order` and `fineness` are from `spline_for`."""
        half_waves = split.gaussians.reach / cutoff * lattices.sizes[0, LENGTHS] / math.pi
        least = np.maximum(order, np.ceil(fineness * half_waves)).astype(int).tolist()
        self._shape = shape = tuple(map(fast_length, least))
        self._spline, self._threads = _make_spline(order), threads
        self._weights = workspace.array("weights", float, threads, 3, 3, order)
        # The next structure often has the same grid, and even the same cell.
        wanted, kept = (split.extent, cutoff, shape, order, threads), workspace.contents
        if kept.get("mesh", [None])[0] != wanted:
            kept.pop("mesh", None)
            state, undo = new_state(), [_deconvolution(order, points) for points in shape]
            state["wants_totals"] = True
            kernel = FarKernel(split, float(cutoff))
            kept["mesh"] = wanted, state, Convolution(kernel, undo, float, threads, state, order)
        _, self._state, self._convolution = kept["mesh"]

    def add_to(
        self, atoms: SortedAtoms, lattices: Lattices, weights: Array, sums: Array, virial: Array
    ) -> None:
        """Add every mode but zero to the (rows, slots) `sums` and the (3, 3) `virial`.

        The channels have these `weights`.
        """
        spline, state, convolution = self._spline, self._state, self._convolution
        if (state["reciprocal"] != (reciprocal := lattices.matrices[0, RECIPROCAL])).any():
            state["version"] += 1
            state["reciprocal"], state["volume"] = reciprocal, lattices.volumes[0]
        to_grid = lattices.matrices[0, INVERSE] * self._shape
        grid = SplineGrid(convolution.box, self._shape, to_grid, self._weights)
        (columns, planes), dipolar = convolution.inverting(POTENTIAL), atoms.size > 1 or None
        for channel, weight in enumerate(weights):
            line = MOMENTS + channel * atoms.size
            stages = [
                parallel(_spread(atoms, line, spline, grid, dipolar), convolution.planes),
                parallel(*convolution.columns, *columns),
                parallel(planes, _repeat_starts(spline, grid)),
                parallel(_gather(atoms, line, weight, spline, grid, dipolar, sums)),
            ]
            Program(stages, self._threads).run()
            virial += weight * convolution.totals.sum(axis=0)[FROM_VOIGT]


def _deconvolution(order: int, points: int) -> Array:
    """1 / the spline's power for each mode of an axis, in FFT order, and zero at Nyquist's."""
    return np.sinc(np.fft.fftfreq(points)) ** (-2 * order) * (2 * np.arange(points) != points)


@functools.cache
def _make_spline(order: int) -> Spline:
    """By the recurrence of Cox and de Boor, in the offset from the middle between two points."""
    x, pieces = Polynomial([0.5, 1]), [Polynomial([1])]
    for n in range(2, order + 1):
        below, above = [0 * x, *pieces], [*pieces, 0 * x]
        pieces = [((x + n - 1 - p) * below[p] + (1 + p - x) * above[p]) / (n - 1) for p in range(n)]
    return Spline(tuple(range(order)), np.array([each.coef[::-1] for each in pieces]).T.copy())


@task
def _spread(
    chunk: Chunk,
    atoms: SortedAtoms,
    line: int,
    spline: Spline,
    grid: SplineGrid,
    dipolar: bool | None,
) -> None:
    """Put the moments that start at this `line` on the grid. A thread writes only its own planes."""
    points = grid.points
    w = grid.weights[chunk.number]
    values = atoms.values
    order = len(spline.span)
    (na, nb, length), (first, last) = points.shape, chunk.of(len(points))
    erase(points, first, last)
    for slot in range(np.uint64(atoms.starts[1])):
        ahead = _wrap(min(int(atoms.fractional[0, slot] * na), na - 1) - first + na, na)
        if last - first <= ahead <= na - order:
            continue
        a0, b0, c0 = _weigh(atoms.fractional, slot, spline, grid.shape, w)
        z, dz = _row(w, 2, 0, spline), _row(w, 2, 1, spline)
        mu = _grid_dipole(values, line, slot, grid.to_grid, dipolar)
        for i in range(order):
            a = _wrap(a0 + i, na)
            if not first <= a < last:
                continue
            plain = tilted = z * (values[line, slot] * w[0, 0, i])
            if dipolar is not None:
                plain += z * (mu[0] * w[0, 1, i]) + dz * (mu[2] * w[0, 0, i])
                tilted = z * (mu[1] * w[0, 0, i])
            for j in range(order):
                at = (a * nb + _wrap(b0 + j, nb)) * length + c0
                before = load_row(points, at, spline.span)
                if dipolar is not None:
                    before += tilted * w[1, 1, j]
                store(points, at, before + plain * w[1, 0, j])
    for at in range(first * nb * length, last * nb * length, length):
        add_to(points, at, load_row(points, at + grid.shape[2], spline.span))


@task
def _repeat_starts(chunk: Chunk, spline: Spline, grid: SplineGrid) -> None:
    """Copy the start of each row of the chunk's planes to beyond its end."""
    (na, nb, length), points = grid.points.shape, grid.points
    first, last = chunk.of(na)
    for at in range(first * nb * length, last * nb * length, length):
        store(points, at + grid.shape[2], load_row(points, at, spline.span))


@task
def _gather(
    chunk: Chunk,
    atoms: SortedAtoms,
    line: int,
    weight: float,
    spline: Spline,
    grid: SplineGrid,
    dipolar: bool | None,
    sums: Array,
) -> None:
    """Add the grid's potential at the atoms to the `sums` from this `line` on, and its forces."""
    points, w, values = grid.points, grid.weights[chunk.number], atoms.values
    (na, nb, length), (first, last) = points.shape, chunk.of(atoms.starts[1])
    for slot in range(np.uint64(first), np.uint64(last)):
        a0, b0, c0 = _weigh(atoms.fractional, slot, spline, grid.shape, w)
        z, dz, ddz = _row(w, 2, 0, spline), _row(w, 2, 1, spline), _row(w, 2, 2, spline)
        plain = x = y = xx = xy = yy = nothing = z * 0  # rows of the potential and its derivatives
        for i in range(len(spline.span)):
            plane, value, slope, curvature = _wrap(a0 + i, na) * nb, nothing, nothing, nothing
            for j in range(len(spline.span)):
                found = load_row(points, (plane + _wrap(b0 + j, nb)) * length + c0, spline.span)
                value, slope = value + found * w[1, 0, j], slope + found * w[1, 1, j]
                curvature += found * w[1, 2, j]
            plain, x, y = plain + value * w[0, 0, i], x + value * w[0, 1, i], y + slope * w[0, 0, i]
            xx, xy = xx + value * w[0, 2, i], xy + slope * w[0, 1, i]
            yy += curvature * w[0, 0, i]
        q, pull = values[line, slot], (x * z, y * z, plain * dz)
        sums[line, slot] += sum_lanes(plain * z)
        if dipolar is not None:
            slopes = _to_cartesian(pull, grid.to_grid)
            for d in range(3):
                sums[line + 1 + d, slot] += slopes[d]
        pull = q * pull[0], q * pull[1], q * pull[2]
        if dipolar is not None:
            a, b, c = _grid_dipole(values, line, slot, grid.to_grid, dipolar)
            pull = (
                pull[0] + (a * xx + b * xy) * z + c * x * dz,
                pull[1] + (a * xy + b * yy) * z + c * y * dz,
                pull[2] + (a * x + b * y) * dz + c * plain * ddz,
            )
        gradient = _to_cartesian(pull, grid.to_grid)
        for d in range(3):
            sums[d, slot] -= weight * gradient[d]


@inline
def _weigh(
    fractional: Array, slot: int, spline: Spline, shape: tuple[int, ...], weights: Array
) -> tuple[int, int, int]:
    """Fill an atom's `weights`, and return the first grid point that they belong to."""
    return (
        _weigh_axis(fractional, slot, spline, 0, shape[0], weights),
        _weigh_axis(fractional, slot, spline, 1, shape[1], weights),
        _weigh_axis(fractional, slot, spline, 2, shape[2], weights),
    )


@inline
def _weigh_axis(
    fractional: Array, slot: int, spline: Spline, axis: int, points: int, weights: Array
) -> int:
    order, place = row_length(spline.span), fractional[axis, slot] * points
    below = min(int(place), points - 1)
    t, value = place - below - 0.5, load_row(spline.coefficients, 0, spline.span)
    slope = half = value * 0
    for power in range(1, order):
        half, slope = half * t + slope, slope * t + value
        value = value * t + load_row(spline.coefficients, power * order, spline.span)
    store(weights, 3 * axis * order, value)
    store(weights, (3 * axis + 1) * order, slope)
    store(weights, (3 * axis + 2) * order, half + half)
    return below


@inline
def _row(weights: Array, axis: int, derivative: int, spline: Spline) -> Vector:
    return load_row(weights, (3 * axis + derivative) * len(spline.span), spline.span)


@inline
def _grid_dipole(
    values: Array, line: int, slot: int, to_grid: Array, dipolar: bool | None
) -> tuple[float, float, float]:
    if dipolar is None:
        return 0.0, 0.0, 0.0
    return times((values[line + 1, slot], values[line + 2, slot], values[line + 3, slot]), to_grid)


@inline
def _to_cartesian(rows: tuple[Vector, ...], to_grid: Array) -> tuple[float, float, float]:
    """A gradient, from the rows that add up to its components along the grid."""
    return times((sum_lanes(rows[0]), sum_lanes(rows[1]), sum_lanes(rows[2])), to_grid.T)


@inline
def _wrap(index: int, points: int) -> int:
    return index - points if index >= points else index
