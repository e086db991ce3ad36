"""OpenMM's expressions, read into the engine's formulas. The text is never run."""

import functools
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from rbsog.hosting import expressions

Formula: TypeAlias = expressions.Formula
Function = tuple[int, Callable[..., Formula]]  # the number of arguments, and what makes the node

_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|[-+*/^(),]|(?P<name>[^-+*/^(),\s]+)(?P<call>\()?"
)
# Each operator's precedence, the least precedence within its right operand, and its meaning
_OPERATORS = {
    "+": (0, 1, operator.add),
    "-": (0, 1, operator.sub),
    "*": (1, 2, operator.mul),
    "/": (1, 2, operator.truediv),
    "^": (3, 3, operator.pow),
}
_NEGATION = 2


def node(function: Any, arguments: int = 1) -> Function:
    """A function's name or a lookup table, of so many arguments, as an expression may call it."""
    return arguments, functools.partial(expressions.call, function)


_FUNCTIONS: dict[str, Function] = {
    **{name: node(name) for name in ("sqrt", "exp", "log", "erf", "erfc", "step", "delta")},
    **{name: node(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")},
    **{f"a{name}": node(f"arc{name}") for name in ("sin", "cos", "tan")},
    "sec": (1, lambda x: 1 / expressions.call("cos", x)),
    "csc": (1, lambda x: 1 / expressions.call("sin", x)),
    "cot": (1, lambda x: 1 / expressions.call("tan", x)),
    "abs": node("absolute"),
    "atan2": node("arctan2", 2),
    "select": node("select", 3),
    "min": node("minimum", 2),
    "max": node("maximum", 2),
    "square": (1, lambda x: x**2),
    "cube": (1, lambda x: x**3),
    "recip": (1, lambda x: 1 / x),
    "pow": (2, operator.pow),
}


def parse(
    text: str, variables: Mapping[str, Formula], functions: Mapping[str, Function]
) -> Formula:
    """An expression, then any definitions after semicolons. Each may use those that follow it."""
    expression, *definitions = text.split(";")
    names: dict[str, Formula | ValueError] = dict(variables)
    known = _FUNCTIONS | dict(functions)
    for definition in reversed(definitions):
        if definition.strip():
            name, _, body = definition.partition("=")
            try:
                names[name.strip()] = _Parser(body, names, known).whole()
            except ValueError as error:  # OpenMM lets unknown names pass in what is never used
                names[name.strip()] = error
    return _Parser(expression, names, known).whole()


class _Parser:
    """Reads one expression into a formula, by precedence climbing."""

    def __init__(
        self,
        text: str,
        names: Mapping[str, Formula | ValueError],
        functions: Mapping[str, Function],
    ) -> None:
        self._text, self._names, self._functions = text.strip(), names, functions
        self._tokens = list(_TOKEN.finditer(text))[::-1]

    def whole(self) -> Formula:
        found = self._expression(0)
        if self._tokens:
            raise self._error(f"an unexpected {self._next()!r}")
        return found

    def _expression(self, least: int) -> Formula:
        """Parse an expression, for as long as its operators have at least this precedence."""
        left = self._operand()
        while self._next() in _OPERATORS and _OPERATORS[self._next()][0] >= least:
            _, within, combine = _OPERATORS[self._tokens.pop()[0]]
            left = combine(left, self._expression(within))
        return left

    def _operand(self) -> Formula:
        if not self._tokens:
            raise self._error("an unexpected end")
        token = self._tokens.pop()
        if token["number"]:
            return expressions.formula(float(token[0]))
        if token["call"]:
            return self._call(token["name"])
        if token["name"]:
            found = self._names.get(token[0]) or self._error(f"the unknown name {token[0]!r}")
            if isinstance(found, ValueError):
                raise found
            return found
        if token[0] == "-":
            return -self._expression(_NEGATION)
        if token[0] == "(" and len(enclosed := self._enclosed()) == 1:
            return enclosed[0]
        raise self._error(f"an unexpected {token[0]!r}")

    def _call(self, name: str) -> Formula:
        arguments = self._enclosed()
        count, make = self._functions.get(name, (0, expressions.formula))
        if count != len(arguments):
            raise self._error(f"no known function {name!r} of {len(arguments)} arguments")
        return make(*arguments)

    def _enclosed(self) -> list[Formula]:
        """The expressions between commas, up to the closing parenthesis."""
        found = [self._expression(0)]
        while self._next() == ",":
            self._tokens.pop()
            found.append(self._expression(0))
        if self._next() != ")":
            raise self._error("unbalanced parentheses")
        self._tokens.pop()
        return found

    def _next(self) -> str:
        return self._tokens[-1][0] if self._tokens else ""

    def _error(self, what: str) -> ValueError:
        return ValueError(f"its expression {self._text!r} has {what}")
