"""A pair's energy and slope as a straight list of array operations, in two stages.

What does not depend on the distance is computed once for each pair of types, when a parameter
changes. The rest runs over thousands of pairs at a time, so nothing has to be compiled to machine code.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from rbsog.interactions.formulas.expressions import (
    DISTANCE,
    Formula,
    nodes_of,
    power,
    select,
    slope_of,
)
from rbsog.runtime.memory import Array

Step = tuple[int, Any, tuple[int, ...]]  # where the result goes, the function, and its arguments
Constants = list[Any]  # each is one number, or an array with one for each pair


class Interpreter:
    """Evaluates one formula and its slope by the distance, for many pairs at once, in NumPy."""

    def __init__(self, energy: Formula) -> None:
        slots: dict[Hashable, int] = {(None, DISTANCE.leaf): 0}  # equal nodes share one
        place: dict[Formula, int] = {}
        self._numbers: dict[int, Any] = {}
        self.variables: dict[Hashable, int] = {}
        self._fixed: list[Step] = []
        self.steps: list[Step] = []  # those that depend on the distance
        varying = {0}

        def add(output: Formula) -> int:
            for node in nodes_of([output]):
                arguments = tuple(place[each] for each in node.arguments)
                key = node.function, arguments or node.leaf
                known, place[node] = key in slots, slots.setdefault(key, len(slots))
                if known:
                    continue
                if node.function is float:
                    self._numbers[place[node]] = np.float64(node.leaf)  # type: ignore[arg-type]
                elif node.function is None:
                    self.variables[node.leaf] = place[node]
                elif varying.isdisjoint(arguments):
                    self._fixed.append((place[node], node.function, arguments))
                else:
                    self.steps.append((place[node], node.function, arguments))
                    varying.add(place[node])
            return place[output]

        self._energy = add(energy)
        self._energy_steps = list(self.steps)
        self._slope = add(slope_of(energy))
        used = {self._energy, self._slope}.union(*(arguments for *_, arguments in self.steps))
        self._constants = sorted(used - varying)

    def constants(self, variables: Mapping[Any, Any]) -> Constants:
        """The first stage: all that does not depend on the distance, at these values by name.

        A constant that is the same for all pairs becomes one number.
        """
        found = _run(self._fixed, self._start(variables))
        values = [found[slot] for slot in self._constants]
        return [v.flat[0] if v.size and (v == v.flat[0]).all() else v for v in values]

    def energy(self, constants: Constants, r: Array) -> Array:
        return _spread(self._second_stage(self._energy_steps, constants, r)[self._energy], r)

    def energy_and_slope(self, constants: Constants, r: Array) -> tuple[Array, Array]:
        found = self.intermediates(constants, r)
        return _spread(found[self._energy], r), _spread(found[self._slope], r)

    def intermediates(self, constants: Constants, r: Array) -> dict[int, Array]:
        """The value of every slot that the `steps` name."""
        return self._second_stage(self.steps, constants, r)

    def dependence(
        self, known: Mapping[Any, Any], names: Sequence[Hashable]
    ) -> tuple[Array, list[Array]]:
        """Whether the energy may be other than zero, and whether it may depend on each of the `names`.

        Only some variables are `known`. The others, and the distance, may have any finite value.
        """
        found = self._start(dict.fromkeys(self.variables, np.nan) | dict(known))
        found[0] = np.nan
        steps = sorted(self._fixed + self._energy_steps)
        with np.errstate(all="ignore"):
            for slot, function, arguments in steps:
                found[slot] = _if_known(function, *(found[each] for each in arguments))

        def depends(name: Hashable) -> Array:
            on: dict[int, Any] = {slot: slot == self.variables[name] for slot in self._inputs()}
            for slot, function, arguments in steps:
                inner = [on[each] for each in arguments]
                if function is select:
                    condition = found[arguments[0]]
                    inner[1:] = inner[1] & (condition != 0), inner[2] & ~(abs(condition) > 0)
                on[slot] = np.isnan(found[slot]) & (sum(inner) > 0)
            return on[self._energy]

        return found[self._energy] != 0, [depends(name) for name in names]

    def _inputs(self) -> list[int]:
        return [0, *self._numbers, *self.variables.values()]

    def _start(self, variables: Mapping[Any, Any]) -> dict[int, Any]:
        given = {slot: np.float64(variables[name]) for name, slot in self.variables.items()}
        return self._numbers | given

    def _second_stage(self, steps: list[Step], constants: Constants, r: Array) -> dict[int, Array]:
        return _run(steps, dict(zip((0, *self._constants), (r, *constants), strict=True)))


def of_pairs(constants: Constants, pairs: Any) -> Constants:
    """The constants of the pairs at these indices. Those that all pairs share stay single numbers."""
    return [each.take(pairs) if each.ndim else each for each in constants]


def _run(steps: list[Step], slots: dict[int, Any]) -> dict[int, Any]:
    with np.errstate(all="ignore"):  # a branch that is not selected may overflow
        for slot, function, arguments in steps:
            slots[slot] = function(*[slots[each] for each in arguments])
    return slots


def _spread(values: Array, r: Array) -> Array:
    return values if values.ndim >= r.ndim and values.size >= r.size else values + np.zeros_like(r)


def _if_known(function: Any, *arguments: Array) -> Array:
    """Apply a function to arguments in which NaN stands for any finite value."""
    first, last = arguments[0], arguments[-1]
    if function is power:
        return np.power(first, last)  # 1 ** NaN and NaN ** 0 are 1
    unknown = np.isnan(first if function is select else sum(arguments))
    values = np.where(unknown, np.nan, function(*arguments))
    if function is np.multiply or function is np.divide:
        return np.where((first == 0) | ((last == 0) & (function is np.multiply)), 0.0, values)
    return values
