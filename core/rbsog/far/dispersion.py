"""The lattice sum of -C / r^6. Its far field is that of a second set of charges."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.dispersion import split_dispersion
from rbsog.far.corrections import add_uniform_terms
from rbsog.far.exact import ExactSum
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import check_mode_count
from rbsog.far.terms import Finish, Sampling
from rbsog.geometry.frame import Census, Frame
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
        own = np.array([len(strengths), strengths.sum(), (strengths**2).sum()])
        atoms, net, square = self._team.sum(own).tolist()
        self._strengths, self._census = strengths.copy(), Census(int(atoms), net, square)
        self._exact.forget_atoms()

    def start(self, frame: Frame, step: int) -> Finish:
        frame = frame._replace(charges=self._strengths, census=self._census)
        check_mode_count(frame.cell, self._gaussians.limit / 2)
        add_modes = self._exact.start(frame, step)

        def finish(sums: Sums) -> Sampling:
            potentials = sums.tallies[:, 0].copy()  # which are dE/dq, and stay so
            sampling = add_modes(sums)
            add_uniform_terms(sums, frame, self._at_zero, self._integral, self._team.size)
            sums.tallies[:, 0] = potentials
            return sampling

        return finish
