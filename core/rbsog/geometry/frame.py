"""One configuration, as the near and the far field read it."""

from typing import NamedTuple

from rbsog.geometry.cell import Cell, transform
from rbsog.runtime.memory import Array


class Census(NamedTuple):
    """What every process knows of the whole system."""

    atoms: int
    net_charge: float
    square_charge: float  # sum q^2


class Frame(NamedTuple):
    """The atoms that this process owns."""

    fractional: Array  # (atoms, 3), near the cell and continuous between two arrangements
    winding: Array  # the whole cells that have been taken off
    positions: Array  # as the host gave them
    charges: Array
    cell: Cell
    census: Census
    threads: int

    def unwrapped(self) -> Array:
        """Positions that have never jumped."""
        return transform(self.fractional + self.winding, self.cell.matrix)
