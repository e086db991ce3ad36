"""Excluded and special pairs, which the pair loop skips: a walk over a list of pairs."""

import functools
from typing import Any

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import aims_of, nearest_shift
from rbsog.pairs import PairTable
from rbsog.result import Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import minus, nearest_integers, norm2, plus, row, times

_UNIT = np.eye(3)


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
            totals, own = np.empty((4, 3)), (self._rows[thread], *self._ranges[thread])
            _walk(*inputs, *own, sums.forces, sums.tallies, totals)
            return totals

        totals = functools.reduce(np.add, in_parallel(task, len(self._rows)))
        sums.add(totals[3, 0], totals[:3])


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
    totals: Array,
) -> None:
    """Add to the `forces` and any `tallies` of the atoms first..last. Write the virial into the
    first rows of `totals`, and the energy into the last.

    ``points @ matrix`` are positions. With ``safe = 0`` they are taken as they are; otherwise
    `safe` is half the cell's least height, and the nearest image is taken.
    """
    energy = xx = yy = zz = yz = xz = xy = 0.0
    for index in rows:
        n = np.uint64(index)
        i, j = pairs[n, 0], pairs[n, 1]
        d = apart = minus(row(points, j), row(points, i))
        if safe:
            d = times(minus(apart, nearest_integers(apart)), matrix)
            if len(aims) or norm2(d) > 0.99 * safe * safe:
                aside = minus(apart, row(aims, n)) if len(aims) else apart
                d = times(plus(apart, nearest_shift(aside, matrix, safe)), matrix)
        # `shape` multiplies q_i q_j in the energy, and f is the force divided by r.
        u, f, shape = term.of_pair(n, norm2(d), charges[np.uint64(i)] * charges[np.uint64(j)])

        (x, y, z), push = d, (f * d[0], f * d[1], f * d[2])
        shares = (u, push[0] * x, push[1] * y, push[2] * z, push[1] * z, push[0] * z, push[0] * y)
        if first <= i < last:
            for axis in range(3):
                forces[np.uint64(i), axis] -= push[axis]
            energy, xx, yy, zz = energy + u, xx + shares[1], yy + shares[2], zz + shares[3]
            yz, xz, xy = yz + shares[4], xz + shares[5], xy + shares[6]
        if first <= j < last:
            for axis in range(3):
                forces[np.uint64(j), axis] += push[axis]
        if len(tallies):
            for atom, other in ((i, j), (j, i)):
                if first <= atom < last:
                    tallies[atom, 0] += charges[other] * shape
                    for field in range(7):
                        tallies[atom, 1 + field] += shares[field] / 2
    for line, values in enumerate(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz), (energy, 0.0, 0.0))):
        totals[line, 0], totals[line, 1], totals[line, 2] = values
