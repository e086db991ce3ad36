"""Excluded and special pairs, which the pair loop skips: a walk over a list of pairs."""

import functools
from typing import Any

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import aims_of, nearest_shift
from rbsog.pairs import PairTable
from rbsog.result import FROM_VOIGT, Sums
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import Triple, minus, nearest_integers, norm2, plus, row, times

_UNIT = np.eye(3)
_BLOCK = 64  # pairs


class PairWalk:
    """Sums a `term` of `kernels.listed` over the `chosen` rows of a table.

    Each thread has a range of the atoms, and takes the pairs that touch it. So a pair across two
    ranges is computed twice, and no two threads write to one atom.
    """

    def __init__(
        self, table: PairTable, chosen: Array, term: Any, atoms: int, threads: int
    ) -> None:
        self._table, self._term = table, term
        self._ranges = [share(atoms, thread, threads) for thread in range(threads)]
        self._rows = [chosen]
        if threads > 1:
            first, second = ((table.pairs[chosen].T + 1) * threads - 1) // atoms
            owners = np.concatenate([first, second[first != second]]).astype(np.uint16)
            rows = np.concatenate([chosen, chosen[first != second]])[
                np.argsort(owners, kind="stable")
            ]
            self._rows = np.split(rows, np.cumsum(np.bincount(owners, minlength=threads))[:-1])

    def add_to(self, sums: Sums, frame: Frame) -> None:
        table, cell = self._table, frame.cell
        space: tuple[Array, Array, float] = (
            (frame.fractional, cell.matrix, cell.safe)
            if table.periodic
            else (frame.positions, _UNIT, 0.0)
        )
        inputs = *space, frame.charges, table.pairs, aims_of(table.separations, cell), self._term

        def task(thread: int) -> Array:
            own = self._rows[thread], *self._ranges[thread]
            return np.array(_walk(*inputs, *own, sums.forces, sums.tallies, np.empty((6, _BLOCK))))

        totals = functools.reduce(np.add, in_parallel(task, len(self._rows)))
        sums.add(totals[0], totals[1 + FROM_VOIGT])


@kernel
def _walk(
    points: Array,
    matrix: Array,
    safe: float,
    charges: Array,
    pairs: Array,
    aims: Array,
    term: Any,
    rows: Array,
    first: int,
    last: int,
    forces: Array,
    tallies: Array,
    block: Array,
) -> tuple[float, ...]:
    """Add to the `forces` and any `tallies` of the atoms first..last. Return the energy, and
    the virial in Voigt order. `block` (6, _BLOCK) is scratch.

    ``points @ matrix`` are positions. With ``safe = 0`` they are taken as they are; otherwise
    `safe` is half the cell's least height, and the nearest image is taken.
    """
    energy = xx = yy = zz = yz = xz = xy = 0.0
    for start in range(0, len(rows), _BLOCK):  # in three loops, so that the pairs overlap in time
        some = rows[start : start + _BLOCK]
        for k in range(len(some)):
            n = np.uint64(some[k])
            i, j = np.uint64(pairs[n, 0]), np.uint64(pairs[n, 1])
            d = _separation(minus(row(points, j), row(points, i)), matrix, safe, aims, n)
            block[0, k], block[1, k], block[2, k] = d
            block[3, k], block[4, k] = norm2(d), charges[i] * charges[j]
        for k in range(len(some)):
            block[3, k], block[4, k], block[5, k] = term.of_pair(
                np.uint64(some[k]), block[3, k], block[4, k]
            )
        for k in range(len(some)):
            i, j = pairs[np.uint64(some[k]), 0], pairs[np.uint64(some[k]), 1]
            (x, y, z), (u, f, shape) = (
                (block[0, k], block[1, k], block[2, k]),
                (block[3, k], block[4, k], block[5, k]),
            )
            push = f * x, f * y, f * z
            shares = u, push[0] * x, push[1] * y, push[2] * z, push[1] * z, push[0] * z, push[0] * y
            if first <= i < last:
                _add(forces, i, minus((0.0, 0.0, 0.0), push))
                energy, xx, yy, zz = energy + u, xx + shares[1], yy + shares[2], zz + shares[3]
                yz, xz, xy = yz + shares[4], xz + shares[5], xy + shares[6]
            if first <= j < last:
                _add(forces, j, push)
            if len(tallies):
                for atom, other in ((i, j), (j, i)):
                    if first <= atom < last:
                        tallies[atom, 0] += charges[other] * shape
                        for field, value in enumerate(shares):
                            tallies[atom, 1 + field] += value / 2
    return energy, xx, yy, zz, yz, xz, xy


@inline
def _separation(apart: Triple, matrix: Array, safe: float, aims: Array, n: np.uint64) -> Triple:
    if not safe:
        return apart
    d = times(minus(apart, nearest_integers(apart)), matrix)
    if len(aims) or norm2(d) > 0.99 * safe * safe:
        aside = minus(apart, row(aims, n)) if len(aims) else apart
        d = times(plus(apart, nearest_shift(aside, matrix, safe)), matrix)
    return d


@inline
def _add(forces: Array, atom: int, force: Triple) -> None:
    at = np.uint64(atom)
    forces[at, 0], forces[at, 1], forces[at, 2] = plus(row(forces, at), force)
