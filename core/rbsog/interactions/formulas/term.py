"""A pair energy that is given by a formula, and the atoms that feel it."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rbsog.interactions.formulas.graph import Formula, formula, variable
from rbsog.interactions.formulas.interpreter import Constants, Interpreter
from rbsog.interactions.pairs import pair_keys
from rbsog.runtime.memory import Array

MOST_TYPES = 1000
Values = Mapping[str, float]  # of the parameters that all atoms share


def trait(name: Hashable, side: int) -> Formula:
    """A parameter of the pair's first (0) or second (1) atom."""
    return variable((name, side))


class PairTerm:
    """`energy` between atoms within the `cutoff`, in eV and angstrom.

    energy
        A formula of the DISTANCE, the two atoms' `trait`s, and shared variables named by strings. It
        must not depend on the order of the two.
    traits
        A value for each atom, by name. Atoms that agree in all are of one type.
    switch
        The distance from which a quintic takes the energy to zero at the cutoff.
    groups
        Pairs of sets of atoms. If there are any, two atoms feel the energy once for each group that has
        them on opposite sides.

    A kind is a pair of types that feels the energy, at some values of the shared variables.
    """

    def __init__(
        self,
        energy: Formula,
        traits: Mapping[Any, Array],
        atoms: int,
        *,
        cutoff: float,
        switch: float | None,
        exclusions: Array,
        groups: Sequence[Sequence[Array]] = (),
    ) -> None:
        self.cutoff, self.switch, self.grouped = cutoff, switch, bool(groups)
        self.excluded = np.unique(pair_keys(np.sort(exclusions, axis=1)))
        columns = dict(traits)
        if groups:
            energy = energy * sum(map(_opposite, range(len(groups))), formula(0))
            for n, sets in enumerate(groups):
                columns |= {(n, s): np.isin(np.arange(atoms), sets[s]) * 1.0 for s in (0, 1)}
        self.program = Interpreter(energy)
        self.parameters = sorted(name for name in self.program.variables if isinstance(name, str))

        used = [name for name in columns if {(name, 0), (name, 1)} & self.program.variables.keys()]
        rows = np.column_stack([np.zeros(atoms), *(columns[name] for name in used)])
        rows, types, self.counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        if len(rows) > MOST_TYPES:
            raise ValueError(f"it has {len(rows)} types of particle, and the limit is {MOST_TYPES}")
        self.types, self._traits = types.ravel(), dict(zip(used, rows.T[1:], strict=True))

        pairs = np.array(np.triu_indices(len(rows)))
        dependence = self.program.dependence(self._traits_of(pairs), self.parameters)
        felt, *moved = (np.broadcast_to(x, pairs.shape[1]) for x in (dependence[0], *dependence[1]))
        turned = self.program.dependence(self._traits_of(pairs[::-1]), ())[0]
        felt = felt | turned
        self.kinds = pairs[:, felt]  # (2, kinds)
        self.moved_by = {name: by[felt] for name, by in zip(self.parameters, moved, strict=True)}
        self.kind_of = np.full((len(rows), len(rows)), -1, np.int32)
        self.kind_of[*self.kinds] = self.kind_of[*self.kinds[::-1]] = np.arange(felt.sum())

    @property
    def exclusions(self) -> Array:
        return np.column_stack([self.excluded >> 32, self.excluded & 0xFFFFFFFF])

    def key(self, values: Values) -> tuple[float, ...]:
        """The values that matter to this term."""
        return tuple([values[name] for name in self.parameters])

    def constants(self, values: Values) -> Constants:
        """The program's first stage, for each kind."""
        return self.program.constants({**self._kinds_traits, **values})

    def among(self, kinds: Array) -> Array:
        """`kind_of`, with -1 for all but the marked `kinds`."""
        return np.where(np.append(kinds, False)[self.kind_of], self.kind_of, -1)

    def cover(self, kinds: Array) -> Array:
        """Types with few atoms, such that each of the marked `kinds` has one of them."""
        (a, b), chosen = self.kinds[:, kinds], np.zeros(len(self.counts), bool)
        chosen[a[a == b]] = True
        left = ~(chosen[a] | chosen[b])
        chosen[np.where(self.counts[a] <= self.counts[b], a, b)[left]] = True
        return chosen

    def check_symmetry(self, values: Values) -> None:
        r = np.linspace(0.03, 0.99, 9)[:, None] * self.cutoff
        turned = self.program.constants({**self._traits_of(self.kinds[::-1]), **values})
        one, other = (self.program.energy(c, r) for c in (self.constants(values), turned))
        if not np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise ValueError("its energy depends on the order of the two particles")

    @functools.cached_property
    def _kinds_traits(self) -> dict[Hashable, Array]:
        return self._traits_of(self.kinds)

    def _traits_of(self, pairs: Array) -> dict[Hashable, Array]:
        return {
            (name, side): column[pairs[side]]
            for name, column in self._traits.items()
            for side in (0, 1)
        }


def is_few(some: int, atoms: int) -> bool:
    """Whether the pairs of so many atoms cost little beside the engine's pair loop."""
    return 8 * some <= atoms


def _opposite(group: int) -> Formula:
    ways = (trait((group, 0), side) * trait((group, 1), 1 - side) for side in (0, 1))
    return Formula(np.maximum, *ways)
