"""LAMMPS's pair styles as the engine's `PairPotentials`. A style can only be asked for energies.

Cutoffs are found by bisection. Where the curves are Lennard-Jones's with a cutoff modifier that the
pair loop knows, they become C12 and C6, which is faster than a table.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbsog import PairPotentials
from rbsog.hosting import Array, fit_twelve_six

# The energies of the types a[n] and b[n] at the distances r[n]. They are zero beyond a cutoff.
StyleEnergy = Callable[[Array, Array, Array], Array]

_SAMPLES = np.linspace(0.02, 1.001, 24)  # of the longest distance
_LAST = 0.9995  # of the cutoff, so that a switch that starts late is seen
_DIGITS = 8  # to which a curve must be Lennard-Jones's
_ALL = slice(None)


class Curves:
    """The summed energy of some pair `styles` between each two types, in eV and angstrom.

    The types have these `names` in messages, and the first, the type 0, feels nothing. No style is
    longer than `reach`. Two `Curves` are equal if their cutoffs and sampled energies are.
    """

    def __init__(self, styles: Sequence[StyleEnergy], names: list[str], reach: float) -> None:
        self._styles, self._names = styles, names
        self._first, self._second = np.add(np.triu_indices(len(names) - 1), 1)
        self._ends = np.array([self._find_ends(style, reach * _SAMPLES) for style in styles])
        self.cutoff = float(self._ends.max())  # zero if no pair feels anything
        self._samples = self._energies(_ALL, (self.cutoff or reach) * _SAMPLES[:-1])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curves)
            and np.array_equal(self._ends, other._ends)
            and np.array_equal(self._samples, other._samples)
        )

    def have_changed(self) -> bool:
        """Whether LAMMPS now gives other energies. It asks for one distance only."""
        found = self._energies(_ALL, self.cutoff * _SAMPLES[4:5])
        return bool(self.cutoff) and not np.array_equal(found, self._samples[:, 4:5])

    def potentials(self, cutoff: float) -> PairPotentials | None:
        """The curves for an engine with this cutoff and no atoms yet, or None if all are zero."""
        if not self.cutoff:
            return None
        if np.isin(self._ends, (0, cutoff)).all():
            grid = cutoff * np.append(_SAMPLES[:-1], _LAST)
            if fit := fit_twelve_six(self._energies, len(self._first), grid, cutoff, _DIGITS):
                c12, c6, modifier = fit
                return PairPotentials([], c12=self._matrix(c12), c6=self._matrix(c6), **modifier)
        ends, curves, breaks = self._ends.max(axis=0), {}, {}
        for n in np.flatnonzero(ends):
            pair = int(self._first[n]), int(self._second[n])
            curves[pair] = functools.partial(self._curve, *pair, ends[n])
            breaks[pair] = [end for end in self._ends[:, n] if 0 < end < ends[n]]
        short = (ends > 0) & (ends < cutoff)
        cutoffs = self._matrix(np.where(short, ends, np.inf), np.inf) if short.any() else None
        return PairPotentials([], curves=curves, breaks=breaks, cutoffs=cutoffs, names=self._names)

    def _find_ends(self, style: StyleEnergy, r: Array) -> Array:
        """Each pair's cutoff, or 0. The last of the distances `r` lies beyond them all."""
        felt = self._energies(_ALL, r, [style]) != 0
        some = np.flatnonzero(felt.any(axis=1))
        beyond = len(r) - felt[some, ::-1].argmax(axis=1)
        low, high = r[beyond - 1], r[beyond]
        for _ in range(42):
            middle = (low + high) / 2
            inside = style(self._first[some], self._second[some], middle) != 0
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        ends = np.zeros(len(felt))
        ends[some] = high.round(10)
        return ends

    def _energies(self, pairs: Any, r: Array, styles: Sequence[StyleEnergy] = ()) -> Array:
        """The energies (pairs, r) of the pairs of types that an index selects, at the distances r."""
        first, second = (np.repeat(each[pairs], len(r)) for each in (self._first, self._second))
        distances = np.tile(r, len(first) // len(r))
        parts = [style(first, second, distances) for style in styles or self._styles]
        return np.sum(parts, axis=0).reshape(-1, len(r))

    def _curve(self, a: int, b: int, end: float, r: Array) -> Array:
        arguments = np.full(r.size, a), np.full(r.size, b), np.minimum(r.ravel(), end - 1e-9)
        return np.sum([style(*arguments) for style in self._styles], axis=0).reshape(r.shape)

    def _matrix(self, values: Array, rest: float = 0.0) -> Array:
        matrix = np.full((len(self._names),) * 2, rest)
        matrix[self._first, self._second] = matrix[self._second, self._first] = values
        return matrix
