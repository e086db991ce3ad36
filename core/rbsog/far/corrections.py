"""The terms that do not depend on positions: self energy and background."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.result import VOIGT
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.smearing import background_potentials
from rbsog.sums import Sums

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
    if sums.with_potentials or sums.per_atom:
        virials = (
            np.outer(potential / 2 * frame.charges, _IDENTITY[VOIGT]) if sums.per_atom else 0.0
        )
        sums.add_potentials(potential - at_zero * frame.charges, frame.charges, virials)


def add_cloud_background(sums: Sums, frame: Frame, widths: Array, team: Team) -> None:
    """What the `widths` of Gaussian charges add to the background's term."""
    moment = team.sum(np.array([(frame.charges * widths**2).sum()])).item()
    potentials = background_potentials(widths, frame.census.net_charge, moment, frame.cell.volume)
    energies = frame.charges * potentials / 2
    sums.add(float(energies.sum()), energies.sum() * _IDENTITY)
    sums.add_potentials(potentials, frame.charges, np.outer(energies, _IDENTITY[VOIGT]))
