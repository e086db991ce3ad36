"""The lattice sum of -C / r^6. Its far field is that of a second set of charges."""

import math

from numpy.typing import DTypeLike

from rbsog.dispersion import split_dispersion
from rbsog.far.exact import ExactSum
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import check_mode_count
from rbsog.far.terms import Finish, Sampling
from rbsog.geometry.frame import Frame
from rbsog.result import Sums
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings


class DispersionSum:
    """Of -sign g_i g_j / r^6. It is always exact: it has no 1 / k^2 for a batch to sample by."""

    def __init__(self, sign: float, settings: Settings, dtype: DTypeLike, team: Team) -> None:
        (weights, widths, limit, _), cutoff = split_dispersion(settings.tolerance), settings.cutoff
        self._gaussians = Gaussians(-sign * weights / cutoff**6, widths * cutoff, limit / cutoff)
        self._exact, self._team, self.sign = (
            ExactSum(self._gaussians, settings, dtype, team),
            team,
            sign,
        )
        self._at_zero = float(self._gaussians.weights.sum())
        self._integral = math.pi**1.5 * float(self._gaussians.weights @ self._gaussians.widths**3)

    def take(self, strengths: Array) -> None:
        """Those of the atoms that this process now owns."""
        self._strengths, self._total = (
            strengths.copy(),
            float(self._team.sum(strengths.sum(keepdims=True))[0]),
        )
        self._exact.forget_atoms()

    def start(self, frame: Frame, step: int) -> Finish:
        strengths = self._strengths
        check_mode_count(frame.cell, self._gaussians.limit / 2)
        add_modes = self._exact.start(frame._replace(charges=strengths), step)

        def finish(sums: Sums) -> Sampling:
            potentials = sums.tallies[:, 0].copy()  # which are dE/dq, and stay so
            sampling = add_modes(sums)
            sums.add_self_term(-self._at_zero, strengths)
            zero_mode = self._integral * self._total / frame.cell.volume
            sums.add_inverse_volume_term(zero_mode, zero_mode / 2, strengths)
            sums.tallies[:, 0] = potentials
            return sampling

        return finish
