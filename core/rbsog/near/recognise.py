"""Pair potentials from a host that can only be asked for energies.

Cutoffs are found by bisection. Where the curves are Lennard-Jones's with a cutoff modifier that the
pair loop knows, they become C12 and C6, which is faster than a table.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rbsog.interactions.modifiers import modified_energy
from rbsog.interactions.potentials import PairPotentials
from rbsog.runtime.memory import Array

# The energies of the types a[n] and b[n] at the distances r[n]. They are zero beyond a cutoff.
Term = Callable[[Array, Array, Array], Array]

_SAMPLES = np.linspace(0.02, 1.001, 24)  # of the longest distance
_INNER = np.array([0.2, 0.25, 0.3])  # of the cutoff: within any switch
_EDGE = np.array([0.9995])  # and beyond its start
_MATCH = 1e-8


class Curves:
    """The sum of `terms` between each two types, in eV and angstrom.

    The types have these `names` in messages, and the first, the type 0, feels nothing. No term is
    longer than `reach`. Two `Curves` are equal if their cutoffs and sampled energies are.
    """

    def __init__(self, terms: Sequence[Term], names: list[str], reach: float) -> None:
        self._terms, self._names = terms, names
        self._first, self._second = np.add(np.triu_indices(len(names) - 1), 1)
        self._ends = np.array([self._find_ends(term, reach * _SAMPLES) for term in terms])
        self.cutoff = float(self._ends.max())  # zero if no pair feels anything
        self._samples = self._energies((self.cutoff or reach) * _SAMPLES[:-1])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curves)
            and np.array_equal(self._ends, other._ends)
            and np.array_equal(self._samples, other._samples)
        )

    def have_changed(self) -> bool:
        """Whether the host now gives other energies. It asks for one distance only."""
        found = self._energies(self.cutoff * _SAMPLES[4:5])
        return bool(self.cutoff) and not np.array_equal(found, self._samples[:, 4:5])

    def potentials(self, cutoff: float) -> PairPotentials | None:
        """The curves for an engine with this cutoff and no atoms yet, or None if all are zero."""
        if not self.cutoff:
            return None
        if np.isin(self._ends, (0, cutoff)).all() and (found := self._lennard_jones()):
            return found
        ends, curves, breaks = self._ends.max(axis=0), {}, {}
        for n in np.flatnonzero(ends):
            pair = int(self._first[n]), int(self._second[n])
            curves[pair] = functools.partial(self._curve, *pair, ends[n])
            breaks[pair] = [end for end in self._ends[:, n] if 0 < end < ends[n]]
        short = (ends > 0) & (ends < cutoff)
        cutoffs = self._matrix(np.where(short, ends, np.inf), np.inf) if short.any() else None
        return PairPotentials([], curves=curves, breaks=breaks, cutoffs=cutoffs, names=self._names)

    def _find_ends(self, term: Term, r: Array) -> Array:
        """Each pair's cutoff, or 0. The last of the distances `r` lies beyond them all."""
        felt = self._energies(r, [term]) != 0
        some = np.flatnonzero(felt.any(axis=1))
        beyond = len(r) - felt[some, ::-1].argmax(axis=1)
        low, high = r[beyond - 1], r[beyond]
        for _ in range(42):
            middle = (low + high) / 2
            inside = term(self._first[some], self._second[some], middle) != 0
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        ends = np.zeros(len(felt))
        ends[some] = high.round(10)
        return ends

    def _lennard_jones(self) -> PairPotentials | None:
        """The curves as C12, C6 and a cutoff modifier, if they are of that form."""
        inner, r = self.cutoff * _INNER, self.cutoff * _SAMPLES[:-1]
        basis = np.column_stack([_INNER**-12, -(_INNER**-6), np.ones(3)])
        c12, c6, _ = np.linalg.solve(basis, self._energies(inner).T)
        c12, c6 = c12 * self.cutoff**12, c6 * self.cutoff**6
        sizes = np.outer(abs(c12), r**-12) + np.outer(abs(c6), r**-6)
        for modifier in self._modifiers(c12, c6):
            repulsion, attraction = (
                self._modified(1, 0, modifier, r),
                self._modified(0, 1, modifier, r),
            )
            errors = np.outer(c12, repulsion) + np.outer(c6, attraction) - self._samples
            if (abs(errors) <= _MATCH * sizes).all():
                return PairPotentials([], c12=self._matrix(c12), c6=self._matrix(c6), **modifier)
        return None

    def _modifiers(self, c12: Array, c6: Array) -> Iterator[dict[str, Any]]:
        """The cutoff modifiers to try, as keywords of `PairPotentials`.

        A switch starts where that gives the most attractive pair its energy near the cutoff.
        """
        yield from ({}, {"shift": True})
        from scipy.optimize import brentq  # slow to import

        n, edge = c6.argmax(), self.cutoff * _EDGE
        wanted = self._energies(edge)[n, 0]

        def excess(start: float, form: str) -> float:
            modifier = {"switch": start, "switch_form": form}
            return self._modified(c12[n], c6[n], modifier, edge)[0] - wanted

        for form in ("charmm", "force"):
            with contextlib.suppress(ValueError):  # no start does
                start = brentq(excess, self.cutoff * _INNER[-1], edge[0], (form,))
                yield {"switch": round(start, 7), "switch_form": form}

    def _modified(self, c12: float, c6: float, modifier: dict[str, Any], r: Array) -> Array:
        return modified_energy(PairPotentials([], c12=c12, c6=c6, **modifier), 0, 0, r, self.cutoff)

    def _energies(self, r: Array, terms: Sequence[Term] = ()) -> Array:
        """Of every pair of types at the distances `r`, with the shape (pairs, distances)."""
        first, second = np.repeat(self._first, len(r)), np.repeat(self._second, len(r))
        distances = np.tile(r, len(self._first))
        parts = [term(first, second, distances) for term in terms or self._terms]
        return np.sum(parts, axis=0).reshape(-1, len(r))

    def _curve(self, a: int, b: int, end: float, r: Array) -> Array:
        arguments = np.full(r.size, a), np.full(r.size, b), np.minimum(r.ravel(), end - 1e-9)
        return np.sum([term(*arguments) for term in self._terms], axis=0).reshape(r.shape)

    def _matrix(self, values: Array, rest: float = 0.0) -> Array:
        matrix = np.full((len(self._names),) * 2, rest)
        matrix[self._first, self._second] = matrix[self._second, self._first] = values
        return matrix
