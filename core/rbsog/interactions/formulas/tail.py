"""What the cutoff and the switch remove from a uniform fluid: a quadrature for each pair of types."""

import functools
import math

import numpy as np

from rbsog.interactions.formulas.interpreter import of_pairs
from rbsog.interactions.formulas.term import PairTerm, Values
from rbsog.interactions.modifiers import PotentialSwitch
from rbsog.interactions.tail import shells
from rbsog.runtime.memory import Array

_ORDERS = (12, 24, 96, 384, 1536)  # of Gauss's rule
_SETTLED = 1e-6
_KINDS_AT_ONCE = 512


class Tail:
    """The average is over the N (N + 1) / 2 pairs i <= j. In groups no atom is paired with itself."""

    def __init__(self, term: PairTerm) -> None:
        self._term, atoms = term, len(term.types)
        first, second = term.counts[term.kinds]
        alike = first * (first + (-1 if term.grouped else 1)) / 2
        pairs = np.where(term.kinds[0] == term.kinds[1], alike, first * second)
        self._weights = 4 * math.pi * atoms / (atoms + 1) * pairs
        self._at = functools.lru_cache(maxsize=256)(self._converged)

    def at(self, values: Values) -> float:
        """The energy times the volume, in eV angstrom^3."""
        return self._at(self._term.key(values))

    def _converged(self, key: tuple[float, ...]) -> float:
        term, total = self._term, 0.0
        constants = term.constants(dict(zip(term.parameters, key, strict=True)))
        counted = np.flatnonzero(self._weights)
        for start in range(0, len(counted), _KINDS_AT_ONCE):
            kinds = counted[start : start + _KINDS_AT_ONCE]
            own, last = of_pairs(constants, kinds[:, None]), math.nan
            for order in _ORDERS:
                r, volumes = _rule(order, term.cutoff, term.switch)
                parts = self._weights[kinds] * (term.program.energy(own, r) * volumes).sum(axis=-1)
                # A curve with corners settles slowly, so the last rule is asked for less.
                allowed = _SETTLED * (1e3 if order == _ORDERS[-1] else 1)
                if abs(parts - last).sum() <= allowed * abs(parts).sum() < math.inf:
                    break
                last = parts
            else:
                raise ValueError(
                    "its long-range correction does not converge: the energy must fall faster than "
                    "1 / r^3"
                )
            total += float(parts.sum())
        return total


@functools.lru_cache(maxsize=32)
def _rule(order: int, cutoff: float, switch: float | None) -> tuple[Array, Array]:
    """Distances, and r^2 dr times the share of the energy that is left out there."""
    r, volumes = (each[1:] for each in shells((switch, cutoff) if switch else (cutoff,), order))
    if switch:
        volumes = volumes * (
            1 - PotentialSwitch(switch / cutoff).applied(1.0 * (r < cutoff), r / cutoff)
        )
    return r, volumes
