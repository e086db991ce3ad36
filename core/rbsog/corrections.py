"""The terms that do not depend on positions: self energy, background and Lennard-Jones tail."""

import numpy as np

from rbsog.result import VOIGT, Sums
from rbsog.runtime.memory import Array
from rbsog.split import Split
from rbsog.units import COULOMB

_IDENTITY = np.eye(3)


def add_self_energy(sums: Sums, split: Split, charges: Array) -> None:
    """Take back each charge's interaction with its own Gaussians: F(0) / 2 sum q^2 (Eq. 3.8)."""
    factor = -COULOMB * split.far_at_zero
    sums.energy += factor / 2 * float(np.einsum("i,i", charges, charges))
    if sums.per_atom:
        sums.add_per_atom(factor * charges, factor / 2 * charges**2, np.zeros(6))


def add_background(
    sums: Sums, split: Split, charges: Array, net_charge: float, volume: float
) -> None:
    """The near field of the uniform background that neutralises a net charge."""
    potential = -COULOMB * net_charge * split.near_integral / volume
    _add_inverse_volume_term(sums, potential, potential / 2, charges)


def add_tail(sums: Sums, shares: Array, volume: float) -> None:
    """The Lennard-Jones energy beyond the cutoff."""
    _add_inverse_volume_term(sums, 0.0, 1 / volume, shares)


def _add_inverse_volume_term(sums: Sums, potential: float, factor: float, amounts: Array) -> None:
    """Energies ``factor * amounts`` that go as 1/V. Their virial is the energy times unity."""
    energy = factor * float(amounts.sum())
    sums.add(energy, energy * _IDENTITY)
    if sums.per_atom:
        sums.add_per_atom(potential, factor * amounts, np.outer(factor * amounts, _IDENTITY[VOIGT]))
