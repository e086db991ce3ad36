"""Excluded and special pairs, which the pair loop skips: a walk over a list of pairs."""

from typing import Any

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import aims_of, nearest_shift
from rbsog.near.copies import own_range
from rbsog.pairs import PairTable
from rbsog.result import FROM_VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.crew import Job, Share, task
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, minus, nearest_integers, norm2, plus, row, times
from rbsog.sums import Sums

_UNIT = np.eye(3)
_BLOCK = 64  # pairs


class PairWalk:
    """Sums a `term` of `kernels.listed` over the `chosen` rows of a table.

    Each share has its range of the atoms, and takes the pairs that touch it. So a pair across two
    ranges is computed twice, and no two threads write to one atom.
    """

    def __init__(self, table: PairTable, chosen: Array, term: Any, atoms: int, shares: int) -> None:
        self._table, self._term = table, term
        self._rows, self._edges = chosen, np.array([0, len(chosen)])
        if shares > 1:
            first, second = ((table.pairs[chosen].T + 1) * shares - 1) // atoms
            owners = np.concatenate([first, second[first != second]]).astype(np.uint16)
            order = np.argsort(owners, kind="stable")
            self._rows = np.concatenate([chosen, chosen[first != second]])[order]
            self._edges = np.append(0, np.cumsum(np.bincount(owners, minlength=shares)))
        self._blocks, self._totals = np.empty((shares, 7, _BLOCK)), np.empty((shares, 8))

    def job(self, sums: Sums, frame: Frame) -> Job:
        """It adds to the atoms' sums. `add_totals` follows it."""
        table, cell = self._table, frame.cell
        space: tuple[Array, Array, float] = (
            (frame.fractional, cell.matrix, cell.safe)
            if table.periodic
            else (frame.positions, _UNIT, 0.0)
        )
        pairs = table.pairs, aims_of(table.separations, cell), self._term, self._rows, self._edges
        outputs = sums.forces, sums.potentials, sums.tallies, self._totals
        return _walk(*space, frame.charges, *pairs, self._blocks, *outputs)

    def add_totals(self, sums: Sums) -> None:
        totals = self._totals.sum(axis=0)
        sums.add(totals.item(6), totals[FROM_VOIGT], totals.item(7))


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
    forces: Array,
    potentials: Array,
    tallies: Array,
    totals: Array,
) -> None:
    """Add to the share's `forces`, and any `potentials` and `tallies`. Its `totals` are the virial
    in Voigt order, the energy, and the part of that which is not Coulomb's.

    ``points @ matrix`` are positions. With ``safe = 0`` they are taken as they are; otherwise
    `safe` is half the cell's least height, and the nearest image is taken.
    """
    (first, last), (begin, end) = share.of(len(forces)), own_range(share, edges)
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
                _add(forces, i, minus((0.0, 0.0, 0.0), push))
                energy, short_range = energy + u, short_range + block[4, k]
                xx, yy, zz = xx + parts[1], yy + parts[2], zz + parts[3]
                yz, xz, xy = yz + parts[4], xz + parts[5], xy + parts[6]
            if first <= j < last:
                _add(forces, j, push)
            if len(potentials) and first <= i < last:
                potentials[i] += charges[j] * block[6, k]
            if len(potentials) and first <= j < last:
                potentials[j] += charges[i] * block[6, k]
            if len(tallies):
                for atom in (i, j):
                    if first <= atom < last:
                        for field, value in enumerate(parts):
                            tallies[atom, field] += value / 2
    for n, total in enumerate((xx, yy, zz, yz, xz, xy, energy, short_range)):
        totals[share.number, n] = total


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
