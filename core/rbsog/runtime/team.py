"""The processes that share a calculation. `rbsog.mpi` overrides the team of one that is here.

Under MPI a process that raised alone would leave the others waiting. So work that may fail is
handed to the sum that follows it, which carries its error to every process.
"""

import contextlib
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import DTypeLike

from rbsog.runtime.memory import Array


class Team:
    size, rank, machines = 1, 0, 1

    def sum(self, values: Array) -> Array:
        """The sum over processes. An error that any of them has deferred is raised on all."""
        return self.start_sum(lambda: values, values.shape, values.dtype)()

    def start_sum(
        self, compute: Callable[[], Array], shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> Callable[[], Array]:
        """Begin to sum what `compute` returns, and return the function that waits for it."""
        values = compute()
        return lambda: values

    def sum_if_agreed(self, values: Array, shared: Any, complaint: str) -> Array:
        """`sum`, and in the same message a check that every process has the same `shared`."""
        return values

    def gather(self, values: Array) -> Array:
        """Every process's few `values`, a row for each."""
        return values[None]

    def start_exchange(
        self,
        compute: Callable[[], Array],
        outgoing: dict[int, slice],
        incoming: dict[int, slice],
        received: Array,
    ) -> Callable[[], object]:
        """Begin to send other processes their slices of what `compute` returns, and to fill
        `received` from theirs. Return the function that waits for it."""
        return lambda: None

    def swap(self, sent: dict[int, Array], received: dict[int, Array]) -> None:
        """Send other processes an array each, and fill one from each."""

    def deferring(self) -> AbstractContextManager[None]:
        """Hold back an error in this block until the next sum."""
        return contextlib.nullcontext()

    def together(self) -> AbstractContextManager[None]:
        """A block whose error, on any process, is raised on all as they leave it."""
        return contextlib.nullcontext()

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """A warning, which a filter may turn into an error on some processes only."""
        with self.deferring():
            warnings.warn(message, category, stacklevel=2)

    def in_turn(self, draw: Callable[[int], Array], length: int) -> Callable[[int], Array]:
        """`draw`, a pure function of the step that gives `length` integers, with its work shared."""
        return draw
