"""The builder of formulas: graphs of array functions, and their derivatives by the distance.

Start from `DISTANCE`, `atom_parameter`s and shared `variable`s. Combine them by arithmetic, and
`call` functions and lookup tables on them.
"""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from rbsog.runtime.memory import Array

Operand: TypeAlias = "Formula | float"


class Formula:
    """A number, a variable, or a function of other formulas. Arithmetic builds larger ones."""

    def __init__(self, function: Any, *arguments: Operand, leaf: Hashable = None) -> None:
        self.function, self.leaf = function, leaf
        self.arguments: tuple[Formula, ...] = tuple(map(formula, arguments))

    def equals(self, number: float) -> bool:
        return self.function is float and self.leaf == number

    def __add__(self, other: Operand) -> "Formula":
        other = formula(other)
        return (
            other if self.equals(0) else self if other.equals(0) else Formula(np.add, self, other)
        )

    def __sub__(self, other: Operand) -> "Formula":
        other = formula(other)
        if self.equals(0) or other.equals(0):
            return self if other.equals(0) else -other
        return Formula(np.subtract, self, other)

    def __mul__(self, other: Operand) -> "Formula":
        other = formula(other)
        if self.equals(0) or other.equals(1):
            return self
        return other if other.equals(0) or self.equals(1) else Formula(np.multiply, self, other)

    def __truediv__(self, other: Operand) -> "Formula":
        return self if self.equals(0) else Formula(np.divide, self, other)

    def __pow__(self, other: Operand) -> "Formula":
        return Formula(power, self, other)

    def __neg__(self) -> "Formula":
        return self if self.equals(0) else Formula(np.negative, self)

    def __rsub__(self, other: float) -> "Formula":
        return formula(other) - self

    def __rtruediv__(self, other: float) -> "Formula":
        return formula(other) / self

    __radd__, __rmul__ = __add__, __mul__


def formula(value: Operand) -> Formula:
    """A number as a formula. A formula is returned as it is."""
    return value if isinstance(value, Formula) else Formula(float, leaf=float(value))


def variable(name: Hashable) -> Formula:
    """A parameter that all atoms share, such as a lambda. Its value is given at each evaluation."""
    return Formula(None, leaf=name)


def atom_parameter(name: Hashable, side: int) -> Formula:
    """A per-atom parameter of the pair's first (0) or second (1) atom."""
    return variable((name, side))


DISTANCE = variable(("distance",))  # in angstrom


def call(function: "str | Discrete | Interpolated", *arguments: Operand) -> Formula:
    """A lookup table, or a function whose derivative is known, of other formulas.

    Functions go by NumPy's names. There are also "erf", "erfc", "step", "delta" and "select".
    """
    return Formula(_FUNCTIONS[function] if isinstance(function, str) else function, *arguments)


def nodes_of(formulas: Iterable[Formula]) -> list[Formula]:
    """All nodes of these formulas, each once and after its arguments."""
    found: dict[Formula, None] = {}
    waiting = list(formulas)
    while waiting:
        if missing := [each for each in waiting[-1].arguments if each not in found]:
            waiting += missing
        else:
            found[waiting.pop()] = None
    return list(found)


def slope_of(whole: Formula) -> Formula:
    """The formula's derivative by the distance, as another formula."""
    slopes: dict[Formula, Formula] = {}
    for node in nodes_of([whole]):
        inner = [slopes[each] for each in node.arguments]
        if all(each.equals(0) for each in inner):
            slopes[node] = formula(node is DISTANCE)
        elif node.function in _RULES:
            slopes[node] = _RULES[node.function](node, *node.arguments, *inner)
        else:
            partials = node.function.partials(node.arguments)
            slopes[node] = sum((p * d for p, d in zip(partials, inner, strict=True)), formula(0))
    return slopes[whole]


def power(base: Array, exponent: Any) -> Array:
    """base ** exponent. A small whole exponent is multiplied out, which is several times faster."""
    if isinstance(exponent, np.ndarray) or not (abs(exponent) <= 32 and exponent % 1 == 0):
        return np.power(base, exponent)
    if exponent <= 0:
        return 1 / power(base, -exponent) if exponent else np.power(base, 0)
    result = base
    for digit in f"{int(exponent):b}"[1:]:
        result = result * result * base if digit == "1" else result * result
    return result


def erf(x: Array) -> Array:
    return scipy.special.erf(x)


def erfc(x: Array) -> Array:
    return scipy.special.erfc(x)


def step(x: Array) -> Array:
    """1 where x >= 0, and otherwise 0."""
    return (x >= 0) * 1.0


def delta(x: Array) -> Array:
    """1 where x == 0, and otherwise 0."""
    return (x == 0) * 1.0


def select(condition: Array, chosen: Array, otherwise: Array) -> Array:
    """`chosen` where the condition is not zero, and `otherwise` where it is."""
    return np.where(condition != 0, chosen, otherwise)[()]


def _power_rule(f: Formula, x: Formula, y: Formula, dx: Formula, dy: Formula) -> Formula:
    return y * x ** (y - 1) * dx + f * Formula(np.log, x) * dy


_step, _select, _sqrt, _exp = (
    functools.partial(Formula, f) for f in (step, select, np.sqrt, np.exp)
)
_GAUSSIAN = 2 / math.sqrt(math.pi)
# From a node f, its arguments and their slopes, to its own slope.
_RULES: dict[Any, Callable[..., Formula]] = {
    np.add: lambda f, x, y, dx, dy: dx + dy,
    np.subtract: lambda f, x, y, dx, dy: dx - dy,
    np.multiply: lambda f, x, y, dx, dy: dx * y + x * dy,
    np.divide: lambda f, x, y, dx, dy: (dx - f * dy) / y,
    np.negative: lambda f, x, dx: -dx,
    power: _power_rule,
    np.sqrt: lambda f, x, dx: 0.5 * dx / f,
    np.exp: lambda f, x, dx: f * dx,
    np.log: lambda f, x, dx: dx / x,
    np.sin: lambda f, x, dx: Formula(np.cos, x) * dx,
    np.cos: lambda f, x, dx: -Formula(np.sin, x) * dx,
    np.tan: lambda f, x, dx: (1 + f * f) * dx,
    np.arcsin: lambda f, x, dx: dx / _sqrt(1 - x * x),
    np.arccos: lambda f, x, dx: -dx / _sqrt(1 - x * x),
    np.arctan: lambda f, x, dx: dx / (1 + x * x),
    np.arctan2: lambda f, y, x, dy, dx: (x * dy - y * dx) / (x * x + y * y),
    np.sinh: lambda f, x, dx: Formula(np.cosh, x) * dx,
    np.cosh: lambda f, x, dx: Formula(np.sinh, x) * dx,
    np.tanh: lambda f, x, dx: (1 - f * f) * dx,
    erf: lambda f, x, dx: _exp(-x * x) * (_GAUSSIAN * dx),
    erfc: lambda f, x, dx: _exp(-x * x) * (-_GAUSSIAN * dx),
    np.absolute: lambda f, x, dx: _select(_step(x), dx, -dx),
    np.minimum: lambda f, x, y, dx, dy: _select(_step(x - y), dy, dx),
    np.maximum: lambda f, x, y, dx, dy: _select(_step(x - y), dx, dy),
    select: lambda f, c, x, y, dc, dx, dy: _select(c, dx, dy),
    **dict.fromkeys((step, delta, np.floor, np.ceil), lambda *_: formula(0)),
}
_FUNCTIONS = {function.__name__: function for function in _RULES}


class Discrete:
    """A lookup table in any dimension: the entry at the nearest whole indices, or NaN outside."""

    def __init__(self, values: Array) -> None:
        self._values = np.pad(values, 1, constant_values=np.nan)

    def __call__(self, *indices: Array) -> Array:
        padded = [np.nan_to_num(np.floor(index + 1.5)) for index in indices]
        ends = zip(padded, self._values.shape, strict=True)
        return self._values[tuple(np.clip(index, 0, size - 1).astype(int) for index, size in ends)]

    def partials(self, arguments: Sequence[Formula]) -> list[Formula]:
        return [formula(0)] * len(arguments)


class Interpolated:
    """A lookup table in any dimension, interpolated by a cubic spline along each axis.

    It is `periodic`, or else natural and zero outside the `ranges`, which are (dimensions, 2).
    """

    def __init__(self, values: Array, ranges: Array, periodic: bool) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline  # slow to import

        self._low, self._high = np.transpose(ranges)
        self._periodic, self._orders = periodic, np.zeros(values.ndim, int)
        self.spacings = (self._high - self._low) / (np.array(values.shape) - 1)
        ends, knots = "periodic" if periodic else "natural", []
        for axis, (low, high) in enumerate(ranges):
            points = np.linspace(low, high, values.shape[axis])
            along = make_interp_spline(points, values, bc_type=ends, axis=axis)
            values = np.moveaxis(along.c, 0, axis)
            knots.append(along.t)
        self._spline = NdBSpline(tuple(knots), values, 3)

    def __call__(self, *coordinates: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        if self._periodic:
            points = self._low + (points - self._low) % (self._high - self._low)
        outside = ((points < self._low) | (points > self._high)).any(axis=-1)
        return np.where(outside, 0.0, self._spline(points, nu=self._orders))[()]

    def partials(self, arguments: Sequence[Formula]) -> list[Formula]:
        derivatives = [copy.copy(self) for _ in arguments]
        for derivative, more in zip(derivatives, np.eye(len(arguments), dtype=int), strict=True):
            derivative._orders = self._orders + more
        return [Formula(derivative, *arguments) for derivative in derivatives]
