"""Excluded and special pairs, which the pair loop skips: a walk over a list of pairs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import aims_of, nearest_shift
from rbsog.near.copies import own_range
from rbsog.pairs import PairTable
from rbsog.runtime.compiler import inline
from rbsog.runtime.crew import Job, Kept, Share, task
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, minus, nearest_integers, norm2, plus, row, times
from rbsog.sums import TOTALS, Sums

_UNIT = np.eye(3)
_BLOCK = 64  # pairs


class SpecialSum:
    """Of the `terms` of `kernels.listed`, each over its own rows of a table."""

    def __init__(
        self,
        table: PairTable,
        terms: Iterable[tuple[Any, Array]],
        atoms: int,
        shares: int,
        dtype: DTypeLike,
    ) -> None:
        self._table = table
        self._walks = [
            _PairWalk(table, np.flatnonzero(rows), term, atoms, shares)
            for term, rows in terms
            if rows.any()
        ]
        atoms *= bool(self._walks)
        self._values, self._slots = np.empty((atoms, 4), dtype), np.arange(atoms, dtype=np.int32)
        self._clearing = _clear(self._values)

    def add_to(self, sums: Sums, frame: Frame) -> list[Job]:
        """Return the jobs that do it."""
        if not self._walks:
            return []
        table, cell, jobs = self._table, frame.cell, [self._clearing]
        space: tuple[Array, Array, float] = (
            (frame.fractional, cell.matrix, cell.safe)
            if table.periodic
            else (frame.positions, _UNIT, 0.0)
        )
        atoms = *space, frame.charges, table.pairs, aims_of(table.separations, cell)
        sums.add_rows(self._values, self._slots)
        for walk in self._walks:
            sums.add_totals(walk.totals)
            jobs.append(walk.bind(*atoms, *walk.own, self._values, sums.tallies, walk.totals))
        return jobs


class _PairWalk:
    """Each share has its range of the atoms, and takes the `chosen` pairs that touch it. So a pair
    across two ranges is computed twice, and no two threads write to one atom."""

    def __init__(self, table: PairTable, chosen: Array, term: Any, atoms: int, shares: int) -> None:
        listed, edges = chosen, np.array([0, len(chosen)])
        if shares > 1:
            first, second = ((table.pairs[chosen].T + 1) * shares - 1) // atoms
            owners = np.concatenate([first, second[first != second]]).astype(np.uint16)
            order = np.argsort(owners, kind="stable")
            listed = np.concatenate([chosen, chosen[first != second]])[order]
            edges = np.append(0, np.cumsum(np.bincount(owners, minlength=shares)))
        self.own = term, listed, edges, np.empty((shares, 7, _BLOCK))
        self.totals, self.bind = np.empty((shares, TOTALS)), Kept(_walk)


@task
def _clear(share: Share, values: Array) -> None:
    first, last = share.of(len(values))
    for n in range(np.uint64(4 * first), np.uint64(4 * last)):
        values[0, n] = 0


@task
def _walk(
    share: Share,
    points: Array,
    matrix: Array,
    safe: float,
    charges: Array,
    pairs: Array,
    aims: Array,
    term: Any,
    listed: Array,
    edges: Array,
    blocks: Array,
    values: Array,
    tallies: Array,
    totals: Array,
) -> None:
    """Add to the rows of `values` and any `tallies` of the share's atoms, and write its `totals`.

    ``points @ matrix`` are positions. With ``safe = 0`` they are taken as they are; otherwise
    `safe` is half the cell's least height, and the nearest image is taken.
    """
    (first, last), (begin, end) = share.of(len(values)), own_range(share, edges)
    rows, block = listed[begin:end], blocks[share.number]
    energy = short_range = xx = yy = zz = yz = xz = xy = 0.0
    for start in range(0, len(rows), _BLOCK):  # in three loops, so that the pairs overlap in time
        some = rows[start : start + _BLOCK]
        for k in range(len(some)):
            n = np.uint64(some[k])
            i, j = np.uint64(pairs[n, 0]), np.uint64(pairs[n, 1])
            d = _separation(minus(row(points, j), row(points, i)), matrix, safe, aims, n)
            block[0, k], block[1, k], block[2, k] = d
            block[3, k], block[4, k] = norm2(d), charges[i] * charges[j]
        for k in range(len(some)):
            found = term.of_pair(np.uint64(some[k]), block[3, k], block[4, k])
            block[3, k], block[4, k], block[5, k], block[6, k] = found
        for k in range(len(some)):
            i, j = pairs[np.uint64(some[k]), 0], pairs[np.uint64(some[k]), 1]
            x, y, z, f = block[0, k], block[1, k], block[2, k], block[5, k]
            u, push = block[3, k] + block[4, k], (f * x, f * y, f * z)
            parts = u, push[0] * x, push[1] * y, push[2] * z, push[1] * z, push[0] * z, push[0] * y
            if first <= i < last:
                _add(values, i, minus((0.0, 0.0, 0.0), push), charges[np.uint64(j)] * block[6, k])
                energy, short_range = energy + u, short_range + block[4, k]
                xx, yy, zz = xx + parts[1], yy + parts[2], zz + parts[3]
                yz, xz, xy = yz + parts[4], xz + parts[5], xy + parts[6]
            if first <= j < last:
                _add(values, j, push, charges[np.uint64(i)] * block[6, k])
            if len(tallies):
                for atom in (i, j):
                    if first <= atom < last:
                        for field, value in enumerate(parts):
                            tallies[atom, field] += value / 2
    for column, total in enumerate((xx, yy, zz, yz, xz, xy, energy, short_range)):
        totals[share.number, column] = total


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
def _add(values: Array, atom: int, force: Triple, potential: float) -> None:
    at = np.uint64(atom)
    values[at, 0], values[at, 1], values[at, 2] = plus(row(values, at), force)
    values[at, 3] += potential
