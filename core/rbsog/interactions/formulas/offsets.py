"""Rows of (charge or charge product, sigma, epsilon) that are linear in shared parameters."""

import copy
from collections.abc import Mapping

import numpy as np

from rbsog.interactions.formulas.graph import DISTANCE, Formula, delta, variable
from rbsog.interactions.formulas.term import PairTerm, Values, trait
from rbsog.runtime.memory import Array


class Offsets:
    """`base` plus each parameter times its `offsets`, which are rows of (index, the three scales)."""

    def __init__(self, base: Array, offsets: Mapping[str, Array]) -> None:
        self.base, self.parameters = base, sorted(offsets)
        listed = [offsets[name] for name in self.parameters]
        rows = np.vstack([np.empty((0, 4)), *listed])
        self.touched, self._places = np.unique(rows[:, 0].astype(int), return_inverse=True)
        self._owners = np.repeat(np.arange(len(listed)), [len(each) for each in listed])
        self._scales = rows[:, 1:]
        # The rows whose Lennard-Jones parameters may change
        self.reshaped = np.unique(rows[self._scales[:, 1:].any(axis=1), 0].astype(int))

    def with_base(self, base: Array) -> "Offsets":
        """The same offsets of other rows."""
        other = copy.copy(self)
        other.base = base
        return other

    def at(self, values: Values) -> Array:
        """The `touched` rows."""
        rows, factors = self.base[self.touched], np.array([values[n] for n in self.parameters])
        np.add.at(rows, self._places, factors[self._owners, None] * self._scales)
        return rows

    def all_at(self, values: Values) -> Array:
        """A copy of all rows, at these values of the parameters."""
        rows = self.base.copy()
        if self.parameters:
            rows[self.touched] = self.at(values)
        return rows

    def lennard_jones(self, cutoff: float, switch: float | None, exclusions: Array) -> PairTerm:
        """Between the `reshaped` atoms and all atoms, with Lorentz and Berthelot's mixing."""
        atoms = len(self.base)
        traits: dict[object, Array] = {column: self.base[:, column] for column in (1, 2)}
        for (n, name), column in ((each, c) for each in enumerate(self.parameters) for c in (1, 2)):
            own = self._owners == n
            scales = np.bincount(self.touched[self._places[own]], self._scales[own, column], atoms)
            if scales.any():
                traits[name, column] = scales

        def moved(column: int, side: int) -> Formula:
            names = [name for name in self.parameters if (name, column) in traits]
            shifts = (variable(name) * trait((name, column), side) for name in names)
            return sum(shifts, trait(column, side))

        epsilon = Formula(np.sqrt, moved(2, 0) * moved(2, 1))
        # Without its sigma, a decoupled atom cannot overflow where it lies on another.
        sigma = (moved(1, 0) + moved(1, 1)) / 2 * (1 - Formula(delta, epsilon))
        ratio6 = (sigma / DISTANCE) ** 6
        return PairTerm(
            4 * epsilon * ratio6 * (ratio6 - 1),
            traits,
            atoms,
            cutoff=cutoff,
            switch=switch,
            exclusions=exclusions,
            groups=[(self.reshaped, np.arange(atoms))],
        )
