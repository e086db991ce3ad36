"""Lennard-Jones parameters and their mixing rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.runtime.checks import boolean, check_choice, finite_array, one_or_each, positive
from rbsog.runtime.memory import Array
from rbsog.settings import Settings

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
