"""The terms that do not depend on positions: self energy and background."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.result import VOIGT, Sums

_IDENTITY = np.eye(3)


def add_uniform_terms(
    sums: Sums, frame: Frame, at_zero: float, integral: float, ranks: int
) -> None:
    """Take back each charge's interaction with its own Gaussians, F(0) / 2 sum q^2 (Eq. 3.8), and
    add a zero mode: that of a kernel with this `integral`.

    For Coulomb the latter is the near field of the background that neutralises a net charge.
    """
    _, net, square = frame.census
    potential = integral * net / frame.cell.volume
    sums.energy += (potential * net - at_zero * square) / (2 * ranks)
    if potential:
        sums.virial += potential * net / (2 * ranks) * _IDENTITY
    if sums.per_atom:
        potentials, virials = potential - at_zero * frame.charges, potential / 2 * frame.charges
        sums.add_per_atom(
            potentials, frame.charges * potentials / 2, np.outer(virials, _IDENTITY[VOIGT])
        )
