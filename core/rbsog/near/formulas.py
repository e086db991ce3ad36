"""Summing a few pairs one by one: those of a solute, from a list of their own, and listed ones."""

import itertools
import math

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.interactions.formulas.interpreter import of_pairs
from rbsog.interactions.formulas.term import PairTerm, Values
from rbsog.interactions.pairs import listed_pair, pair_keys
from rbsog.result import FROM_VOIGT
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import larger, minus, norm2, plus, row, times
from rbsog.sums import Sums

_SKIN = 0.25  # of the cutoff
_BLOCK = 8192  # pairs, whose intermediate values stay in the cache


class GroupPairs:
    """The pairs of a term's marked `kinds`, or of all. No change of a parameter renews their list."""

    def __init__(self, term: PairTerm, kinds: Array | None = None) -> None:
        kinds = np.ones(term.kinds.shape[1], bool) if kinds is None else kinds
        self._term, self._reach = term, (1 + _SKIN) * term.cutoff
        self._kind_of = term.among(kinds)
        covering = term.cover(kinds)
        self._central = covering[term.types]
        self._around = np.flatnonzero(
            self._kind_of[covering].max(axis=0, initial=-1)[term.types] >= 0
        )
        self._members = np.union1d(np.flatnonzero(self._central), self._around)
        self._listed_at: tuple[Array, Cell] | None = None
        self._key: tuple[float, ...] | None = None

    def add_to(self, sums: Sums, positions: Array, cell: Cell, values: Values) -> None:
        term = self._term
        if self._expired(positions, cell):
            self._search(positions, cell)
        if (key := term.key(values)) != self._key:
            self._constants, self._key = term.constants(values), key
        for start in range(0, len(self._pairs), _BLOCK):
            block = slice(start, start + _BLOCK)
            pairs, shifts = self._pairs[block], self._shifts[block]
            rows, apart, r = _within(positions, pairs, shifts, cell.matrix, term.cutoff)
            constants = of_pairs(self._constants, self._kinds[block].take(rows))
            energies, slopes = term.program.energy_and_slope(constants, r)
            modifier = term.switch or term.cutoff, term.cutoff
            _add(sums, pairs, rows, apart, r, energies, slopes, *modifier)

    def _expired(self, positions: Array, cell: Cell) -> bool:
        if self._listed_at is None:
            return True
        then, earlier = self._listed_at
        moved = _farthest(positions, self._members, cell.inverse @ earlier.matrix, then)
        return not cell.stretch_since(earlier)[0] * (self._reach - 2 * moved) >= self._term.cutoff

    def _search(self, positions: Array, cell: Cell) -> None:
        """Each central atom, and each of its images near the cell, against the atoms around."""
        from scipy.spatial import KDTree  # slow to import

        term, central, margins = (
            self._term,
            np.flatnonzero(self._central),
            self._reach / cell.heights,
        )
        own, others = (transform(positions[each], cell.inverse) for each in (central, self._around))
        spans = (range(-n, n + 1) for n in np.ceil(margins).astype(int))
        moves = np.array(list(itertools.product(*spans))) - np.floor(own)[:, None]
        sources, images = np.nonzero((abs(own[:, None] + moves - 0.5) <= 0.5 + margins).all(axis=2))
        moves, wraps = moves[sources, images], -np.floor(others)
        first, second = (
            KDTree(transform(points, cell.matrix), balanced_tree=False)
            for points in (own[sources] + moves, others + wraps)
        )
        found = first.sparse_distance_matrix(second, self._reach, output_type="ndarray")
        i, j = central[sources[found["i"]]], self._around[found["j"]]
        kinds = self._kind_of[term.types[i], term.types[j]]
        keys = pair_keys(np.column_stack([np.minimum(i, j), np.maximum(i, j)]))
        excluded = np.append(term.excluded, -1)[np.searchsorted(term.excluded, keys)] == keys
        kept = np.flatnonzero((kinds >= 0) & ((i < j) | ~self._central[j]) & ~excluded)
        self._pairs, self._kinds = np.column_stack([i[kept], j[kept]]), kinds[kept]
        self._shifts = wraps[found["j"][kept]] - moves[found["i"][kept]]
        self._listed_at = positions[self._members], cell


def add_listed_pairs(
    sums: Sums, positions: Array, cell: Cell, pairs: Array, terms: Array, periodic: bool
) -> None:
    """Coulomb and Lennard-Jones with no cutoff, from rows of (charge product, sigma, epsilon)."""
    shifts = np.zeros((len(pairs), 3))
    if periodic:
        ends = transform(positions[pairs.ravel()], cell.inverse)
        shifts += nearest_images(ends, np.arange(len(ends)).reshape(-1, 2), cell)[0]
    rows, apart, r = _within(positions, pairs, shifts, cell.matrix, math.inf)
    energies, slopes = np.empty((2, len(r)))
    _coulomb_and_lennard_jones(terms, r, energies, slopes)
    _add(sums, pairs, rows, apart, r, energies, slopes, math.inf, math.inf)


def _within(
    positions: Array, pairs: Array, shifts: Array, matrix: Array, cutoff: float
) -> tuple[Array, Array, Array]:
    """The rows of the pairs within the cutoff, their separations and their distances."""
    rows, apart, r = np.empty(len(pairs), np.int64), np.empty((len(pairs), 3)), np.empty(len(pairs))
    count = _separate(positions, pairs, shifts, matrix, cutoff, rows, apart, r)
    return rows[:count], apart[:count], np.sqrt(r[:count])


def _add(
    sums: Sums,
    pairs: Array,
    rows: Array,
    apart: Array,
    r: Array,
    energies: Array,
    slopes: Array,
    *modifier: float,
) -> None:
    totals = _push(pairs, rows, apart, r, energies, slopes, sums.forces, *modifier)
    if not math.isfinite(sum(totals)):
        n = np.nan_to_num(abs(energies) + abs(slopes), nan=math.inf).argmax()
        i, j = pairs[rows[n]]
        raise ValueError(
            f"the energy or force between atoms {i} and {j} is not finite, at a distance of "
            f"{r[n]:.3g} A. If they overlap, move one; otherwise check the formula and its parameters."
        )
    sums.add(totals[0], np.array(totals[1:])[FROM_VOIGT])


@kernel
def _separate(
    positions: Array,
    pairs: Array,
    shifts: Array,
    matrix: Array,
    cutoff: float,
    rows: Array,
    apart: Array,
    squares: Array,
) -> int:
    count = np.uint64(0)
    for n in range(len(pairs)):  # every pair is written, since a branch could not be predicted
        d = minus(row(positions, pairs[n, 1]), row(positions, pairs[n, 0]))
        d = plus(d, times(row(shifts, n), matrix))
        rows[count], squares[count] = n, norm2(d)
        apart[count, 0], apart[count, 1], apart[count, 2] = d
        count += np.uint64(not norm2(d) >= cutoff * cutoff)
    return int(count)


@kernel
def _push(
    pairs: Array,
    rows: Array,
    apart: Array,
    r: Array,
    energies: Array,
    slopes: Array,
    forces: Array,
    switch: float,
    cutoff: float,
) -> tuple[float, ...]:
    """Add the forces, switched off by a quintic. Return the energy, and the virial in Voigt order."""
    energy = xx = yy = zz = yz = xz = xy = 0.0
    for n in range(len(rows)):
        i, j = np.uint64(pairs[rows[n], 0]), np.uint64(pairs[rows[n], 1])
        u, slope = energies[n], slopes[n]
        if switch < cutoff:
            rate = 1 / (cutoff - switch)
            t = larger(r[n] - switch, 0.0) * rate
            kept, falling = 1 - t**3 * (10 - 15 * t + 6 * t * t), 30 * rate * (t * (1 - t)) ** 2
            u, slope = u * kept, slope * kept - u * falling
        (x, y, z), f = row(apart, n), -slope / r[n] if slope else 0.0
        push = f * x, f * y, f * z
        forces[i, 0], forces[i, 1], forces[i, 2] = minus(row(forces, i), push)
        forces[j, 0], forces[j, 1], forces[j, 2] = plus(row(forces, j), push)
        energy, xx, yy, zz = energy + u, xx + push[0] * x, yy + push[1] * y, zz + push[2] * z
        yz, xz, xy = yz + push[1] * z, xz + push[0] * z, xy + push[0] * y
    return energy, xx, yy, zz, yz, xz, xy


@kernel
def _coulomb_and_lennard_jones(terms: Array, r: Array, energies: Array, slopes: Array) -> None:
    for n in range(len(r)):
        product, sigma, epsilon = row(terms, n)
        energies[n] = slopes[n] = 0.0
        if product or epsilon:  # a pair that feels nothing may coincide
            coulomb, other, force = listed_pair(product, sigma, epsilon, r[n] ** 2)
            energies[n], slopes[n] = coulomb + other, -force * r[n]


@kernel
def _farthest(positions: Array, members: Array, unstrain: Array, then: Array) -> float:
    """How far any member has moved, in the cell of `then`."""
    most = 0.0
    for n in range(len(members)):
        most = max(most, norm2(minus(times(row(positions, members[n]), unstrain), row(then, n))))
    return math.sqrt(most)
