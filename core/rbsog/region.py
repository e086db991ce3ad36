"""The atoms that one process works on: all of them, or under MPI its own and their neighbours."""

from dataclasses import dataclass

from rbsog.lennard_jones import LennardJones
from rbsog.pairs import PairTable
from rbsog.runtime.memory import Array


class Halo:
    """Exchanges values with ghosts, the copies of other processes' atoms. Alone, there are none."""

    def extend(self, values: Array) -> Array:
        """The owned atoms' values, followed by the ghosts'."""
        return values

    def extend_atoms(self, fractional: Array, charges: Array) -> tuple[Array, Array]:
        """`extend` both in one message, and shift each ghost to the image that it stands for."""
        return fractional, charges

    def fold(self, values: Array) -> Array:
        """The owned atoms' values, with those of their ghosts everywhere added."""
        return values


@dataclass(frozen=True)
class Region:
    """What is fixed between two pair searches. Indices count owned atoms first, then ghosts."""

    names: Array  # the user's index of each atom, for messages
    owned: int
    clustered: int  # ghosts beyond this serve special pairs only
    periodic: Array  # (3,): the axes on which the region spans the cell
    lennard_jones: LennardJones | None
    tail_shares: Array | None  # of the owned atoms, in eV angstrom^3
    hidden: Array  # (n, 2): pairs whose nearest images the pair loop must skip
    special: PairTable  # the pairs that this process corrects
    halo: Halo
