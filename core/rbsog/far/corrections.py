"""The terms that do not depend on positions: self energy and background."""

from rbsog.geometry.frame import Frame
from rbsog.result import Sums
from rbsog.runtime.memory import Array
from rbsog.split import Split
from rbsog.units import COULOMB


def add_self_energy(sums: Sums, split: Split, charges: Array) -> None:
    """Take back each charge's interaction with its own Gaussians: F(0) / 2 sum q^2 (Eq. 3.8)."""
    sums.add_self_term(-COULOMB * split.far_at_zero, charges)


def add_background(sums: Sums, split: Split, frame: Frame) -> None:
    """The near field of the uniform background that neutralises a net charge."""
    potential = -COULOMB * frame.census.net_charge * split.near_integral / frame.cell.volume
    sums.add_inverse_volume_term(potential, potential / 2, frame.charges)
