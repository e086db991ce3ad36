"""Curves as cubic splines in r^2, on bins that the bits of r^2 index.

So the bins are as fine relative to r at a hundredth of an angstrom as at the cutoff, and one table
serves both a clash that is being minimised and the tail. Below its inner limit a table holds NaN,
which `overlap` explains.
"""

import itertools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from rbsog.dispersion import split_dispersion
from rbsog.near.kernels.endings import ended_energy
from rbsog.potentials import PairPotentials
from rbsog.runtime.memory import Array
from rbsog.short_range import dispersion_matrix

MAX_ROWS = 1.5 * 10**7  # a float32 must hold a row's number
_BITS = range(4, 14)  # of the mantissa, that pick a bin within an octave of r^2
_HUGE = 1e20  # eV: beyond this a force could overflow
_PLUNGE = -1e3  # eV: a curve that gets this low at the inner limit has fallen through a barrier
# Errors are relative to the curve, but to no less than these, in eV and eV per angstrom.
_LEAST_ENERGY, _LEAST_FORCE = 0.01, 0.03


class Splines(NamedTuple):
    coefficients: Array  # (types, types, bins, 4) in eV: of r^2 / the bin's lower end - 1
    bits: int
    lowest: float  # r^2 of the first bin, which is NaN
    inner: Array  # (types, types), in angstrom
    scaled: dict[Any, Array]  # the coefficients as the kernels have asked for them


_made: dict[int, dict[tuple[float, float, bool], Splines]] = {}


def splines_of(
    potentials: PairPotentials, cutoff: float, tolerance: float, bare: bool = False
) -> Splines:
    """Unless `bare`, they also take back what a matrix of `dispersion` puts on the mesh.

    They last as long as the parameters do, which `PairPotentials.for_atoms` shares.
    """
    if id(potentials.c6) not in _made:
        _made[id(potentials.c6)] = {}
        weakref.finalize(potentials.c6, _made.pop, id(potentials.c6))
    made = _made[id(potentials.c6)]
    key = cutoff, tolerance, isinstance(potentials.dispersion, np.ndarray) and not bare
    if key not in made:
        made[key] = _tabulate(potentials, *key)
    return made[key]


def _tabulate(
    potentials: PairPotentials, cutoff: float, tolerance: float, take_back: bool
) -> Splines:
    count = len(potentials.c6)
    pairs = itertools.combinations_with_replacement(range(count), 2)
    curves = {pair: _Curve(potentials, *pair, cutoff, tolerance, take_back) for pair in pairs}
    bits = _BITS.start
    for curve in curves.values():
        bits = curve.bits_needed(bits)
    octaves = math.ceil(-2 * math.log2(min(curve.inner for curve in curves.values())) + 0.1)
    knots = _knots(octaves, bits)
    if count**2 * len(knots) > MAX_ROWS:
        raise ValueError(
            f"tables for {count} types would take {count**2 * len(knots):.1e} rows at this tolerance, "
            f"and the limit is {MAX_ROWS:.1e}. Use fewer types, raise `inner` or loosen the tolerance."
        )
    table, inner = np.full((count, count, len(knots), 4), np.nan), np.empty((count, count))
    for (a, b), curve in curves.items():
        own = knots[knots >= curve.inner**2]
        rows = curve.spline(own).c[::-1].T * own[:-1, None] ** np.arange(4)
        table[[a, b], [b, a], -len(own) : -1] = rows
        inner[a, b] = inner[b, a] = cutoff * math.sqrt(own[0])
        if not rows.any():  # such atoms may come as close as they like
            table[[a, b], [b, a]] = inner[a, b] = inner[b, a] = 0
    table[:, :, -1] = 0
    return Splines(table, bits, float(knots[0]), inner, {})


def _knots(octaves: int, bits: int) -> Array:
    return np.append(np.outer(2.0 ** np.arange(-octaves, 0), 1 + np.arange(2**bits) / 2**bits), 1)


class _Curve:
    """One pair of types, with lengths in cutoffs."""

    def __init__(
        self,
        potentials: PairPotentials,
        a: int,
        b: int,
        cutoff: float,
        tolerance: float,
        take_back: bool,
    ) -> None:
        self._on_mesh = dispersion_matrix(potentials)[a, b] / cutoff**6 * take_back
        self._potentials, self._pair, self._cutoff, self._tolerance = (
            potentials,
            (a, b),
            cutoff,
            tolerance,
        )
        self._name, least = potentials.pair_name(a, b), potentials.inner[a, b] / cutoff
        if least > 0.8:
            raise ValueError(
                f"the inner limit of {self._name} must be under 0.8 of the cutoff, {cutoff:g} A"
            )
        r = np.geomspace(least, 1, 2000)
        energies = self._unchecked(r)
        wall = int((abs(energies) < _HUGE).argmax())  # which overflows on its way up
        wall *= bool(abs(energies[wall]) > math.sqrt(_HUGE))
        r, energies = r[wall:], self._checked(r[wall:], energies[wall:])
        falling = np.flatnonzero(np.diff(energies) < 0)
        self.inner = float(r[falling[0] if energies[0] < _PLUNGE and len(falling) else 0])

    def spline(self, knots: Array) -> Any:
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline(knots, self._energies(np.sqrt(knots)))

    def bits_needed(self, least: int) -> int:
        """The error is judged between the knots: the largest of the energy, the RMS of the force."""
        octaves = math.ceil(-2 * math.log2(self.inner))
        for bits in range(least, _BITS.stop):
            knots, finer = (_knots(octaves, bits + more) for more in (0, 2))
            knots = knots[knots >= self.inner**2]
            finer = finer[finer >= knots[0]]
            found, wanted, r = self.spline(knots), self.spline(finer), np.sqrt(finer)
            energy, force = wanted(finer), 2 * r * wanted(finer, 1) / self._cutoff
            force_errors = (2 * r * found(finer, 1) / self._cutoff - force) / _around(
                force, _LEAST_FORCE
            )
            errors = abs(found(finer) - energy) / _around(energy, _LEAST_ENERGY)
            if (
                max(errors.max(), np.sqrt(np.average(force_errors**2, weights=r)))
                <= self._tolerance
            ):
                return bits
        raise ValueError(
            f"the curve of {self._name} is not smooth enough near "
            f"{self._cutoff * r[errors.argmax()]:.3g} A for a table with "
            f"tolerance={self._tolerance:g}. Smooth it, or loosen the tolerance."
        )

    def _energies(self, r: Array) -> Array:
        return self._checked(r, self._unchecked(r))

    def _unchecked(self, r: Array) -> Array:
        potentials = self._potentials
        with np.errstate(all="ignore"):
            energies = ended_energy(potentials, *self._pair, r * self._cutoff, self._cutoff)
        if self._on_mesh:
            far = split_dispersion(self._tolerance).far
            taken = far(r * r) - potentials.shift * far(np.ones(1))
            energies = energies + self._on_mesh * taken
        return energies

    def _checked(self, r: Array, energies: Array) -> Array:
        if not (sound := abs(energies) < _HUGE).all():
            raise ValueError(
                f"the curve of {self._name} is not finite at {self._cutoff * r[~sound][-1]:.3g} A. "
                "Mend it, or start its table further out with `inner`."
            )
        return energies


def _around(values: Array, least: float) -> Array:
    """The size of the values within a few percent of r, so that a steep zero is no special point."""
    from scipy.ndimage import maximum_filter1d

    return np.maximum(least, maximum_filter1d(abs(values), len(values) // 200 + 3))
