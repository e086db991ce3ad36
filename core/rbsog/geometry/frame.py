"""The atoms of one rank, as the near and the far field are bound to them."""

from typing import NamedTuple

from rbsog.geometry.cell import Cell, transform
from rbsog.runtime.memory import Array
from rbsog.state import State


class ChargeTotals(NamedTuple):
    """The atom count and the sums of charge (in e) of the whole system, known on every rank."""

    atoms: int
    net_charge: float
    square_charge: float  # sum q^2


class Frame(NamedTuple):
    """One rank's atoms and cell, in the arrays that the near and the far field are bound to.

    Each step overwrites the arrays, until the next rebuild. `cell` and `charge_totals` serve
    planning alone: kernels read the `state`, which is current.
    """

    fractional: Array  # (atoms, 3), near the cell and continuous between two rebuilds
    image_flags: Array  # the whole cells that have been taken off
    positions: Array  # as the host gave them. It has no rows unless a special pair needs them.
    charges: Array
    cell: Cell
    charge_totals: ChargeTotals
    skin: float  # of the outer pair lists, in angstrom: atoms may move by half of it
    threads: int
    state: State

    def unwrapped(self) -> Array:
        """The unwrapped positions (atoms, 3), in angstrom."""
        return transform(self.fractional + self.image_flags, self.cell.matrix)
