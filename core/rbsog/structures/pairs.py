"""The near field: each atom against a vector of neighbours at a time.

An atom's neighbours go through three short loops, which the processor overlaps better than one long
one: separations, radial functions, and channels. So a pair's kernel is found once for all channels.

With d = x_i - x_j and the radial functions B_n = (-1/r d/dr)^n N, a pair's energy is
G0 B0 + G1 B1 + G2 B2, where

    G0 = q_i q_j,   G1 = q_i (mu_j . d) - q_j (mu_i . d) + mu_i . mu_j,   G2 = -(mu_i . d)(mu_j . d)

Two Gaussians interact as points do from a distance R on, which
follows from their widths, and within it as the split's polynomial, stretched to R.
"""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import minus, norm2, plus, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    bits_of,
    inverses,
    join,
    lanes,
    load,
    store,
    sum_lanes,
    where,
    zeros,
)
from rbsog.structures.sorting import (
    MOMENTS,
    VARIANCE,
    SortedAtoms,
    bin_shape,
    find_runs,
    integers,
    most_runs,
)
from rbsog.structures.splits import Radial, UnitSplit, smooth_radial
from rbsog.structures.values import MATRIX, Lattices

Vectors = tuple[Vector, Vector, Vector]
Slot = np.uint64  # an unsigned index skips the check for a negative one

_ONE_SITE = 1e-16  # square angstrom: points this close differ by the rounding of a lattice vector
_OUT_OF_REACH = 1e60  # the r^2 of a lane that holds no neighbour
_LANES = np.arange(16.0)
_STAGED = 48  # vectors of neighbours that go through the loops together
_PIECE = 64  # atoms of a lone structure that a thread takes at a time

# The rows of `PairWork.staged`: d, r^2, R^2, B_0 to B_3, and the derivatives of B_0 to B_2 by a
# squared width.
_R2, _REACH2, _RADIAL, _BY_VARIANCE, _ROWS = 3, 4, 5, 9, 12


class PairWork(NamedTuple):
    """What the pair loop is to do, and each thread's scratch."""

    pieces: Array  # (pieces, 3): a structure, and a start and a stop among its slots
    cutoffs: Array  # (structures,)
    reaches: Array  # (structures,): the cutoff, or the largest R if that is longer
    runs: Array  # (threads, most runs, 5), for `find_runs`
    staged: Array  # (threads, _ROWS, lanes of _STAGED vectors and a spare one)
    neighbours: Array  # (threads, _STAGED): the first slot of each staged vector
    own: Array  # (threads, 2, rows, lanes): an atom's values, weighted, and its sums
    overlaps: Array  # (structures, 2): the slots of two point sources on one site, or -1

    @classmethod
    def allocate(
        cls,
        atoms: SortedAtoms,
        lattices: Lattices,
        order: Array,
        cutoffs: Array,
        reaches: Array,
        threads: int,
        workspace: Workspace,
    ) -> "PairWork":
        """For the structures in this `order`, whole or, if there is only one, in pieces."""
        pieces, width = np.empty((len(order), 3), np.int64), lane_count(float)
        pieces[:, 0], pieces[:, 1] = order, atoms.firsts[order]
        pieces[:, 2] = pieces[:, 1] + atoms.starts[order + 1] - atoms.starts[order]
        if threads > len(cutoffs) == len(order):
            starts = np.arange(0, atoms.starts[1], _PIECE)
            pieces = np.stack([0 * starts, starts, np.minimum(starts + _PIECE, atoms.starts[1])], 1)
        runs = most_runs(order, atoms.bins, lattices.sizes, reaches)
        return cls(
            pieces,
            cutoffs,
            reaches,
            workspace.array("runs", np.int64, threads, runs, 5),
            workspace.array("staged", float, threads, _ROWS, (_STAGED + 1) * width),
            workspace.array("neighbours", np.int64, threads, _STAGED),
            workspace.array("own", float, threads, 2, len(atoms.values), width),
            np.full((len(cutoffs), 2), -1),
        )


@task
def sum_pairs(
    chunk: Chunk,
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
    thread, copy, values = chunk.number, chunk.number % len(sums), atoms.values
    runs, staged, neighbours = work.runs[thread], work.staged[thread], work.neighbours[thread]
    weighted, own, total = work.own[thread, 0], work.own[thread, 1], sums[copy]
    nothing = zeros(values), zeros(values), zeros(values)
    for piece in range(thread, len(work.pieces), chunk.total):
        n, first, last = integers(work.pieces, piece)
        matrix, reach = lattices.matrices[n, MATRIX], work.reaches[n]
        shape = bin_shape(matrix, integers(atoms.bins, n))
        by_x = by_y = by_z = nothing
        for slot in range(first, last):
            i, run, force = np.uint64(slot), 0, nothing
            _start_atom(atoms, i, weights[n], weighted, own)
            listed = runs[: find_runs(atoms, n, slot, shape, reach, runs)]
            while run < len(listed):
                run, count, closest = _stage(
                    values, i, matrix, reach, listed, run, staged, neighbours
                )
                _stage_reaches(values, i, split.extent, neighbours[:count], staged, gaussian)
                if bits_of(closest < _ONE_SITE):
                    _note_overlaps(atoms, slot, neighbours[:count], staged, work.overlaps[n])
                _stage_radial(split, work.cutoffs[n], count, staged, gaussian, dipolar)
                for vector in range(count):
                    j, at = neighbours[np.uint64(vector)], vector * lanes(values)
                    d = _read_triple(staged, 0, at)
                    near = _read_triple(staged, _RADIAL, at) + (_read(staged, _RADIAL + 3, at),)
                    f, factors = _add_channels(values, i, j, d, near, weighted, own, total, dipolar)
                    _add_widths(j, staged, at, factors, own, total, gaussian, dipolar)
                    _add_triple(total, 0, j, _scaled(-1, f))
                    force = plus(force, f)
                    by_x, by_y = plus(by_x, _scaled(d[0], f)), plus(by_y, _scaled(d[1], f))
                    by_z = plus(by_z, _scaled(d[2], f))
            _add_triple(own, 0, 0, force)
            for line in range(len(total)):
                total[line, i] += sum_lanes(_read(own, line, 0))
        for a, moments in enumerate((by_x, by_y, by_z)):
            for b in range(3):
                virials[copy, n, a, b] += sum_lanes(moments[b])


@inline
def _start_atom(atoms: SortedAtoms, i: Slot, weights: Array, weighted: Array, own: Array) -> None:
    """Clear the `own` sums of slot i, and fill a vector with each of its moments times its weight."""
    for line in range(len(own)):
        store(own, line * lanes(own), zeros(own))
    for channel in range(len(weights)):
        for part in range(atoms.size):
            line = MOMENTS + channel * atoms.size + part
            moment = weights[channel] * atoms.values[line, i]
            store(weighted, line * lanes(own), zeros(own) + moment)


@inline
def _stage(
    values: Array,
    i: Slot,
    matrix: Array,
    reach: float,
    runs: Array,
    run: int,
    staged: Array,
    neighbours: Array,
) -> tuple[int, int, Vector]:
    """Stage d and r^2 of the vectors that have a lane within `reach` of slot i, from this `run` on.

    Return the first run that is not finished, the count of vectors, and each lane's least r^2.
    """
    count, lane, closest = 0, load(_LANES, 0), zeros(values) + 1
    position = values[0, i], values[1, i], values[2, i]
    while run < len(runs) and count < _STAGED:
        entry = runs[np.uint64(run)]
        origin = minus(position, times((entry[2], entry[3], entry[4]), matrix))
        j, stop = entry[0], entry[1]
        while j < stop and count < _STAGED:
            d = minus(origin, _read_triple(values, 0, j))
            r2 = where(lane < stop - j, norm2(d), _OUT_OF_REACH)
            _write(staged, 0, count * lanes(values), d + (r2,))
            neighbours[np.uint64(count)], closest = j, where(r2 < closest, r2, closest)
            count, j = count + (bits_of(r2 < reach * reach) != 0), j + lanes(values)
        entry[0], run = j, run + (j >= stop)
    return run, count, closest


@inline
def _stage_reaches(
    values: Array, i: Slot, extent: float, neighbours: Array, staged: Array, gaussian: bool | None
) -> None:
    """Stage R^2, which is zero for two points."""
    if gaussian is not None:
        for vector in range(len(neighbours)):
            variances = _read(values, VARIANCE, neighbours[vector]) + values[VARIANCE, i]
            _write(staged, _REACH2, vector * lanes(values), (2 * extent * extent * variances,))


@inline
def _stage_radial(
    split: UnitSplit,
    cutoff: float,
    count: int,
    staged: Array,
    gaussian: bool | None,
    dipolar: bool | None,
) -> None:
    """Stage the radial functions of `count` vectors, two abreast.

    Points on one site leave out their 1/r, as an atom does with itself. B_n is homogeneous in r and
    R, so R^2 dB_n / dR^2 = r^2 B_(n+1) / 2 - (n + 1/2) B_n.
    """
    width, nothing = lanes(staged), join(zeros(staged), zeros(staged))
    none = nothing, nothing, nothing, nothing
    _write(staged, _R2, count * width, (zeros(staged) + _OUT_OF_REACH, zeros(staged)))
    for at in range(0, count * width, 2 * width):
        r2 = join(_read(staged, _R2, at), _read(staged, _R2, at + width))
        inverse, inverse2 = inverses(where(r2 < _ONE_SITE, nothing + _OUT_OF_REACH, r2))
        cube = inverse * inverse2
        whole = point = inverse, cube, 3 * cube * inverse2, 15 * cube * inverse2 * inverse2
        far = smooth_radial(split.polynomial, r2, 1 / cutoff, 1 / (cutoff * cutoff))
        if gaussian is not None:
            reach2 = join(_read(staged, _REACH2, at), _read(staged, _REACH2, at + width))
            within, slopes = r2 + _ONE_SITE < reach2, none
            if bits_of(within):
                inverse, inverse2 = inverses(reach2)
                b = smooth_radial(split.polynomial, r2, inverse, inverse2)
                rates = r2 * b[1] - b[0], r2 * b[2] - 3 * b[1], r2 * b[3] - 5 * b[2]
                slopes = _pick(
                    within, _scaled(split.extent**2 * inverse2, rates) + (nothing,), none
                )
                whole = _pick(within, b, point)
            _write(staged, _BY_VARIANCE, at, slopes[:1])
            if dipolar is not None:
                _write(staged, _BY_VARIANCE + 1, at, slopes[1:3])
        near = _less(whole, _pick(r2 < cutoff * cutoff, far, point))
        _write(staged, _RADIAL, at, near[:2])
        if dipolar is not None:
            _write(staged, _RADIAL + 2, at, near[2:])


@inline
def _add_channels(
    values: Array,
    i: Slot,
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
    staged: Array,
    at: int,
    factors: Vectors,
    own: Array,
    total: Array,
    gaussian: bool | None,
    dipolar: bool | None,
) -> None:
    """Add the derivative by either atom's squared width, given G0 to G2."""
    if gaussian is not None:
        rates = _read_triple(staged, _BY_VARIANCE, at)
        slope = factors[0] * rates[0] if dipolar is None else _dot(factors, rates)
        _add(own, VARIANCE, 0, slope)
        _add(total, VARIANCE, j, slope)


@inline
def _note_overlaps(
    atoms: SortedAtoms, i: int, neighbours: Array, staged: Array, overlap: Array
) -> None:
    """Write to `overlap` slot i and a staged neighbour, if they are point sources on one site."""
    values, width = atoms.values, lanes(staged)
    for at in range(len(neighbours) * width):
        j = neighbours[at // width] + at % width
        if staged[_R2, at] + values[VARIANCE, i] + values[VARIANCE, j] < _ONE_SITE:
            for first in range(MOMENTS, len(values), atoms.size):
                a = b = False
                for line in range(first, first + atoms.size):
                    a, b = a or values[line, i] != 0, b or values[line, j] != 0
                if a and b:
                    overlap[0], overlap[1] = i, j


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
    return load(rows, line * rows.shape[1] + j)


@inline
def _read_triple(rows: Array, line: int, j: int) -> Vectors:
    return _read(rows, line, j), _read(rows, line + 1, j), _read(rows, line + 2, j)


@inline
def _write(rows: Array, line: int, j: int, vectors: tuple[Vector, ...]) -> None:
    for n in range(len(vectors)):
        store(rows, (line + n) * rows.shape[1] + j, vectors[n])


@inline
def _add(rows: Array, line: int, j: int, values: Vector) -> None:
    add_to(rows, line * rows.shape[1] + j, values)


@inline
def _add_triple(rows: Array, line: int, j: int, values: Vectors) -> None:
    _add(rows, line, j, values[0])
    _add(rows, line + 1, j, values[1])
    _add(rows, line + 2, j, values[2])
