"""The lattice sum of -C / r^6. Its far field is that of a second set of charges."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.dispersion import split_dispersion
from rbsog.far.corrections import add_uniform_terms
from rbsog.far.exact import ExactSum
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import check_mode_count
from rbsog.geometry.frame import Census, Frame
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.sums import Sums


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

    def add_to(self, sums: Sums, frame: Frame, step: int) -> Strand[None]:
        frame, own = frame._replace(charges=self._strengths, census=self._census), sums.uncharged()
        check_mode_count(frame.cell, self._gaussians.limit / 2)
        yield from self._exact.add_to(own, frame, step)
        add_uniform_terms(own, frame, self._at_zero, self._integral, self._team.size)
        sums.energy += own.energy
        sums.short_range += own.energy
