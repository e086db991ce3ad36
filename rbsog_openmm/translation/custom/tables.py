"""Which pairs of the custom forces go into an engine's tables, and which are summed one by one.

The pairs of a few atoms are summed one by one if they are all that a term has, or all that one of its
parameters moves. A change of that parameter then touches nothing else. The rest is tabulated.

New tables cost as much as dozens of evaluations. So when a parameter moves the tabulated pairs, they
too are summed one by one, until it has kept its value for a while.
"""

import collections
import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from rbsog import Engine, PairPotentials
from rbsog.hosting import Array, FormulaPairs, PairFormula, Sums, tabulate
from rbsog_openmm.translation.model import GlobalParameters

PATIENCE = 50  # evaluations at the same values, before they get tables
_REMEMBERED = 1000  # sets of values


class TableGroup:
    """Formulas that share a cutoff, a switch and their exclusions, and so one engine's tables.

    With `lattice`, their attraction is summed over the whole lattice.
    """

    def __init__(self, terms: Sequence[PairFormula], tolerance: float, lattice: bool) -> None:
        self.terms, self._options = tuple(terms), (tolerance, lattice)
        bulk = [(term, _bulk(term, lattice)) for term in terms]
        self._loose = [FormulaPairs(term, ~kinds) for term, kinds in bulk if not kinds.all()]
        self._bulk = [(term, kinds) for term, kinds in bulk if kinds.any()]
        self._parameters = sorted(
            {name for term, on in self._bulk for name, by in term.moved_by.items() if by[on].any()}
        )
        self._uses: collections.Counter[tuple[float, ...]] = collections.Counter()
        self._tables: dict[tuple[float, ...], PairPotentials] = {}
        self.potentials: PairPotentials | None = None

    @property
    def needs_engine(self) -> bool:
        """Whether any pairs belong in tables."""
        return bool(self._bulk)

    def prepare(self, values: GlobalParameters) -> None:
        """Make the tables for these values now. A ValueError says why there can be none."""
        if self._bulk:
            key = self._key(values)
            others = {name: 1.0 for term in self.terms for name in term.parameters}  # immaterial
            at = others | dict(zip(self._parameters, key, strict=True))
            self.potentials = _tables(self.terms, tuple(at.items()), *self._options)
            self._tables = dict([*self._tables.items(), (key, self.potentials)][-4:])

    def follow(self, values: GlobalParameters) -> None:
        """Before each evaluation: choose the `potentials` that an engine must sum, if any."""
        key = self._key(values)
        self.potentials = self._tables.get(key)
        if self._bulk and self.potentials is None:
            if len(self._uses) > _REMEMBERED:
                self._uses.clear()
            self._uses[key] += 1
            if self._uses[key] == PATIENCE:
                with contextlib.suppress(ValueError):  # one by one is slower, and as right
                    self.prepare(values)
                    del self._uses[key]

    def add_to(self, sums: Sums, values: GlobalParameters) -> None:
        """Add the pairs that the `potentials` leave out."""
        for pairs in self._loose if self.potentials else self._loose + self._untabulated:
            pairs.add_to(sums, values)

    def _key(self, values: GlobalParameters) -> tuple[float, ...]:
        return tuple([values[name] for name in self._parameters])

    @functools.cached_property
    def _untabulated(self) -> list[FormulaPairs]:
        return [FormulaPairs(term, kinds) for term, kinds in self._bulk]


def is_few(some: int, atoms: int) -> bool:
    """Whether the pairs of so many atoms cost little beside the engine's pair loop."""
    return 8 * some <= atoms


def _bulk(term: PairFormula, lattice: bool) -> Array:
    """Whether each kind of pair belongs in a table, (kinds,)."""
    everything = np.ones(term.kinds.shape[1], bool)
    if lattice:
        return everything
    loose = np.zeros(len(term.counts), bool)
    for kinds in (everything, *term.moved_by.values()):
        if is_few(term.counts[wider := loose | term.cover(kinds)].sum(), len(term.types)):
            loose = wider
    return ~(loose[term.kinds[0]] | loose[term.kinds[1]])


@functools.lru_cache(maxsize=4)  # hosts copy their systems, and make several engines for one
def _tables(
    terms: tuple[PairFormula, ...],
    at: tuple[tuple[str, float], ...],
    tolerance: float,
    lattice: bool,
) -> PairPotentials:
    tabulated = [term for term in terms if _bulk(term, lattice).any()]
    masks = [_bulk(term, lattice) for term in tabulated]
    potentials = tabulate(tabulated, dict(at), tolerance, lattice, masks)
    Engine(pair_potentials=potentials, cutoff=terms[0].cutoff, tolerance=tolerance)  # may refuse
    return potentials
