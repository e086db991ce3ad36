"""Rough costs of LAMMPS's solver and of ours, for leaving it the runs that we would slow down.

They are seconds on one core, with the wheel of LAMMPS. Only gross differences decide anything, and
never a timing, so a script always takes the same path.
"""

import math

from rbsog.hosting import Array
from rbsog_lammps.description import Setup

_CURVE, _SAVED = 4e-3, 5e-6  # to tabulate one; for an atom in a step, by taking over the pair style
_OUR_POINT, _OUR_PAIR = 1.2e-8, 2e-9
_THEIR_POINT, _THEIR_ATOM, _THEIR_PAIR, _THEIR_MODE = 1e-7, 6e-7, 2e-8, 6e-9
_NOTICEABLE_SETUP, _NOTICEABLE_STEP = 2.0, 2e-3
_LIQUID = 0.1  # atoms per cubic angstrom


def tables_pay(curves: int, atoms: float, steps: int) -> bool:
    """Whether runs with so many atoms on each rank win back the time to tabulate their curves."""
    return curves * _CURVE < _NOTICEABLE_SETUP + atoms * steps * _SAVED


class StepCosts:
    """Of a step of so many atoms, in a box with these edges. Lengths are in angstrom."""

    def __init__(self, setup: Setup, edges: Array, atoms: float, tolerance: float) -> None:
        length, volume = setup.scales[0], float(edges.prod())
        self._atoms, self._density = atoms, atoms / volume
        self._screening, self._digits = setup.screening / length, -math.log(tolerance)
        x, y, z = edges
        if setup.slab_factor:  # we give it the vacuum that the tolerance needs
            z += max(z, max(x, y) * self._digits / (2 * math.pi))
        self._volume, self._thinnest = x * y * z, min(x, y, z)
        their_sum = setup.grid_points * _THEIR_POINT + atoms * _THEIR_ATOM
        if not setup.grid_points:
            their_sum = atoms * volume * (setup.slab_factor or 1) * self._screening**3 * _THEIR_MODE
        self._their_sum = their_sum + _NOTICEABLE_STEP
        their_pairs = self._pairs(length * setup.coulomb_cutoff, self._density)
        self._their_step = self._their_sum + their_pairs * _THEIR_PAIR

    def k_space_sum_pays(self) -> bool:
        """Whether our k-space sum alone is about as fast as LAMMPS's, or faster."""
        return self._mesh(2 * self._screening * math.sqrt(self._digits)) < self._their_sum

    def least_coulomb_cutoff(self, cutoff: float) -> float:
        """`cutoff`, doubled until our mesh costs less than half of LAMMPS's whole step."""
        while self._mesh(2 * self._digits / cutoff) > self._their_step / 2:
            cutoff *= 2
        return cutoff

    def pairs_pay(self, cutoff: float) -> bool:
        """Whether our pairs within this Coulomb cutoff cost less than the other half."""
        return self._pairs(cutoff, self._density) * _OUR_PAIR < self._their_step / 2

    def is_safe(self, cutoff: float) -> bool:
        """Whether this Coulomb cutoff fits the box, and pays even if the atoms form one drop.

        The engine then chooses one at least as good by itself.
        """
        pairs = min(self._pairs(cutoff, _LIQUID), self._atoms**2 / 2)
        return cutoff <= self._thinnest / 2 and pairs * _OUR_PAIR < self._their_step / 2

    def _mesh(self, wavenumber: float) -> float:
        return self._volume * (1.3 * wavenumber / math.pi) ** 3 * _OUR_POINT

    def _pairs(self, cutoff: float, density: float) -> float:
        return self._atoms * density * 2 / 3 * math.pi * cutoff**3
