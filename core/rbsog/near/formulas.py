"""Sums beside an engine's step, pair by pair, for parameters that change too often for its tables."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.images import nearest_images
from rbsog.interactions.formulas.interpreter import of_pairs
from rbsog.interactions.formulas.pair_formula import PairFormula
from rbsog.interactions.pairs import pair_keys
from rbsog.near.kernels.listed import listed_pair, switched
from rbsog.result import FROM_VOIGT, Result
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, norm2, plus, row, times

_SKIN = 0.25  # of the cutoff
_BLOCK = 8192  # pairs, whose intermediate values stay in the cache
_IDENTITY = np.eye(3)

# From some rows of a list of pairs, and their distances, to their energies and slopes
PairEnergies = Callable[[Array, Array], tuple[Array, Array]]


class Sums:
    """The `energy`, `forces` (atoms, 3) and `virial` (3, 3) of terms that no engine's step holds.

    They are for (atoms, 3) positions in a (3, 3) cell, in eV and angstrom, and start at zero. The
    sums of an `earlier` configuration lend the basis of their cell, which keeps pair lists valid.
    """

    def __init__(self, positions: Array, cell: Array, earlier: "Sums | None" = None) -> None:
        self.cell: Cell = Cell.of(cell, earlier.cell if earlier else None)
        self.positions, self.energy = positions, 0.0
        self.virial, self.forces = np.zeros((3, 3)), np.zeros(positions.shape)

    def add_result(self, result: Result) -> None:
        """Add what an engine has found for the same configuration."""
        self.energy += result.energy
        self.virial += result.virial
        self.forces += result.forces

    def add_tail(self, tail: float) -> None:
        """Add a tail, given as energy x volume. As it goes as 1/V, its virial is its energy."""
        self.energy += tail / self.cell.volume
        self.virial += tail / self.cell.volume * _IDENTITY

    def add_listed_pairs(self, pairs: Array, terms: Array, periodic: bool) -> None:
        """Add Coulomb and Lennard-Jones with no cutoff, between (n, 2) pairs or their nearest images.

        `terms` are (n, 3): the charge product, sigma and epsilon.
        """
        shifts = np.zeros((len(pairs), 3))
        if periodic:
            ends = transform(self.positions[pairs.ravel()], self.cell.inverse)
            shifts += nearest_images(ends, np.arange(len(ends)).reshape(-1, 2), self.cell)[0]
        energies_of = functools.partial(_listed_energies, terms)
        self.add_pairs(pairs, shifts, energies_of, math.inf, math.inf)

    def add_pairs(
        self, pairs: Array, shifts: Array, energies_of: PairEnergies, switch: float, cutoff: float
    ) -> None:
        """Add the (n, 2) pairs within the cutoff, whose second atoms move by (n, 3) lattice vectors."""
        rows = np.empty(len(pairs), np.int64)
        apart = np.empty(shifts.shape)
        r = np.empty(len(pairs))
        count = _separate(self.positions, pairs, shifts, self.cell.matrix, cutoff, rows, apart, r)
        rows, apart, r = rows[:count], apart[:count], np.sqrt(r[:count])
        energies, slopes = energies_of(rows, r)
        totals = _push(pairs, rows, apart, r, energies, slopes, self.forces, switch, cutoff)
        if not math.isfinite(sum(totals)):
            n = np.nan_to_num(abs(energies) + abs(slopes), nan=math.inf).argmax()
            i, j = pairs[rows[n]]
            raise ValueError(
                f"the energy or force between atoms {i} and {j} is not finite, at a distance of "
                f"{r[n]:.3g} A. If they overlap, move one; otherwise check the formula and its "
                "parameters."
            )
        self.energy += totals[0]
        self.virial += np.array(totals[1:])[FROM_VOIGT]


class FormulaPairs:
    """A pair list of its own for a formula, whose pairs are then summed one by one.

    It holds all pairs, or those of the `kinds` in a mask. That pays for the few atoms of a solute: a
    change of a shared variable renews neither the list nor any table.
    """

    def __init__(self, term: PairFormula, kinds: Array | None = None) -> None:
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

    def add_to(self, sums: Sums, values: Mapping[str, float]) -> None:
        """Add the pairs of the sums' configuration, at these values of the shared variables."""
        term = self._term
        if self._expired(sums.positions, sums.cell):
            self._search(sums.positions, sums.cell)
        if (key := term.key(values)) != self._key:
            self._constants, self._key = term.constants(values), key
        for start in range(0, len(self._pairs), _BLOCK):
            block, switch = slice(start, start + _BLOCK), term.switch or term.cutoff
            energies_of = functools.partial(self._energies, self._kinds[block])
            sums.add_pairs(
                self._pairs[block], self._shifts[block], energies_of, switch, term.cutoff
            )

    def _energies(self, kinds: Array, rows: Array, r: Array) -> tuple[Array, Array]:
        return self._term.program.energy_and_slope(of_pairs(self._constants, kinds.take(rows)), r)

    def _expired(self, positions: Array, cell: Cell) -> bool:
        if self._listed_at is None:
            return True
        then, earlier = self._listed_at
        moved = _farthest(positions, self._members, cell.inverse @ earlier.matrix, then)
        return not cell.stretch_since(earlier)[0] * (self._reach - 2 * moved) >= self._term.cutoff

    def _search(self, positions: Array, cell: Cell) -> None:
        """List the pairs of each central atom, and of its images near the cell, with those around."""
        from scipy.spatial import KDTree  # slow to import

        term = self._term
        central = np.flatnonzero(self._central)
        margins = self._reach / cell.heights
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


def _listed_energies(terms: Array, rows: Array, r: Array) -> tuple[Array, Array]:
    energies, slopes = np.empty((2, len(r)))
    _coulomb_and_lennard_jones(terms, r, energies, slopes)  # with no cutoff, the rows are all
    return energies, slopes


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
    """Write the rows, separations and r^2 of the pairs within the cutoff. Return their number."""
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
            u, slope = switched(u, slope, r[n], switch, cutoff)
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
