"""Curves as cubic splines in r^2, on bins that the bits of r^2 index.

So the bins are as fine relative to r at a hundredth of an angstrom as at the cutoff, and one table
serves both a clash that is being minimised and the tail. A break of any curve divides its bin into
two rows, so a row's number is that of the bin plus the number of breaks below it. Below its inner
limit a table holds NaN, which `barriers` explains.
"""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.breaks import ASIDE, LEAST_ENERGY, around, find_breaks
from rbsog.interactions.dispersion import split_dispersion
from rbsog.interactions.potentials import PairPotentials, once_for_all_atoms
from rbsog.runtime.memory import Array
from rbsog.units import COULOMB

MAX_ROWS = 1.5 * 10**7  # a float32 must hold a row's number
_BITS = range(4, 14)  # of the mantissa, that pick a bin within an octave of r^2
_HUGE = 1e20  # eV: beyond this a force could overflow
_LEAST_FORCE = 0.03  # eV per angstrom, as LEAST_ENERGY
_PLUNGE = -1e3  # eV: a pair that gets this low at the inner limit has fallen through a barrier
_TALL = 1.0  # eV: a lower hump, raised by Coulomb's repulsion alone, is not what holds atoms apart
_LARGEST_PRODUCT = 64.0  # of two charges
_ROUNDED, _NEGLIGIBLE = 0.03, 1e-4  # steps up to this share of the energy, or so many eV


class Splines(NamedTuple):
    """The table of every pair of types, and where each one's barrier lies."""

    coefficients: Array  # (types, types, rows, 4) in eV: of r^2 / the bin's lower end - 1
    bits: int
    breaks: Array  # r^2, in cutoffs
    lowest: float  # r^2 of the first bin, which is NaN
    radii: Array  # (rows,): where each one's bin starts, in angstrom
    plunging: Array  # (types, types): a pair with a lower product of charges has no inner wall
    scaled: dict[Any, Any]  # the table as the kernels have asked for it

    def first_rows(self, products: Array | float) -> Array:
        """Where each pair of types, with this product of charges, is outside its barrier."""
        products = np.broadcast_to(products, self.plunging.shape)
        first, falls = np.zeros(products.shape, int), products < self.plunging
        product = products[falls]
        balanced = 2 / COULOMB * self.radii * self.coefficients[falls, :, 1]  # the force is zero
        alone, charged = (balanced < 0).argmax(axis=1), (product > balanced.T).argmax(axis=0)
        real = (alone > 0) | (COULOMB * product > _TALL * self.radii[charged])
        first[falls] = real * np.where(charged > 0, charged, alone)
        return first

    def limits(self, products: Array | float) -> Array:
        """The least distance of each pair of types, in angstrom."""
        tabulated = np.isfinite(self.coefficients[..., 0]).argmax(axis=2)
        first = np.maximum(tabulated, self.first_rows(products))
        return self.radii[first] * (first > 0)

    def table(self, unit: float, products: Array | float) -> Array:
        """All pairs' coefficients, (rows, 4) in this `unit` of energy, and NaN behind barriers."""
        behind = np.arange(len(self.radii)) < self.first_rows(products)[..., None]
        return np.where(behind[..., None], np.nan, self.coefficients / unit).reshape(-1, 4)


def splines_of(
    potentials: PairPotentials, cutoff: float, tolerance: float, bare: bool = False
) -> Splines:
    """Unless `bare`, they also take back what a matrix of `dispersion` puts on the mesh."""
    take_back = isinstance(potentials.dispersion, np.ndarray) and not bare
    return _tabulate(potentials, cutoff, tolerance, take_back)


@once_for_all_atoms
def _tabulate(
    potentials: PairPotentials, cutoff: float, tolerance: float, take_back: bool
) -> Splines:
    count, bits, octaves, curves, shared = len(potentials.c6), _BITS.start, 1, {}, set[float]()
    for pair in itertools.combinations_with_replacement(range(count), 2):
        curves[pair] = curve = _Curve(potentials, pair, cutoff, tolerance, take_back, shared)
        shared.update(curve.breaks)
        bits = curve.bits_needed(bits)
        octaves = max(octaves, math.ceil(-2 * math.log2(curve.inner) + 0.1))
        if (size := count**2 * (octaves * 2**bits + 1 + len(shared))) > MAX_ROWS:
            raise ValueError(
                f"tables for {count} types would take at least {size:.1e} rows at this tolerance, and "
                f"the limit is {MAX_ROWS:.1e}. Use fewer types, raise `inner` or loosen the tolerance."
            )
    if take_back == isinstance(potentials.dispersion, np.ndarray):  # a bare table would repeat it
        _warn_of_jumps([jump for curve in curves.values() for jump in curve.jumps()])
    knots, breaks = _knots(octaves, bits), np.square(sorted(shared))
    edges = np.sort(np.concatenate([knots, breaks]))
    starts = knots[np.searchsorted(knots, edges, "right") - 1]
    table, plunging = np.zeros((count, count, len(edges), 4)), np.full((count, count), -np.inf)
    for (a, b), curve in curves.items():
        rows = curve.rows(knots, edges, starts)
        if np.nan_to_num(rows).any():  # otherwise the atoms may come as close as they like
            table[[a, b], [b, a], :-1], plunging[[a, b], [b, a]] = rows, curve.plunging
    return Splines(table, bits, breaks, float(knots[0]), cutoff * np.sqrt(starts), plunging, {})


def _warn_of_jumps(jumps: list[str]) -> None:
    if jumps:
        more = f", and there are {len(jumps) - 3} more jumps" * (len(jumps) > 3)
        warnings.warn(
            f"the energy of {', and that of '.join(jumps[:3])}{more}. No force goes with a jump, so "
            "dynamics will not conserve energy across it, and an optimiser may stall there. Shift "
            "the pieces so that they meet.",
            stacklevel=2,
        )


def _knots(octaves: int, bits: int) -> Array:
    return np.append(np.outer(2.0 ** np.arange(-octaves, 0), 1 + np.arange(2**bits) / 2**bits), 1)


class _Curve:
    """One pair of types' energy while it is being tabulated, with lengths in cutoffs."""

    def __init__(
        self,
        potentials: PairPotentials,
        pair: tuple[int, int],
        cutoff: float,
        tolerance: float,
        take_back: bool,
        likely_breaks: Iterable[float],
    ) -> None:
        self._name = potentials.pair_name(*pair)
        self._cutoff, self._tolerance = cutoff, tolerance
        self._on_mesh = potentials.dispersion_matrix()[pair] / cutoff**6 * take_back
        self._truncated = potentials.truncated(*pair, cutoff)
        self._end = self._truncated.cutoff / cutoff
        self._find_inner_limit(potentials.inner[pair] / cutoff)
        named = [r / cutoff for r in (*potentials.breaks.get(pair, ()), potentials.switch or 0)]
        span = self.inner, self._end
        self.breaks = find_breaks(self._energies, *span, tolerance, named, likely_breaks)
        self.breaks += [self._end] * (self._end < 1)

    def _find_inner_limit(self, least: float) -> None:
        """Within what no charges could hold apart, or what would overflow, no table is needed."""
        if least > 0.8:
            raise ValueError(
                f"the inner limit of {self._name} must be under 0.8 of the cutoff, {self._cutoff:g} A"
            )
        r = np.geomspace(least, 1, 2000)
        energies = self._unchecked(r)
        wall = int((abs(energies) < _HUGE).argmax())  # which overflows on its way up
        wall *= bool(abs(energies[wall]) > math.sqrt(_HUGE))
        r, energies = r[wall:], self._checked(r[wall:], energies[wall:])
        coulomb = COULOMB / (self._cutoff * r)
        self.plunging = (_PLUNGE - energies[0]) / coulomb[0]
        self.inner = float(r[0])
        if self.plunging > _LARGEST_PRODUCT and (np.diff(energies) < 0).any():
            self.inner = float(r[(np.diff(energies + _LARGEST_PRODUCT * coulomb) < 0).argmax()])

    def jumps(self) -> Iterator[str]:
        """Those that neither rounded coefficients nor the pair's own cutoff explain."""
        for r in self.breaks[: len(self.breaks) - (self._end < 1)]:
            below, above = self._modified(r * np.array([1 - ASIDE, 1 + ASIDE]))
            if abs(above - below) > max(_NEGLIGIBLE, _ROUNDED * max(abs(below), abs(above))):
                yield f"{self._name} jumps by {above - below:.3g} eV at {r * self._cutoff:.4g} A"

    def rows(self, knots: Array, edges: Array, starts: Array) -> Array:
        """Between each two `edges`, the cubic about the start of its bin."""
        rows, middles = np.full((len(edges) - 1, 4), np.nan), (edges[:-1] + edges[1:]) / 2
        for spline in self._splines(knots):
            own = np.flatnonzero(middles >= spline.x[0] * (1 - 4 * ASIDE))  # later ones overwrite
            start, piece = starts[own], np.searchsorted(spline.x[1:-1], middles[own])
            (d, c, b, a), x = spline.c[:, piece], start - spline.x[piece]
            moved = a + x * (b + x * (c + x * d)), b + x * (2 * c + 3 * x * d), c + 3 * x * d, d
            rows[own] = np.transpose(moved) * start[:, None] ** np.arange(4)
        return rows

    def _splines(self, knots: Array, first: float | None = None) -> list[Any]:
        """A spline from each break to the next, starting at the `first` knot."""
        from scipy.interpolate import CubicSpline  # slow to import

        first = first or knots[knots >= self.inner**2][0]
        ends = [first, *(r * r for r in self.breaks if r * r > first), 1.0]
        splines = []
        for low, high in itertools.pairwise(ends):
            low, high = low * (1 + 2 * ASIDE), high * (1 - 2 * ASIDE)
            margin = (knots[-1] - knots[-2]) / 4  # two points that nearly meet would amplify noise
            inside = knots[(knots > low * (1 + margin)) & (knots < high * (1 - margin))]
            x = np.hstack([low, inside, high]) if len(inside) > 1 else np.linspace(low, high, 4)
            splines.append(CubicSpline(x, self._energies(np.sqrt(x))))
        return splines

    def bits_needed(self, least: int) -> int:
        """The error is judged between the knots: the largest of the energy, the RMS of the force."""
        octaves = math.ceil(-2 * math.log2(self.inner))
        for bits in range(least, _BITS.stop):
            knots, finer = (_knots(octaves, bits + more) for more in (0, 2))
            first = knots[knots >= self.inner**2][0]
            pieces = [
                (fine.x, fine(fine.x), fine(fine.x, 1), coarse(fine.x), coarse(fine.x, 1))
                for coarse, fine in zip(
                    self._splines(knots, first), self._splines(finer, first), strict=True
                )
            ]
            r2, energy, slope, found_energy, found_slope = np.hstack(pieces)
            r = np.sqrt(r2)
            force, found_force = 2 * r / self._cutoff * [slope, found_slope]
            errors = abs(found_energy - energy) / around(energy, LEAST_ENERGY)
            force_errors = (found_force - force) / around(force, _LEAST_FORCE)
            if max(errors.max(), np.average(force_errors**2, weights=r) ** 0.5) <= self._tolerance:
                return bits
        raise ValueError(
            f"the curve of {self._name} is not smooth enough near "
            f"{self._cutoff * r[errors.argmax()]:.3g} A for a table with "
            f"tolerance={self._tolerance:g}. Name its breaks, smooth it, or loosen the tolerance."
        )

    def _energies(self, r: Array) -> Array:
        return self._checked(r, self._unchecked(r))

    def _modified(self, r: Array) -> Array:
        with np.errstate(all="ignore"):
            r, end = r * self._cutoff, self._truncated.cutoff
            within = np.minimum(r, end) if end < self._cutoff else r
            return np.where(r == within, self._truncated.modified(within), 0.0)

    def _unchecked(self, r: Array) -> Array:
        """Beyond the pair's own cutoff only the lattice sum is left, and a shift joins it there."""
        if not self._on_mesh:
            return self._modified(r)
        far, shifted = split_dispersion(self._tolerance).far, self._truncated.shift
        lattice = np.where(r <= self._end, shifted * self._end**-6, r**-6.0)
        return self._modified(r) + self._on_mesh * (far(r * r) - far(np.ones(1)) * lattice)

    def _checked(self, r: Array, energies: Array) -> Array:
        if not (sound := abs(energies) < _HUGE).all():
            raise ValueError(
                f"the curve of {self._name} is not finite at {self._cutoff * r[~sound][-1]:.3g} A. "
                "Mend it, or start its table further out with `inner`."
            )
        return energies
