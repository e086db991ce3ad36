"""The terms that do not depend on positions: self energy and background."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.result import Sums
from rbsog.runtime.memory import Array
from rbsog.split import Split
from rbsog.units import COULOMB


def add_self_energy(sums: Sums, split: Split, charges: Array) -> None:
    """Take back each charge's interaction with its own Gaussians: F(0) / 2 sum q^2 (Eq. 3.8)."""
    factor = -COULOMB * split.far_at_zero
    sums.energy += factor / 2 * float(np.einsum("i,i", charges, charges))
    if sums.per_atom:
        sums.add_per_atom(factor * charges, factor / 2 * charges**2, np.zeros(6))


def add_background(sums: Sums, split: Split, frame: Frame) -> None:
    """The near field of the uniform background that neutralises a net charge."""
    potential = -COULOMB * frame.census.net_charge * split.near_integral / frame.cell.volume
    sums.add_inverse_volume_term(potential, potential / 2, frame.charges)
