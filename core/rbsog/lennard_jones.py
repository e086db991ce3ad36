"""Lennard-Jones parameters, their mixing rules and the tail correction."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.inputs import finite_array, one_or_each
from rbsog.runtime.memory import Array
from rbsog.settings import Settings, boolean, check_choice, positive
from rbsog.team import Team

MIXING_RULES = ("lorentz-berthelot", "geometric")


@dataclass(frozen=True, eq=False, init=False)
class LennardJones:
    """4 epsilon ((sigma / r)^12 - (sigma / r)^6) between atoms within the cutoff.

    sigma, epsilon
        Per atom, in angstrom and eV. Pairs get the geometric mean of epsilon.
    mixing
        The mean of sigma: "lorentz-berthelot" (arithmetic) or "geometric".
    switch
        The distance from which a quintic switch takes the energy to zero at the cutoff.
    shift
        Subtract each pair's energy at the cutoff instead.
    tail
        Add what the cutoff, switch or shift removes from a uniform fluid. An array, in eV
        angstrom^3, gives each atom's share of (tail energy x volume) explicitly.
    """

    sigma: Array
    epsilon: Array
    mixing: str
    switch: float | None
    shift: bool
    tail: bool | Array

    def __init__(
        self,
        sigma: ArrayLike,
        epsilon: ArrayLike,
        *,
        mixing: str = "lorentz-berthelot",
        switch: float | None = None,
        shift: bool = False,
        tail: bool | ArrayLike = False,
    ) -> None:
        depths = finite_array("epsilon", epsilon, (None,)).copy()
        sizes = one_or_each("sigma", sigma, len(depths))
        if (depths < 0).any() or (sizes < 0).any():
            raise ValueError("Lennard-Jones sigma and epsilon must not be negative")
        check_choice("mixing", mixing, MIXING_RULES)
        if switch is not None and shift:
            raise ValueError("a switched potential is zero at the cutoff: drop shift or switch")
        vars(self).update(
            sigma=sizes,
            epsilon=depths,
            mixing=mixing,
            switch=None if switch is None else positive("switch", switch),
            shift=boolean("shift", shift),
            tail=boolean("tail", tail)
            if np.ndim(tail) == 0
            else one_or_each("tail", tail, len(depths)),
        )

    def replace(self, **changes: Any) -> "LennardJones":
        """A copy with some arguments changed."""
        return LennardJones(**(vars(self) | changes))


def check_lennard_jones(lennard_jones: LennardJones | None, settings: Settings) -> None:
    if lennard_jones is None:
        return
    if not isinstance(lennard_jones, LennardJones):
        raise TypeError(f"lennard_jones must be an rbsog.LennardJones, not {lennard_jones!r:.60}")
    if (lennard_jones.switch or 0) >= settings.cutoff:
        raise ValueError(
            f"switch={lennard_jones.switch:g} A must be less than the cutoff, {settings.cutoff:g} A"
        )
    if lennard_jones.tail is True and settings.boundary == "slab":
        raise ValueError(
            "the tail correction assumes a uniform fluid, which a slab is not: drop it"
        )


def describe(lennard_jones: LennardJones | None) -> str:
    if lennard_jones is None:
        return "off"
    extras = [name for name in ("switch", "shift") if getattr(lennard_jones, name)]
    return " + ".join(
        [lennard_jones.mixing, *extras, *["tail"] * (lennard_jones.tail is not False)]
    )


def mix(rule: str, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The (sigma, epsilon) of pairs, from those of their atoms."""
    a, b = first[0], second[0]
    return np.sqrt(a * b) if rule == "geometric" else (a + b) / 2, np.sqrt(first[1] * second[1])


def tail_of(lennard_jones: LennardJones | None, cutoff: float, team: Team) -> Array | None:
    """Each atom's share of (tail energy x volume) in eV angstrom^3, if there is a tail."""
    if lennard_jones is None or lennard_jones.tail is False:
        return None
    if lennard_jones.tail is True:
        return _tail_shares(lennard_jones, cutoff, team)
    return lennard_jones.tail


def _tail_shares(lennard_jones: LennardJones, cutoff: float, team: Team) -> Array:
    """Both mixing rules make a power of the mixed sigma a polynomial in the atoms' own, so the
    sum over pairs takes O(N)."""
    sigma, epsilon = lennard_jones.sigma, lennard_jones.epsilon
    own = np.sqrt(epsilon) * np.vander(sigma, 13, increasing=True).T
    moments = team.sum(own.sum(axis=1))
    shares = np.zeros(own.shape[1])
    for power, integral in _missing_integrals(lennard_jones, cutoff).items():
        if lennard_jones.mixing == "geometric":
            shares += integral * own[power // 2] * moments[power // 2]
        else:
            for n in range(power + 1):
                shares += integral * math.comb(power, n) / 2**power * own[n] * moments[power - n]
    return shares


def tail_shares_with_self_pairs(lennard_jones: LennardJones, cutoff: float) -> Array:
    """The tail shares by the convention that averages over the N (N + 1) / 2 pairs i <= j."""
    sigma, epsilon = lennard_jones.sigma, lennard_jones.epsilon
    integrals = _missing_integrals(lennard_jones, cutoff)
    own = sum(integral * epsilon * sigma**power for power, integral in integrals.items())
    return (_tail_shares(lennard_jones, cutoff, Team()) + own) * len(sigma) / (len(sigma) + 1)


def _missing_integrals(lennard_jones: LennardJones, cutoff: float) -> dict[int, float]:
    """Half the volume integral of what is left out of 4 r^-12 and of -4 r^-6."""
    integrals = {}
    for power, sign in ((12, 1), (6, -1)):
        radial = cutoff ** (3 - power) / (power - 3)
        if lennard_jones.shift:
            radial += cutoff ** (3 - power) / 3
        if lennard_jones.switch is not None:
            nodes, weights = np.polynomial.legendre.leggauss(64)
            x, width = (nodes + 1) / 2, cutoff - lennard_jones.switch
            removed = x**3 * (10 - 15 * x + 6 * x**2)
            r = lennard_jones.switch + width * x
            radial += width / 2 * float((weights * removed * r ** (2 - power)).sum())
        integrals[power] = sign * 8 * math.pi * radial
    return integrals
