"""Lennard-Jones parameters and their mixing rules."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.interactions.tail import twelve_six_tails
from rbsog.interactions.term import PairTerm, check_modifier
from rbsog.runtime.checks import boolean, check_choice, finite_array, one_or_each
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array

MIXING_RULES = ("lorentz-berthelot", "geometric")


@dataclass(frozen=True, eq=False, init=False)
class LennardJones(PairTerm):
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
    switch_form = "potential"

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

    def mixed(self, i: Any, j: Any) -> tuple[Array, Array]:
        """The sigma and epsilon between the atoms with the indices i and j, which may be arrays."""
        return mix(self.mixing, (self.sigma[i], self.epsilon[i]), (self.sigma[j], self.epsilon[j]))

    def active_atoms(self) -> Array:
        return self.epsilon != 0

    def dispersion_strengths(self) -> list[tuple[float, Array]]:
        return [(1.0, 2 * np.sqrt(self.epsilon) * self.sigma**3)] if self.dispersion else []

    def tail_shares(self, cutoff: float, comm: Communicator) -> Array:
        # Both rules make a power of the mixed sigma a polynomial in the atoms' own, so this is O(N).
        factors = np.sqrt(self.epsilon), *[self.sigma] * 12
        own = np.array(list(itertools.accumulate(factors, np.multiply)))  # by the power of sigma
        moments, weights = comm.sum(own.sum(axis=1)), np.zeros(len(own))
        for power, tail in self._tails_by_power(cutoff):
            if self.mixing == "geometric":
                weights[power // 2] += tail * moments[power // 2]
            else:
                for n in range(power + 1):
                    weights[n] += tail * math.comb(power, n) / 2**power * moments[power - n]
        return np.einsum("n,ni->i", weights, own)

    def tail_shares_with_self_pairs(self, cutoff: float) -> Array:
        """`tail_shares` by OpenMM's convention, which averages over the N (N + 1) / 2 pairs i <= j."""
        tails, atoms = self._tails_by_power(cutoff), len(self.sigma)
        own = sum(tail * self.epsilon * self.sigma**power for power, tail in tails)
        return (self.tail_shares(cutoff, Communicator()) + own) * atoms / (atoms + 1)

    def _tails_by_power(self, cutoff: float) -> Iterator[tuple[int, float]]:
        """Each power of sigma in a pair's tail, and what multiplies epsilon times that."""
        tails = twelve_six_tails(cutoff, self.switch, self.switch_form, self.shift)
        return zip((12, 6), (4 * tails).tolist(), strict=True)

    def columns(self) -> list[Array]:
        return [self.sigma, self.epsilon]

    def with_columns(self, columns: Iterator[Array], tail: bool | Array) -> "LennardJones":
        return self.replace(sigma=next(columns), epsilon=next(columns), tail=tail)

    def shared_parameters(self) -> list[Any]:
        return [self.mixing]

    def features(self) -> list[str]:
        return [self.mixing]

    def check_count(self, atoms: int) -> None:
        if self.sigma.ndim and len(self.sigma) != atoms:
            raise ValueError(
                f"there are Lennard-Jones parameters for {len(self.sigma)} atoms and "
                f"positions for {atoms}: give one sigma and epsilon per atom"
            )


def mix(rule: str, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The (sigma, epsilon) of pairs by a mixing rule, from those of their two atoms."""
    a, b = first[0], second[0]
    return np.sqrt(a * b) if rule == "geometric" else (a + b) / 2, np.sqrt(first[1] * second[1])
