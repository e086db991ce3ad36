"""Which atoms a process works on. Here it has them all; `rbsog.mpi` has shares for many ranks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.tracking import Tracker, join_molecules
from rbsog.near.kernels.forms import needs_table
from rbsog.near.kernels.splines import splines_of
from rbsog.near.layout import Makeup
from rbsog.near.region import Clouds, Halo, Region
from rbsog.near.tail import missing_by_type, tail_of
from rbsog.pairs import SpecialPairs
from rbsog.result import Request
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.short_range import ShortRange, active_atoms
from rbsog.smearing import check_widths, fit_smearing


class Call(NamedTuple):
    """The checked input of one step, for the atoms of this process."""

    positions: Array
    cell: Cell
    charges: Array
    request: Request
    layout: tuple[object, ...] = ()  # anything else in which the ranks must agree


class Share:
    """What the driver asks of any way to share atoms."""

    cloud_reach = 0.0  # of Gaussian charges

    def makeup(self, atoms: int) -> Makeup:
        """Of the whole system, which has so many atoms."""
        raise NotImplementedError

    def starting_positions(self, call: Call) -> Array:
        """Where to follow the atoms from, in a new configuration."""
        return call.positions

    def in_place(self) -> Region | None:
        """The region, if it does not depend on where the atoms are. `makeup` comes first."""
        return None

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        """Wrap the atoms, let them migrate, and find everything within `reach` of them."""
        raise NotImplementedError


class Whole(Share):
    def __init__(
        self, special: SpecialPairs, short_range: ShortRange, cutoff: float, clouds: Clouds | None
    ) -> None:
        self._special, self._short_range, self._cutoff = special, short_range, cutoff
        self._clouds, self.cloud_reach = clouds, clouds.reach if clouds else 0.0
        self._region: Region | None = None

    def makeup(self, atoms: int) -> Makeup:
        if self._region is None or self._region.owned != atoms:
            self._region = self._whole_cell(atoms)
            self._makeup = makeup_of(atoms, len(self._special.pairs), self._region.short_range)
        return self._makeup

    def starting_positions(self, call: Call) -> Array:
        return join_molecules(call.positions, self._special.pairs, call.cell)

    def in_place(self) -> Region | None:
        return self._region

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        assert self._region is not None
        tracker.wrap()
        return call, tracker, self._region

    def _whole_cell(self, atoms: int) -> Region:
        special, short_range = self._special, self._short_range.sized(atoms)
        table = special.table(short_range.lennard_jones)
        return Region(
            names=np.arange(atoms),
            owned=atoms,
            clustered=atoms,
            periodic=np.ones(3, bool),
            short_range=short_range,
            tail_shares=tail_of(short_range, self._cutoff, Team()),
            hidden=table.pairs,
            separations=table.separations,
            special=table,
            halo=Halo(),
            clouds=self._clouds and self._clouds.sized(atoms),
        )


def clouds_of(widths: ArrayLike | None, tolerance: float) -> Clouds | None:
    """None for point charges."""
    if widths is None or not (checked := check_widths(widths)).any():
        return None
    return Clouds(checked, fit_smearing(tolerance).reach(checked))


def makeup_of(atoms: int, pairs: float, short_range: ShortRange) -> Makeup:
    terms = short_range.sized(atoms).terms
    return Makeup(atoms, pairs, int(active_atoms(terms[0]).sum()) if terms else 0)


def check_short_range(short_range: ShortRange, settings: Settings) -> None:
    """Tables are built now, so that a curve that will not do is refused when it is given."""
    short_range.check(settings)
    if potentials := short_range.potentials:
        if needs_table(potentials):
            splines_of(potentials, settings.cutoff, settings.tolerance)
        if potentials.tail is True:
            missing_by_type(potentials, settings.cutoff)
