"""c12 / r^12 - c6 / r^6, and the ways in which it may end at the cutoff."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.short_range import Term
from rbsog.runtime.compiler import inline, method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, horner, where

Distances = tuple[Vector, Vector, Vector]  # r^2, 1 / r and 1 / r^2
_QUINTIC, _CUBIC = (1.0, 0.0, 0.0, -10.0, 15.0, -6.0), (1.0, 0.0, -3.0, 2.0)


class Abrupt(NamedTuple):
    """The energy drops to zero at the cutoff."""

    unused: bool = False  # Numba cannot tell empty tuples apart

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        return _plain(c12, c6, distances[2])

    def applied(self, energies: Array, r: Array) -> Array:
        """The same switch for any curve."""
        return energies


class Shifted(NamedTuple):
    """The energy at the cutoff is subtracted."""

    unused: bool = False

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        energy, force = _plain(c12, c6, distances[2])
        return energy - (c12 - c6), force

    def applied(self, energies: Array, r: Array) -> Array:
        return energies


class PotentialSwitch(NamedTuple):
    """A quintic in r takes the energy to zero, from `start` on. Lengths are in cutoffs."""

    start: float

    @method
    def twelve_six(self, c12: Vector, c6: Vector, distances: Distances) -> tuple[Vector, Vector]:
        (r2, inverse_r, inverse_r2), rate = distances, 1 / (1 - self.start)
        energy, force = _plain(c12, c6, inverse_r2)
        progress = r2 * inverse_r * rate - self.start * rate
        kept, slope = horner(_QUINTIC, _positive(progress))
        return energy * kept, force * kept - energy * slope * rate * inverse_r

    def applied(self, energies: Array, r: Array) -> Array:
        return energies * np.polyval(
            _QUINTIC[::-1], np.maximum(0, r - self.start) / (1 - self.start)
        )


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
    """Steinbach and Brooks, J. Comput. Chem. 15, 667: beyond the start, r^-2n goes as (r^-n - 1)^2."""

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


def modifier_of(term: Term, cutoff: float) -> CutoffModifier:
    """How a term ends at this cutoff, for kernels whose lengths are in cutoffs."""
    if term.switch is None:
        return Shifted() if term.shift is True else Abrupt()
    kinds: dict[str, Callable[[float], CutoffModifier]] = {
        "potential": PotentialSwitch,
        "charmm": CharmmSwitch,
        "force": ForceSwitch,
    }
    return kinds[getattr(term, "switch_form", "potential")](term.switch / cutoff)


def modified_energy(potentials: PairPotentials, a: int, b: int, r: Array, cutoff: float) -> Array:
    """Of two types within the engine's cutoff, in eV and angstrom, as the pair loop has it."""
    end = potentials.cutoff_of(a, b, cutoff)
    modifier, within = modifier_of(potentials, end), np.minimum(r, end) if end < cutoff else r
    if isinstance(modifier, ForceSwitch):
        c12, c6 = potentials.c12[a, b] / end**12, potentials.c6[a, b] / end**6
        energies = modifier.powers(c12, c6, within / end)
    else:
        energies = modifier.applied(potentials.energy(a, b, within), within / end)
    if potentials.shifts(a, b):  # from just inside, where a curve that cuts itself still holds
        energies = energies - potentials.energy(a, b, np.array([end * (1 - 1e-15)]))
    return np.where(r == within, energies, 0.0)


@inline
def _plain(c12: Vector, c6: Vector, inverse_r2: Vector) -> tuple[Vector, Vector]:
    inverse_r6 = inverse_r2 * inverse_r2 * inverse_r2
    repulsion = c12 * inverse_r6
    net = repulsion - c6
    return net * inverse_r6, (net + repulsion) * (inverse_r6 * (6 * inverse_r2))


@inline
def _positive(x: Vector) -> Vector:
    return where(0 < x, x, 0)  # noqa: SIM300 (vectors have only <)
