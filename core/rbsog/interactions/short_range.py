"""An engine's pair terms beside Coulomb's, taken together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.term import PairTerm
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.settings import Settings

_SWITCH_NAMES = {"potential": "switch", "charmm": "CHARMM switch", "force": "force switch"}


class ShortRange(NamedTuple):
    """The `PairTerm`s that an engine was given. Either may be absent."""

    lennard_jones: LennardJones | None = None
    potentials: PairPotentials | None = None

    @property
    def terms(self) -> list[PairTerm]:
        return [term for term in self if term is not None]

    def check(self, settings: Settings) -> None:
        """Raise unless each term is of its keyword's class, and fits the settings."""
        for name, given, kind in zip(
            ("lennard_jones", "pair_potentials"), self, (LennardJones, PairPotentials), strict=True
        ):
            if given is not None and not isinstance(given, kind):
                raise TypeError(f"{name} must be an rbsog.{kind.__name__}, not {given!r:.60}")
        for term in self.terms:
            term.check(settings)

    def check_count(self, atoms: int) -> None:
        """Raise unless the terms' parameters are for so many atoms."""
        for term in self.terms:
            term.check_count(atoms)

    def sized(self, atoms: int) -> "ShortRange":
        """The same terms, with a single sigma and epsilon repeated for so many atoms."""
        lj = self.lennard_jones
        if lj is None or lj.sigma.ndim:
            return self
        return self._replace(lennard_jones=lj.replace(epsilon=np.full(atoms, lj.epsilon)))

    def take(self, atoms: Array) -> "ShortRange":
        """The same terms for the atoms with these indices."""
        columns = (column[atoms] for column in self.columns())

        def tail(term: PairTerm) -> bool | Array:
            return term.tail[atoms] if isinstance(term.tail, np.ndarray) else term.tail

        return self._map(lambda term: term.with_columns(columns, tail(term)))

    def columns(self) -> list[Array]:
        """All terms' per-atom parameters but the tail's shares, each (atoms,)."""
        return [column for term in self.terms for column in term.columns()]

    def with_columns(self, columns: Array) -> "ShortRange":
        """The same terms for atoms with these `columns`. Of a tail they keep only that there is one."""
        left = iter(columns)
        return self._map(lambda term: term.with_columns(left, term.tail is not False))

    def _map(self, change: Callable[[PairTerm], Any]) -> "ShortRange":
        return ShortRange(*(None if term is None else change(term) for term in self))

    def tail_shares(self, cutoff: float, comm: Communicator) -> Array | None:
        """Each atom's share of (tail energy x volume) in eV angstrom^3, or None if there is no tail."""
        shares = [
            term.tail_shares(cutoff, comm) if term.tail is True else term.tail
            for term in self.terms
            if term.tail is not False
        ]
        return np.sum(shares, axis=0) if shares else None

    def form(self) -> list[Any]:
        """Plain values of all that is not per atom, in which the ranks must agree."""
        found: list[Any] = []
        for term in self.terms:
            found += term.switch, term.switch_form, term.tail is True, term.tail is False
            found += np.append(term.shift, term.dispersion).tolist(), term.shared_parameters()
        return found

    def __str__(self) -> str:
        return "; ".join(map(_describe, self.terms)) or "off"


def _describe(term: PairTerm) -> str:
    extras = {
        _SWITCH_NAMES[term.switch_form]: term.switch is not None,
        "shift": term.shift is not False,
        "tail": term.tail is not False,
        "dispersion sum": term.dispersion is not False,
    }
    return " + ".join([*term.features(), *(name for name, present in extras.items() if present)])
