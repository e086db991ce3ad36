"""Which atoms a process works on. Here it has them all; `rbsog.mpi` has shares for many ranks."""

from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.tracking import Tracker, join_molecules
from rbsog.lennard_jones import LennardJones
from rbsog.near.region import Halo, Region
from rbsog.near.tail import tail_of
from rbsog.pairs import SpecialPairs, tabulate_pairs
from rbsog.result import Request
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team


class Call(NamedTuple):
    """The checked input of one step, for the atoms of this process."""

    positions: Array
    cell: Cell
    charges: Array
    request: Request
    layout: tuple[object, ...] = ()  # anything else in which the ranks must agree


class Share:
    """What the driver asks of any way to share atoms."""

    def starting_positions(self, call: Call) -> Array:
        """Where to follow the atoms from, in a new configuration."""
        return call.positions

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        """Wrap the atoms, let them migrate, and find everything within `reach` of them."""
        raise NotImplementedError


class Whole(Share):
    def __init__(
        self, special: SpecialPairs, lennard_jones: LennardJones | None, cutoff: float
    ) -> None:
        self._lennard_jones = lennard_jones
        self._special = tabulate_pairs(
            special.pairs, special.terms(), lennard_jones, special.periodic
        )
        self._tail_shares = tail_of(lennard_jones, cutoff, Team())

    def starting_positions(self, call: Call) -> Array:
        return join_molecules(call.positions, self._special.pairs, call.cell)

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        tracker.wrap()
        atoms = len(call.charges)
        region = Region(
            names=np.arange(atoms),
            owned=atoms,
            clustered=atoms,
            periodic=np.ones(3, bool),
            lennard_jones=self._lennard_jones,
            tail_shares=self._tail_shares,
            hidden=self._special.pairs,
            separations=self._special.separations,
            special=self._special,
            halo=Halo(),
        )
        return call, tracker, region
