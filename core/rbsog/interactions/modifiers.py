"""Cutoff modifiers: the ways in which a pair's energy may reach the cutoff.

Lengths are in cutoffs. `twelve_six` is compiled into the pair loop, and returns the modified
c12 / r^12 - c6 / r^6 and its force over r. `TruncatedCurve` is the same in NumPy, for any curve.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.term import PairTerm
from rbsog.runtime.compiler import inline, method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, horner, where

Curve = Callable[[Array], Array]  # from distances in angstrom to energies in eV
Distances = tuple[Vector, Vector, Vector]  # r^2, 1 / r and 1 / r^2
QUINTIC, _CUBIC = (1.0, 0.0, 0.0, -10.0, 15.0, -6.0), (1.0, 0.0, -3.0, 2.0)


class Abrupt(NamedTuple):
    """No modifier: the energy drops to zero at the cutoff."""

    unused: bool = False  # Numba cannot tell empty tuples apart

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        return _plain(c12, c6, distances[2])


class Shifted(NamedTuple):
    """The potential shift: the energy at the cutoff is subtracted."""

    unused: bool = False

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        energy, force = _plain(c12, c6, distances[2])
        return energy - (c12 - c6), force


class PotentialSwitch(NamedTuple):
    """A quintic in r takes the energy to zero, from `start` on. Lengths are in cutoffs."""

    start: float

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        (r2, inverse_r, inverse_r2), rate = distances, 1 / (1 - self.start)
        energy, force = _plain(c12, c6, inverse_r2)
        progress = r2 * inverse_r * rate - self.start * rate
        kept, slope = horner(QUINTIC, _positive(progress))
        return energy * kept, force * kept - energy * slope * rate * inverse_r

    def applied(self, energies: Array, r: Array) -> Array:
        progress = np.maximum(0, r - self.start) / (1 - self.start)
        return energies * np.polyval(QUINTIC[::-1], progress)


class CharmmSwitch(NamedTuple):
    """CHARMM's cubic in r^2 takes the energy to zero, from `start` on."""

    start: float

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        rate = 1 / (1 - self.start**2)
        energy, force = _plain(c12, c6, distances[2])
        progress = distances[0] * rate - self.start**2 * rate
        kept, slope = horner(_CUBIC, _positive(progress))
        return energy * kept, force * kept - energy * slope * (2 * rate)

    def applied(self, energies: Array, r: Array) -> Array:
        progress = np.maximum(0, r * r - self.start**2) / (1 - self.start**2)
        return energies * np.polyval(_CUBIC[::-1], progress)


class ForceSwitch(NamedTuple):
    """The force switch of Steinbach and Brooks, J. Comput. Chem. 15, 667.

    From `start` on, in cutoffs, r^-2n goes as (r^-n - 1)^2.
    """

    start: float

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        (r2, inverse_r, inverse_r2), start3 = distances, self.start**3
        inverse_r3 = inverse_r * inverse_r2
        inverse_r6, within = inverse_r3 * inverse_r3, r2 < self.start**2
        repulsion = c12 * where(within, inverse_r6, (inverse_r6 - 1) * (1 / (1 - start3**2)))
        attraction = c6 * where(within, inverse_r3, (inverse_r3 - 1) * (1 / (1 - start3)))
        rest = where(within, c12 * start3**-2 - c6 * (1 / start3), repulsion - attraction)
        repulsion, attraction = repulsion * inverse_r6, attraction * inverse_r3
        return repulsion - attraction - rest, (12 * repulsion - 6 * attraction) * inverse_r2

    def powers(self, c12: float, c6: float, r: Array) -> Array:
        def switched(n: int) -> Array:
            beyond = (r**-n - 1) ** 2 / (1 - self.start**n)
            return np.where(r < self.start, r ** (-2 * n) - self.start**-n, beyond)

        return c12 * switched(6) - c6 * switched(3)


CutoffModifier = Abrupt | Shifted | PotentialSwitch | CharmmSwitch | ForceSwitch


_SWITCHES: dict[str, Any] = {
    "potential": PotentialSwitch,
    "charmm": CharmmSwitch,
    "force": ForceSwitch,
}
SWITCH_FORMS = tuple(_SWITCHES)


def modifier_of(term: PairTerm, cutoff: float) -> CutoffModifier:
    """The variant of the kernels that ends a term at this cutoff, in angstrom."""
    if term.switch is None:
        return Shifted() if term.shift is True else Abrupt()
    return _SWITCHES[term.switch_form](term.switch / cutoff)


class TruncatedCurve(NamedTuple):
    """One pair's energy against the distance, and how it ends at its cutoff, in eV and angstrom.

    Every kind of term is brought to this form for its table, its tail and its recognition.
    """

    energy: Curve  # before any modifier. It may return a row for each of several pairs.
    cutoff: float
    switch: float | None = None
    switch_form: str = "potential"
    shift: bool = False
    powers: tuple[float, float] = (0.0, 0.0)  # C12 and C6, which the force switch treats apart
    breaks: Sequence[float] = ()

    @classmethod
    def twelve_six(cls, c12: float, c6: float, cutoff: float, **modifier: Any) -> "TruncatedCurve":
        """c12 / r^12 - c6 / r^6, with any of the keywords `switch`, `switch_form` and `shift`."""
        return cls(lambda r: (c12 / r**6 - c6) / r**6, cutoff, powers=(c12, c6), **modifier)

    def modified(self, r: Array, plain: Array | None = None) -> Array:
        """The energies within the cutoff, as the pair loop has them. The `plain` ones may be known."""
        end, energies = self.cutoff, self.energy(r) if plain is None else plain
        if self.shift:  # from just inside, where a curve that cuts itself still holds
            return energies - self.energy(np.array([end * (1 - 1e-15)]))
        if self.switch is None:
            return energies
        switch = _SWITCHES[self.switch_form](self.switch / end)
        if isinstance(switch, ForceSwitch):
            return switch.powers(self.powers[0] / end**12, self.powers[1] / end**6, r / end)
        return switch.applied(energies, r / end)


@inline
def _plain(c12: Vector, c6: Vector, inverse_r2: Vector) -> tuple[Vector, Vector]:
    inverse_r6 = inverse_r2 * inverse_r2 * inverse_r2
    repulsion = c12 * inverse_r6
    net = repulsion - c6
    return net * inverse_r6, (net + repulsion) * (inverse_r6 * (6 * inverse_r2))


@inline
def _positive(x: Vector) -> Vector:
    return where(0 < x, x, 0)  # noqa: SIM300 (vectors have only <)
