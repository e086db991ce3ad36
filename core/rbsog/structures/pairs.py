"""The near field: each atom against a vector of neighbours at a time.

The kernel of a pair is found once, and serves every channel. With d = x_i - x_j and the radial
functions B_n = (-1/r d/dr)^n N, a pair's energy is G0 B0 + G1 B1 + G2 B2, where

    G0 = q_i q_j,   G1 = q_i (mu_j . d) - q_j (mu_i . d) + mu_i . mu_j,   G2 = -(mu_i . d)(mu_j . d)

Two Gaussians interact as points do from a distance R on, which
follows from their widths, and within it as the split's polynomial, stretched to R.
"""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.crew import Share, task
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, norm2, plus, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    bits_of,
    inverses,
    lanes,
    load,
    store,
    sum_lanes,
    where,
    zeros,
)
from rbsog.structures.sorting import MOMENTS, VARIANCE, SortedAtoms, bin_shape, find_runs
from rbsog.structures.splits import Radial, UnitSplit, smooth_radial
from rbsog.structures.values import MATRIX, Lattices

Vectors = tuple[Vector, Vector, Vector]

_ONE_SITE = 1e-16  # square angstrom: points this close differ by the rounding of a lattice vector
_LANES = np.arange(16.0)


class PairWork(NamedTuple):
    """What the pair loop is to do, and its scratch."""

    pieces: Array  # (pieces, 3): a structure, and a start and a stop among its slots
    cutoffs: Array  # (structures,)
    reaches: Array  # (structures,): the cutoff, or the largest R if that is longer
    runs: Array  # (threads, most runs, 5), for `find_runs`
    own: Array  # (threads, 2, rows, lanes): an atom's values, weighted, and its sums
    overlaps: Array  # (structures, 2): the slots of two point sources on one site, or -1


@task
def sum_pairs(
    share: Share,
    work: PairWork,
    atoms: SortedAtoms,
    lattices: Lattices,
    split: UnitSplit,
    weights: Array,
    gaussian: bool | None,
    dipolar: bool | None,
    sums: Array,
    virials: Array,
) -> None:
    """Add the near field to the (copies, rows, slots) `sums` and (copies, structures, 3, 3) `virials`.

    Threads that share a structure need a copy each. `weights` are (structures, channels). `gaussian`
    and `dipolar` are True, or None to compile the feature away.
    """
    copy, values = share.number % len(sums), atoms.values
    runs, total = work.runs[share.number], sums[copy]
    weighted, own = work.own[share.number, 0], work.own[share.number, 1]
    nothing, lane = zeros(values), load(_LANES, 0)
    for piece in range(share.number, len(work.pieces), share.total):
        n, first, last = work.pieces[piece, 0], work.pieces[piece, 1], work.pieces[piece, 2]
        matrix, cutoff = lattices.matrices[n, MATRIX], work.cutoffs[n]
        shape = bin_shape(matrix, (atoms.bins[n, 0], atoms.bins[n, 1], atoms.bins[n, 2]))
        by_x = by_y = by_z = (nothing, nothing, nothing)
        for slot in range(first, last):
            i = np.uint64(slot)
            _start_atom(atoms, i, weights[n], weighted, own)
            force = nothing, nothing, nothing
            for run in range(np.uint64(find_runs(atoms, n, slot, shape, work.reaches[n], runs))):
                shift = times((runs[run, 2], runs[run, 3], runs[run, 4]), matrix)
                origin = minus((values[0, i], values[1, i], values[2, i]), shift)
                j, stop = runs[run, 0], runs[run, 1]
                while j < stop:
                    d = minus(origin, _read_triple(values, 0, j))
                    r2, listed = norm2(d), lane < stop - j
                    reach2 = _reach2(values, i, j, split.extent, gaussian)
                    on_site = bits_of((r2 + reach2 < _ONE_SITE) & listed)
                    if on_site:
                        _note_overlap(atoms, slot, j, on_site, work.overlaps[n])
                    near, cloud = _radial(split.polynomial, cutoff, r2, reach2, listed, gaussian)
                    f, factors = _add_channels(values, i, j, d, near, weighted, own, total, dipolar)
                    _add_widths(j, r2, reach2, split.extent, cloud, factors, own, total, gaussian)
                    _add_triple(total, 0, j, _scaled(-1, f))
                    force = plus(force, f)
                    by_x, by_y = plus(by_x, _scaled(d[0], f)), plus(by_y, _scaled(d[1], f))
                    by_z = plus(by_z, _scaled(d[2], f))
                    j += lanes(values)
            _add_triple(own, 0, 0, force)
            for line in range(np.uint64(len(total))):
                total[line, i] += sum_lanes(_read(own, line, 0))
        for a, moments in enumerate((by_x, by_y, by_z)):
            for b in range(3):
                virials[copy, n, a, b] += sum_lanes(moments[b])


@inline
def _start_atom(atoms: SortedAtoms, i: int, weights: Array, weighted: Array, own: Array) -> None:
    """Clear the `own` sums of slot i, and fill a vector with each of its moments times its weight."""
    for line in range(len(own)):
        store(own, line * lanes(own), zeros(own))
    for channel in range(len(weights)):
        for part in range(atoms.size):
            line = np.uint64(MOMENTS + channel * atoms.size + part)
            moment = weights[channel] * atoms.values[line, i]
            store(weighted, np.int64(line) * lanes(own), zeros(own) + moment)


@inline
def _reach2(values: Array, i: int, j: int, extent: float, gaussian: bool | None) -> Vector:
    """R^2 for each pair."""
    if gaussian is None:
        return zeros(values)
    return 2 * extent * extent * (_read(values, VARIANCE, j) + values[VARIANCE, i])


@inline
def _radial(
    polynomial: Array,
    cutoff: float,
    r2: Vector,
    reach2: Vector,
    listed: Vector,
    gaussian: bool | None,
) -> tuple[Radial, Radial]:
    """The near kernel's radial functions, and the pair's whole ones if it is within R, or zero.

    Points on one site leave out their 1/r, as an atom does with itself.
    """
    inverse, inverse2 = inverses(r2)
    apart = r2 * 0 + _ONE_SITE < r2
    inverse, inverse2 = where(apart, inverse, 0), where(apart, inverse2, 0)
    cube, nothing = inverse * inverse2, r2 * 0
    point = inverse, cube, 3 * cube * inverse2, 15 * cube * inverse2 * inverse2
    far = smooth_radial(polynomial, r2, nothing + 1 / cutoff, nothing + 1 / (cutoff * cutoff))
    none = nothing, nothing, nothing, nothing
    if gaussian is None:
        return _pick((r2 < cutoff * cutoff) & listed, _less(point, far), none), none
    cloud, whole, within = none, point, (r2 + _ONE_SITE < reach2) & listed
    if bits_of(within):
        cloud = _pick(within, smooth_radial(polynomial, r2, *inverses(reach2)), none)
        whole = _pick(within, cloud, point)
    return _pick(listed, _less(whole, _pick(r2 < cutoff * cutoff, far, point)), none), cloud


@inline
def _add_channels(
    values: Array,
    i: int,
    j: int,
    d: Vectors,
    radial: Radial,
    weighted: Array,
    own: Array,
    total: Array,
    dipolar: bool | None,
) -> tuple[Vectors, Vectors]:
    """Add to both atoms' potentials. Return the force on i, and G0 to G2, summed with the weights."""
    b0, b1, b2, b3 = radial
    g0 = g1 = g2 = zeros(values)
    if dipolar is None:
        for line in range(MOMENTS, len(values)):
            q = _read(values, line, j)
            _add(own, line, 0, q * b0)
            _add(total, line, j, values[np.uint64(line), i] * b0)
            g0 += _read(weighted, line, 0) * q
        return _scaled(g0 * b1, d), (g0, g1, g2)

    sideways = g0, g0, g0
    for line in range(MOMENTS, len(values), 4):
        at = np.uint64(line)
        qi, qj, mj = values[at, i], _read(values, line, j), _read_triple(values, line + 1, j)
        mi = values[line + 1, i], values[line + 2, i], values[line + 3, i]
        along_i, along_j = _dot(mi, d), _dot(mj, d)
        radial_i, radial_j = qi * b1 - along_i * b2, qj * b1 + along_j * b2
        _add(own, line, 0, qj * b0 + along_j * b1)
        _add(total, line, j, qi * b0 - along_i * b1)
        _add_triple(own, line + 1, 0, minus(_scaled(b1, mj), _scaled(radial_j, d)))
        _add_triple(total, line + 1, j, plus(_scaled(b1, mi), _scaled(radial_i, d)))

        wq, wm = _read(weighted, line, 0), _read_triple(weighted, line + 1, 0)
        along_w = _dot(wm, d)
        g0, g2 = g0 + wq * qj, g2 - along_w * along_j
        g1 += wq * along_j - qj * along_w + _dot(wm, mj)
        sideways = plus(sideways, _scaled(radial_j, wm))
        sideways = plus(sideways, _scaled(along_w * b2 - wq * b1, mj))
    return plus(sideways, _scaled(g0 * b1 + g1 * b2 + g2 * b3, d)), (g0, g1, g2)


@inline
def _add_widths(
    j: int,
    r2: Vector,
    reach2: Vector,
    extent: float,
    cloud: Radial,
    factors: Vectors,
    own: Array,
    total: Array,
    gaussian: bool | None,
) -> None:
    """Add the derivative by either squared width.

    B_n is homogeneous in r and R, so R^2 dB_n / dR^2 = r^2 B_(n+1) / 2 - (n + 1/2) B_n.
    """
    if gaussian is not None:
        b0, b1, b2, b3 = cloud
        twice = _dot(factors, (r2 * b1 - b0, r2 * b2 - 3 * b1, r2 * b3 - 5 * b2))
        slope = twice * (extent * extent) / (reach2 + 1e-300)
        _add(own, VARIANCE, 0, slope)
        _add(total, VARIANCE, j, slope)


@inline
def _note_overlap(atoms: SortedAtoms, i: int, j: int, bits: int, overlap: Array) -> None:
    """Write to `overlap` a pair of slot i and those `bits` from j on that has no finite energy."""
    for other in range(j, j + lanes(atoms.values)):
        for first in range(MOMENTS, len(atoms.values), atoms.size):
            a = b = False
            for line in range(first, first + atoms.size):
                a, b = a or atoms.values[line, i] != 0, b or atoms.values[line, other] != 0
            if a and b and bits >> (other - j) & 1:
                overlap[0], overlap[1] = i, other


@inline
def _pick(mask: Vector, a: Radial, b: Radial) -> Radial:
    return (
        where(mask, a[0], b[0]),
        where(mask, a[1], b[1]),
        where(mask, a[2], b[2]),
        where(mask, a[3], b[3]),
    )


@inline
def _less(a: Radial, b: Radial) -> Radial:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@inline
def _dot(a: Vectors, b: Vectors) -> Vector:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _scaled(factor: Vector, a: Vectors) -> Vectors:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def _read(rows: Array, line: int, j: int) -> Vector:
    return load(rows, np.int64(line) * rows.shape[1] + j)


@inline
def _read_triple(rows: Array, line: int, j: int) -> Vectors:
    return _read(rows, line, j), _read(rows, line + 1, j), _read(rows, line + 2, j)


@inline
def _add(rows: Array, line: int, j: int, values: Vector) -> None:
    add_to(rows, line * rows.shape[1] + j, values)


@inline
def _add_triple(rows: Array, line: int, j: int, values: Vectors) -> None:
    _add(rows, line, j, values[0])
    _add(rows, line + 1, j, values[1])
    _add(rows, line + 2, j, values[2])
