"""The charges that minimise a quadratic energy, by preconditioned conjugate gradients.

It serves charge equilibration and electrodes. Each iteration costs one sum of potentials, and may
advance several independent systems at once. Potentials are in volts, and charges in e.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsog.runtime.memory import Array

MAX_ITERATIONS = 1000


class NoMinimumError(ValueError):
    """The energy of the system whose number is `args[0]` falls without bound."""


class NotConvergedError(RuntimeError):
    """The system whose number is `args[0]` was not settled after `args[1]` iterations."""


class Relaxed(NamedTuple):
    """The end of the iterations."""

    change: Array  # (atoms,): what to add to the charges
    gradient: Array  # (atoms,): dE/dq after that
    iterations: int


class Equilibration:
    """An energy that is quadratic in the charges of some systems.

    sizes
        The number of atoms in each system, none of them zero. Arrays hold the systems in turn.
    hessian
        Takes a change of the charges, (atoms,), and returns the change of dE/dq.
    precondition
        The reverse, roughly. It must be symmetric and positive definite.
    conserving
        Whether each system keeps its total charge.
    """

    def __init__(
        self,
        sizes: Array,
        hessian: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        conserving: bool,
    ) -> None:
        self._hessian, self._precondition = hessian, precondition
        self._owners, self._starts = np.arange(len(sizes)).repeat(sizes), sizes.cumsum() - sizes
        self._free = sizes > conserving
        self._shares = np.zeros(len(self._owners))  # of the atoms in a charge that a system gains
        if conserving:
            softness = precondition(np.ones_like(self._shares))
            self._shares = softness / self._total(softness)[self._owners]

    def spread(self, totals: Array) -> Array:
        """Divide a charge for each system among its atoms, at about the least cost in energy."""
        return self._shares * totals[self._owners]

    def chemical_potentials(self, gradient: Array) -> Array:
        """Each system's mean dE/dq, which moves no charge if its total is kept. Otherwise zero."""
        return self._total(self._shares * gradient)

    def residual(self, gradient: Array) -> Array:
        """The part of dE/dq that moves charge."""
        return gradient - self.chemical_potentials(gradient)[self._owners]

    def descent(self, gradient: Array) -> Array:
        """The change of the charges that would reach the minimum, were the preconditioner exact."""
        return self._conserved(-self._precondition(self.residual(gradient)))

    def relax(self, gradient: Array, *, volts: float = 0.0, factor: float = 0.0) -> Relaxed:
        """From charges with this dE/dq, iterate until the RMS residual of each system is under so many
        `volts`, or has shrunk by the `factor`."""
        change, direction = np.zeros((2, len(gradient)))
        unsettled, last = self._free.copy(), np.ones(len(self._free))
        allowed = self._total(np.full_like(gradient, volts**2))
        for iteration in range(MAX_ITERATIONS):
            residual = self.residual(gradient)
            downhill = -self._precondition(residual)
            square = -self._total(residual * downhill)
            if not iteration:
                goal = square * factor**2
            unsettled &= (square > goal) & (self._total(residual**2) > allowed)
            if not unsettled.any():
                return Relaxed(change, gradient, iteration)
            direction = self._conserved(self._ratio(square, last, unsettled) * direction + downhill)
            response, last = self._hessian(direction), square
            curvature = self._total(direction * response)
            if (falling := unsettled & (curvature <= 0)).any():
                raise NoMinimumError(int(falling.argmax()))
            step = self._ratio(square, curvature, unsettled)
            change, gradient = change + step * direction, gradient + step * response
        raise NotConvergedError(int(unsettled.argmax()), MAX_ITERATIONS)

    def _conserved(self, change: Array) -> Array:
        """Without the net charge that rounding has left in it."""
        return change - self.spread(self._total(change))

    def _total(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts)

    def _ratio(self, a: Array, b: Array, wanted: Array) -> Array:
        """Of the `wanted` systems, for each atom."""
        return np.divide(a, b, out=np.zeros_like(a), where=wanted)[self._owners]
