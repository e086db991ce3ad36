"""Lennard-Jones parameters and their mixing rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.runtime.checks import boolean, check_choice, finite_array, one_or_each, positive
from rbsog.runtime.memory import Array

MIXING_RULES = ("lorentz-berthelot", "geometric")


@dataclass(frozen=True, eq=False, init=False)
class LennardJones:
    """4 epsilon ((sigma / r)^12 - (sigma / r)^6) between atoms within the cutoff.

    sigma, epsilon
        One number or one per atom, in angstrom and eV. Pairs get the geometric mean of epsilon.
    mixing
        The mean of sigma: "lorentz-berthelot" (arithmetic) or "geometric".
    switch
        The distance from which a quintic switch takes the energy to zero at the cutoff.
    shift
        Subtract each pair's energy at the cutoff instead.
    tail
        Add what the cutoff, switch or shift removes from a uniform fluid. An array, in eV
        angstrom^3, gives each atom's share of (tail energy x volume) explicitly.
    dispersion
        Sum the attraction over the whole lattice instead, as LJPME does. Beyond the cutoff, pairs
        then get the geometric mean of their atoms' 4 epsilon sigma^6.
    """

    sigma: Array
    epsilon: Array
    mixing: str
    switch: float | None
    shift: bool
    tail: bool | Array
    dispersion: bool = False

    def __init__(
        self,
        sigma: ArrayLike,
        epsilon: ArrayLike,
        *,
        mixing: str = "lorentz-berthelot",
        switch: float | None = None,
        shift: bool = False,
        tail: bool | ArrayLike = False,
        dispersion: bool = False,
    ) -> None:
        # Two single numbers stand for any number of atoms.
        counted = next((x for x in (epsilon, sigma, tail) if x is None or np.ndim(x)), [0])
        count = len(finite_array("epsilon" if counted is epsilon else "sigma", counted, (None,)))
        depths, sizes = one_or_each("epsilon", epsilon, count), one_or_each("sigma", sigma, count)
        if not any(map(np.ndim, (epsilon, sigma, tail))):
            depths, sizes = depths.reshape(()), sizes.reshape(())
        if (depths < 0).any() or (sizes < 0).any():
            raise ValueError("Lennard-Jones sigma and epsilon must not be negative")
        check_choice("mixing", mixing, MIXING_RULES)
        vars(self).update(
            sigma=sizes,
            epsilon=depths,
            mixing=mixing,
            **check_modifier(switch, shift, tail, boolean("dispersion", dispersion), count),
            dispersion=bool(dispersion),
        )

    def replace(self, **changes: Any) -> "LennardJones":
        """A copy with some arguments changed."""
        return LennardJones(**(vars(self) | changes))


def check_modifier(switch: Any, shift: Any, tail: Any, lattice: bool, count: int) -> dict[str, Any]:
    """The checked keywords that say how a potential of so many atoms ends at the cutoff."""
    if switch is not None and shift:
        raise ValueError("a switched potential is zero at the cutoff: drop shift or switch")
    tail = boolean("tail", tail) if np.ndim(tail) == 0 else one_or_each("tail", tail, count)
    if lattice and (switch is not None or tail is not False):
        raise ValueError(
            "with dispersion the attraction goes on beyond the cutoff, and nothing is missing: "
            "drop switch and tail, or dispersion"
        )
    switch = None if switch is None else positive("switch", switch)
    return {"switch": switch, "shift": boolean("shift", shift), "tail": tail}


def mix(rule: str, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The (sigma, epsilon) of pairs, from those of their atoms."""
    a, b = first[0], second[0]
    return np.sqrt(a * b) if rule == "geometric" else (a + b) / 2, np.sqrt(first[1] * second[1])
