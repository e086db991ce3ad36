"""Excluded and special pairs, which the pair loop skips: a walk over a list of pairs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import TOTALS, Assembly
from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_shift
from rbsog.interactions.pairs import PairTable
from rbsog.near.copies import own_range
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.triples import minus, norm2, plus, row, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    interleave,
    lanes,
    load,
    load_row,
    max_lanes,
    rint,
    store,
    sum_each,
    where,
    zeros,
)
from rbsog.state import State

_NO_SEPARATIONS = np.empty((0, 3))
_BLOCK = 64  # pairs, which go through one short loop after another, mostly in vectors
# The fields of a block: the separation, its square, the two charges, 1 if the pair counts in this
# chunk's totals, and what `of_pair` returns.
_FIELDS = 11
_X, _Y, _Z, _R2, _FIRST, _SECOND, _COUNTED, _COULOMB, _OTHER, _FORCE, _SHAPE = range(_FIELDS)
_ROW = (0, 1, 2, 3)


class SpecialSum:
    """The `terms` of `kernels.listed`, each over its own rows of a table, among so many `atoms`."""

    def __init__(
        self,
        table: PairTable,
        terms: Iterable[tuple[Any, Array]],
        atoms: int,
        chunks: int,
        dtype: DTypeLike,
    ) -> None:
        self._table = table
        self._walks = [
            (term, *_divide(table.pairs, np.flatnonzero(rows), atoms, chunks))
            for term, rows in terms
            if rows.any()
        ]
        atoms *= bool(self._walks)
        self._values, self._slots = np.empty((atoms, 4), dtype), np.arange(atoms, dtype=np.int32)
        self._scratch = np.empty((chunks, _FIELDS, _BLOCK)), np.empty((chunks, 2, _BLOCK, 4), dtype)

    def record(self, assembly: Assembly, frame: Frame) -> list[Job]:
        """The jobs of one parallel stage. The frame holds the ghosts too."""
        if not self._walks:
            return []
        table, jobs = self._table, [_clear(self._values)]
        separations = _NO_SEPARATIONS if table.separations is None else table.separations
        points = frame.fractional if table.periodic else frame.positions
        pairs = frame.state, bool(table.periodic), points, frame.charges, table.pairs, separations
        assembly.add_rows(self._values, self._slots)
        for walk in self._walks:
            assembly.add_totals(totals := np.empty((frame.threads, TOTALS)))
            jobs.append(
                _walk(*pairs, *walk, *self._scratch, self._values, assembly.tallies, totals)
            )
        return jobs


def _divide(pairs: Array, chosen: Array, atoms: int, chunks: int) -> tuple[Array, Array]:
    """The `chosen` rows in order of chunk, and where each chunk's start.

    A chunk has its range of the atoms, and takes the pairs that touch it. So a pair across two
    ranges is computed twice, and no two threads write to one atom.
    """
    if chunks == 1:
        return chosen, np.array([0, len(chosen)])
    first, second = ((pairs[chosen].T + 1) * chunks - 1) // atoms
    owners = np.concatenate([first, second[first != second]]).astype(np.uint16)
    listed = np.concatenate([chosen, chosen[first != second]])[np.argsort(owners, kind="stable")]
    return listed, np.append(0, np.cumsum(np.bincount(owners, minlength=chunks)))


@task
def _clear(chunk: Chunk, values: Array) -> None:
    first, last = chunk.of(len(values))
    for n in range(np.uint64(4 * first), np.uint64(4 * last)):
        values[0, n] = 0


@task
def _walk(
    chunk: Chunk,
    state: State,
    periodic: bool,
    points: Array,
    charges: Array,
    pairs: Array,
    separations: Array,
    term: Any,
    listed: Array,
    edges: Array,
    blocks: Array,
    pushes: Array,
    values: Array,
    tallies: Array,
    totals: Array,
) -> None:
    """Add to the rows of `values` and any `tallies` of the chunk's atoms, and write its `totals`.

    If the pairs are `periodic`, the `points` are fractional and the nearest image is taken, or that
    nearest to any `separations`. Otherwise they are positions, and are taken as they are.
    """
    safe = periodic * min(state.sizes[1, 0], state.sizes[1, 1], state.sizes[1, 2]) / 2
    own, (begin, end) = chunk.of(len(values)), own_range(chunk, edges)
    block, pushed, total = blocks[chunk.number], pushes[chunk.number], totals[chunk.number]
    for n in range(TOTALS):
        total[n] = 0
    for start in range(begin, end, _BLOCK):
        some = listed[start : min(start + _BLOCK, end)]
        _read(some, pairs, points, charges, own, block)
        largest = _measure(len(some), state.matrix, safe, block)
        if safe and (len(separations) or largest > 0.99 * safe * safe):
            _measure_with_care(some, pairs, points, state, safe, separations, block)
        for k in range(len(some)):
            product = block[_FIRST, k] * block[_SECOND, k]
            found = term.of_pair(np.uint64(some[k]), block[_R2, k], product)
            block[_COULOMB, k], block[_OTHER, k], block[_FORCE, k], block[_SHAPE, k] = found
        add_to(total, 0, _push(len(some), block, pushed))
        for k in range(len(some)):
            for side in range(2):
                atom = pairs[np.uint64(some[k]), side]
                if own[0] <= atom < own[1]:
                    add_to(values, 4 * atom, load_row(pushed, 4 * (side * _BLOCK + k), _ROW))
        if len(tallies):
            _tally(some, pairs, own, block, tallies)


@inline
def _read(
    some: Array, pairs: Array, points: Array, charges: Array, own: tuple[int, int], block: Array
) -> None:
    for k in range(len(some)):
        i, j = pairs[np.uint64(some[k]), 0], pairs[np.uint64(some[k]), 1]
        block[_X, k], block[_Y, k], block[_Z, k] = minus(row(points, j), row(points, i))
        block[_FIRST, k], block[_SECOND, k] = charges[np.uint64(i)], charges[np.uint64(j)]
        block[_COUNTED, k] = own[0] <= i < own[1]
    for k in range(len(some), _BLOCK):
        for field in range(_FIELDS):
            block[field, k] = 0


@inline
def _measure(count: int, matrix: Array, safe: float, block: Array) -> float:
    """Find a block's separations, to the images that rounding gives. Return the largest r^2."""
    largest = zeros(block)
    for k in range(0, count, lanes(block)):
        d = _field(block, _X, k), _field(block, _Y, k), _field(block, _Z, k)
        if safe:
            d = times(minus(d, (rint(d[0]), rint(d[1]), rint(d[2]))), matrix)
        r2 = norm2(d)
        for field, value in enumerate((*d, r2)):
            store(block, field * _BLOCK + k, value)
        largest = where(largest < r2, r2, largest)
    return max_lanes(largest)


@inline
def _measure_with_care(
    some: Array,
    pairs: Array,
    points: Array,
    state: State,
    safe: float,
    separations: Array,
    block: Array,
) -> None:
    """Find a block's separations again, where rounding may miss the image that is meant."""
    for k, n in enumerate(some):
        apart = minus(row(points, pairs[n, 1]), row(points, pairs[n, 0]))
        aside = (
            minus(apart, times(row(separations, n), state.inverse)) if len(separations) else apart
        )
        d = times(plus(apart, nearest_shift(aside, state.matrix, safe)), state.matrix)
        block[_X, k], block[_Y, k], block[_Z, k], block[_R2, k] = (*d, norm2(d))


@inline
def _push(count: int, block: Array, pushed: Array) -> Vector:
    """Write the rows that the pairs add to their first atoms, and to their second. Return totals."""
    straight = crossed = zeros(block), zeros(block), zeros(block)
    coulomb = other = zeros(block)
    for k in range(0, count, lanes(block)):
        x, y, z = _field(block, _X, k), _field(block, _Y, k), _field(block, _Z, k)
        f, shape = _field(block, _FORCE, k), _field(block, _SHAPE, k)
        for side, (push, charge) in enumerate(((0 - f, _SECOND), (f, _FIRST))):
            odd = interleave(push * y, _field(block, charge, k) * shape)
            store(pushed, 4 * (side * _BLOCK + k), interleave(interleave(push * x, push * z), odd))
        counted = _field(block, _COUNTED, k)
        fx, fy, fz = counted * f * x, counted * f * y, counted * f * z
        straight = plus(straight, (fx * x, fy * y, fz * z))
        crossed = plus(crossed, (fy * z, fx * z, fx * y))
        coulomb += counted * _field(block, _COULOMB, k)
        other += counted * _field(block, _OTHER, k)
    return sum_each((*straight, *crossed, coulomb + other, other))


@inline
def _tally(some: Array, pairs: Array, own: tuple[int, int], block: Array, tallies: Array) -> None:
    for k, n in enumerate(some):
        x, y, z, f = block[_X, k], block[_Y, k], block[_Z, k], block[_FORCE, k]
        u = block[_COULOMB, k] + block[_OTHER, k]
        parts = u, f * x * x, f * y * y, f * z * z, f * y * z, f * x * z, f * x * y
        for atom in (pairs[n, 0], pairs[n, 1]):
            if own[0] <= atom < own[1]:
                for field, value in enumerate(parts):
                    tallies[atom, field] += value / 2


@inline
def _field(block: Array, field: int, k: int) -> Vector:
    return load(block, field * _BLOCK + k)
