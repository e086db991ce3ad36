"""The Lennard-Jones energy that the cutoff removes from a uniform fluid."""

import math

import numpy as np

from rbsog.lennard_jones import LennardJones
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team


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
