"""A pair energy that is given by a formula, and the atoms that feel it."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rbsog.interactions.formulas.expressions import Formula, atom_parameter, formula
from rbsog.interactions.formulas.interpreter import Constants, Interpreter, of_pairs
from rbsog.interactions.modifiers import TruncatedCurve
from rbsog.interactions.pairs import pair_keys
from rbsog.interactions.tail import tail_integrand
from rbsog.runtime.memory import Array

MOST_TYPES = 1000
_TAIL_ORDERS = (12, 24, 96, 384, 1536)  # of Gauss's rule
_SETTLED = 1e-6
_KINDS_AT_ONCE = 512


class PairFormula:
    """A pair energy that is given by a formula, among so many `atoms`, in eV and angstrom.

    energy
        A formula of the DISTANCE, the two atoms' `atom_parameter`s, and shared variables named by
        strings. It must not depend on the order of the two.
    per_atom
        The parameters by name, each (atoms,). Atoms that agree in all are of one type.
    switch
        The distance from which a quintic takes the energy to zero at the cutoff.
    exclusions
        (n, 2): the pairs that do not feel it.
    groups
        Pairs of sets of atoms. If there are any, two atoms feel the energy once for each group that has
        them on opposite sides.

    A kind is a pair of types that feels the energy, at some values of the shared variables.
    """

    def __init__(
        self,
        energy: Formula,
        per_atom: Mapping[Any, Array],
        atoms: int,
        *,
        cutoff: float,
        switch: float | None = None,
        exclusions: Any = (),
        groups: Sequence[Sequence[Array]] = (),
    ) -> None:
        self.cutoff, self.switch, self.grouped = cutoff, switch, bool(groups)
        exclusions = np.asarray(exclusions, np.int64).reshape(-1, 2)
        self.excluded = np.unique(pair_keys(np.sort(exclusions, axis=1)))
        columns = dict(per_atom)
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
        self.types, self._per_atom = types.ravel(), dict(zip(used, rows.T[1:], strict=True))

        pairs = np.array(np.triu_indices(len(rows)))
        dependence = self.program.dependence(self._parameters_of(pairs), self.parameters)
        felt, *moved = (np.broadcast_to(x, pairs.shape[1]) for x in (dependence[0], *dependence[1]))
        turned = self.program.dependence(self._parameters_of(pairs[::-1]), ())[0]
        felt = felt | turned
        self.kinds = pairs[:, felt]  # (2, kinds)
        self.moved_by = {name: by[felt] for name, by in zip(self.parameters, moved, strict=True)}
        self.kind_of = np.full((len(rows), len(rows)), -1, np.int32)
        self.kind_of[*self.kinds] = self.kind_of[*self.kinds[::-1]] = np.arange(felt.sum())
        self._tail = functools.lru_cache(maxsize=256)(self._integrate_tail)

    @property
    def exclusions(self) -> Array:
        """The excluded pairs, (n, 2): each once, sorted, and with the lower index first."""
        return np.column_stack([self.excluded >> 32, self.excluded & 0xFFFFFFFF])

    def key(self, values: Mapping[str, float]) -> tuple[float, ...]:
        """The values of the shared variables that this formula uses, as a key for caches."""
        return tuple([values[name] for name in self.parameters])

    def constants(self, values: Mapping[str, float]) -> Constants:
        """The parts of the formula that do not depend on the distance, for each kind."""
        return self.program.constants({**self._kinds_parameters, **values})

    def among(self, kinds: Array) -> Array:
        """The kind of each two types, (types, types), or -1 unless the mask `kinds` marks it."""
        return np.where(np.append(kinds, False)[self.kind_of], self.kind_of, -1)

    def cover(self, kinds: Array) -> Array:
        """A mask of types with few atoms, such that each of the marked `kinds` has one of them."""
        (a, b), chosen = self.kinds[:, kinds], np.zeros(len(self.counts), bool)
        chosen[a[a == b]] = True
        left = ~(chosen[a] | chosen[b])
        chosen[np.where(self.counts[a] <= self.counts[b], a, b)[left]] = True
        return chosen

    def tail(self, values: Mapping[str, float]) -> float:
        """The tail energy times the volume, in eV angstrom^3, at these shared variables.

        As in OpenMM, the average is over the N (N + 1) / 2 pairs i <= j, and in groups no atom is
        paired with itself.
        """
        return self._tail(self.key(values))

    @functools.cached_property
    def _tail_weights(self) -> Array:
        """4 pi times the number of pairs of each kind, (kinds,), as `tail` counts them."""
        (first, second), atoms = self.counts[self.kinds], len(self.types)
        alike = first * (first + (-1 if self.grouped else 1)) / 2
        pairs = np.where(self.kinds[0] == self.kinds[1], alike, first * second)
        return 4 * math.pi * atoms / (atoms + 1) * pairs

    def _integrate_tail(self, key: tuple[float, ...]) -> float:
        weights, counted, total = self._tail_weights, np.flatnonzero(self._tail_weights), 0.0
        constants = self.constants(dict(zip(self.parameters, key, strict=True)))
        for start in range(0, len(counted), _KINDS_AT_ONCE):
            kinds, last = counted[start : start + _KINDS_AT_ONCE], math.nan
            energy = functools.partial(self.program.energy, of_pairs(constants, kinds[:, None]))
            curve = TruncatedCurve(energy, self.cutoff, self.switch)
            for order in _TAIL_ORDERS:
                parts = weights[kinds] * tail_integrand(curve, order)[1].sum(axis=-1)
                # A curve with corners settles slowly, so the last rule is asked for less.
                allowed = _SETTLED * (1e3 if order == _TAIL_ORDERS[-1] else 1)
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

    def check_symmetry(self, values: Mapping[str, float]) -> None:
        """Raise a ValueError if the energy changes when a pair's two atoms are swapped."""
        r = np.linspace(0.03, 0.99, 9)[:, None] * self.cutoff
        turned = self.program.constants({**self._parameters_of(self.kinds[::-1]), **values})
        one, other = (self.program.energy(c, r) for c in (self.constants(values), turned))
        if not np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True):
            raise ValueError("its energy depends on the order of the two particles")

    @functools.cached_property
    def _kinds_parameters(self) -> dict[Hashable, Array]:
        return self._parameters_of(self.kinds)

    def _parameters_of(self, pairs: Array) -> dict[Hashable, Array]:
        return {
            (name, side): column[pairs[side]]
            for name, column in self._per_atom.items()
            for side in (0, 1)
        }


def _opposite(group: int) -> Formula:
    """1 if a pair's atoms are on opposite sides of this group, and otherwise 0."""
    ways = (
        atom_parameter((group, 0), side) * atom_parameter((group, 1), 1 - side) for side in (0, 1)
    )
    return Formula(np.maximum, *ways)
