"""The processes that share a calculation. `rbsog.mpi` overrides the team of one that is here."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager

from rbsog.runtime.memory import Array


class Team:
    size = 1

    def sum(self, values: Array) -> Array:
        """The sum over processes. An error that any of them has deferred is raised on all."""
        return self.start_sum(values)()

    def start_sum(self, values: Array) -> Callable[[], Array]:
        """Begin `sum`, and return the function that waits for it."""
        return lambda: values

    def deferring(self) -> AbstractContextManager[None]:
        """Hold back an error in this block until the next sum, so that nobody waits forever."""
        return contextlib.nullcontext()

    def together(self) -> AbstractContextManager[None]:
        """A block whose error, on any process, is raised on all as they leave it."""
        return contextlib.nullcontext()

    def in_turn(self, draw: Callable[[int], Array], length: int) -> Callable[[int], Array]:
        """`draw`, a pure function of the step that gives `length` integers, with its work shared."""
        return draw
