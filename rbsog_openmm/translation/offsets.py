"""A NonbondedForce's parameter offsets: rows that are linear in the global parameters."""

import copy
import functools
from collections.abc import Mapping

import numpy as np

from rbsog.hosting import Array, PairFormula, expressions
from rbsog_openmm.translation.model import GlobalParameters


class Offsets:
    """Rows (n, 3) of charge or charge product, sigma and epsilon, which global parameters move.

    They are `base` plus each parameter times its `offsets`, which are rows of (index, three scales).
    """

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
        """A copy with the same offsets and another `base`."""
        other = copy.copy(self)
        other.base = base
        return other

    def at(self, values: GlobalParameters) -> Array:
        """The rows that have offsets, (touched, 3), at these values of the parameters."""
        rows, factors = self.base[self.touched], np.array([values[n] for n in self.parameters])
        np.add.at(rows, self._places, factors[self._owners, None] * self._scales)
        return rows

    def all_at(self, values: GlobalParameters) -> Array:
        """A copy of all rows, at these values of the parameters."""
        rows = self.base.copy()
        if self.parameters:
            rows[self.touched] = self.at(values)
        return rows

    def lennard_jones(self, cutoff: float, switch: float | None, exclusions: Array) -> PairFormula:
        """Lennard-Jones between the `reshaped` atoms and all, by Lorentz and Berthelot's rule."""
        atoms = len(self.base)
        per_atom: dict[object, Array] = {column: self.base[:, column] for column in (1, 2)}
        for (n, name), column in ((each, c) for each in enumerate(self.parameters) for c in (1, 2)):
            own = self._owners == n
            scales = np.bincount(self.touched[self._places[own]], self._scales[own, column], atoms)
            if scales.any():
                per_atom[name, column] = scales

        def moved(column: int, side: int) -> expressions.Formula:
            own = functools.partial(expressions.atom_parameter, side=side)
            names = [name for name in self.parameters if (name, column) in per_atom]
            shifts = (expressions.variable(name) * own((name, column)) for name in names)
            return sum(shifts, own(column))

        epsilon = expressions.call("sqrt", moved(2, 0) * moved(2, 1))
        # Without its sigma, a decoupled atom cannot overflow where it lies on another.
        sigma = (moved(1, 0) + moved(1, 1)) / 2 * (1 - expressions.call("delta", epsilon))
        ratio6 = (sigma / expressions.DISTANCE) ** 6
        return PairFormula(
            4 * epsilon * ratio6 * (ratio6 - 1),
            per_atom,
            atoms,
            cutoff=cutoff,
            switch=switch,
            exclusions=exclusions,
            groups=[(self.reshaped, np.arange(atoms))],
        )
