"""The short-range energy that the cutoff removes from a uniform fluid."""

import functools
import itertools
import math

import numpy as np
import scipy

from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.modifiers import modified_energy
from rbsog.interactions.potentials import PairPotentials, once_for_all_atoms
from rbsog.interactions.short_range import ShortRange
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.sums import Sums

_IDENTITY = np.eye(3)


def add_tail(sums: Sums, shares: Array, volume: float) -> None:
    """Add a tail outside the engine's step. As it goes as 1/V, its virial is its energy times unity."""
    energy = float(shares.sum()) / volume
    sums.add(energy, energy * _IDENTITY)


def tail_of(short_range: ShortRange, cutoff: float, comm: Communicator) -> Array | None:
    """Each atom's share of (tail energy x volume) in eV angstrom^3, if there is a tail."""
    shares = [term.tail for term in short_range.terms if isinstance(term.tail, np.ndarray)]
    lennard_jones, potentials = short_range
    if lennard_jones and lennard_jones.tail is True:
        shares.append(_tail_shares(lennard_jones, cutoff, comm))
    if potentials and potentials.tail is True:
        counts = comm.sum(np.bincount(potentials.types, minlength=len(potentials.c6)).astype(float))
        shares.append((missing_by_type(potentials, cutoff) @ counts)[potentials.types])
    return np.sum(shares, axis=0) if shares else None


@once_for_all_atoms
def missing_by_type(potentials: PairPotentials, cutoff: float) -> Array:
    """For each pair of types, half the volume integral of the energy that is left out."""
    if len(potentials.c6) > 2 and not (potentials.curves or potentials.ends_by_pair):
        modifier = potentials.switch, potentials.switch_form, bool(potentials.shift)
        repulsion, attraction = _missing_powers(cutoff, *modifier)
        return repulsion * potentials.c12 + attraction * potentials.c6
    integrals = np.empty(potentials.c6.shape)
    for a, b in itertools.combinations_with_replacement(range(len(integrals)), 2):
        end = potentials.cutoff_of(a, b, cutoff)
        start = potentials.switch or end
        breaks = [r for r in potentials.breaks.get((a, b), ()) if r > start]
        r, volumes = shells(tuple(sorted({float(start), float(end), *breaks})))
        missing, within = potentials.energy(a, b, r), r < end
        missing[within] -= modified_energy(potentials, a, b, r[within], cutoff)
        parts = missing * volumes
        if not abs(parts[r.argmax()]) <= 1e-3 * abs(parts).sum():
            raise ValueError(
                f"the curve of {potentials.pair_name(a, b)} is not finite beyond the cutoff, or falls "
                "too slowly for a tail correction: drop tail"
            )
        integrals[a, b] = integrals[b, a] = 2 * math.pi * parts.sum()
    return integrals


@functools.lru_cache(maxsize=64)
def shells(edges: tuple[float, ...], order: int = 64) -> tuple[Array, Array]:
    """Distances, and their weights in an integral of r^2 dr over all space. Every tail uses them.

    Within the first edge a constant is missing, at most, so one point serves. From each edge to the
    next, and from the last to infinity, Gauss's rule of this order is taken in 1 / r.
    """
    (nodes, weights), inverses = _gauss_rule(order), np.append(np.divide(1, edges), 0)
    halves = -np.diff(inverses)[:, None] / 2
    r = 1 / (inverses[1:, None] + halves * (nodes + 1))
    return np.append(0.99 * edges[0], r), np.append(edges[0] ** 3 / 3, r**4 * halves * weights)


@functools.cache
def _gauss_rule(order: int) -> tuple[Array, Array]:
    """Nodes and weights from -1 to 1. SciPy is slow to import, and NumPy slow at high orders."""
    return (np.polynomial.legendre.leggauss if order < 100 else scipy.special.roots_legendre)(order)


@functools.lru_cache(maxsize=32)
def _missing_powers(cutoff: float, switch: float | None, form: str, shift: bool) -> Array:
    """`missing_by_type` for r^-12 and for -r^-6, with this modifier."""
    powers = np.diag([1, 0]), np.diag([0, 1])
    units = PairPotentials(
        [], c12=powers[0], c6=powers[1], switch=switch, switch_form=form, shift=shift
    )
    return missing_by_type(units, cutoff).diagonal()


def _tail_shares(lennard_jones: LennardJones, cutoff: float, comm: Communicator) -> Array:
    """Both mixing rules make a power of the mixed sigma a polynomial in the atoms' own, so the
    sum over pairs takes O(N)."""
    sigma, epsilon = lennard_jones.sigma, lennard_jones.epsilon
    own = np.sqrt(epsilon) * np.vander(sigma, 13, increasing=True).T
    moments = comm.sum(own.sum(axis=1))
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
    return (
        (_tail_shares(lennard_jones, cutoff, Communicator()) + own) * len(sigma) / (len(sigma) + 1)
    )


def _missing_integrals(lennard_jones: LennardJones, cutoff: float) -> dict[int, float]:
    """Half the volume integral of what is left out of 4 r^-12 and of -4 r^-6."""
    integrals = _missing_powers(cutoff, lennard_jones.switch, "potential", lennard_jones.shift)
    return dict(zip((12, 6), (4 * integrals).tolist(), strict=True))
