"""The atoms that one process works on: all of them, or under MPI its own and their neighbours."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import DTypeLike

from rbsog.geometry.tracking import Tracked
from rbsog.interactions.pairs import PairTable
from rbsog.interactions.short_range import ShortRange
from rbsog.interactions.smearing import check_widths
from rbsog.runtime.communicator import Exchange
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job


class Halo:
    """Exchanges values with ghosts, the copies of other processes' atoms. Alone, there are none."""

    def filling(self, tracked: Tracked) -> Exchange:
        """The jobs that write the ghosts' coordinates and charges, and any positions."""
        return Exchange([], [])

    def sending_home(self, values: Array, dtype: DTypeLike) -> list[Job]:
        """Serial jobs that add the ghosts' rows of `values` to their atoms', wherever those are.

        The rows travel in the precision `dtype`.
        """
        return []


class GaussianCharges(NamedTuple):
    """Gaussian charges."""

    widths: Array  # of each atom
    reach: float  # from which all, on any process, interact as points do

    def sized(self, atoms: int) -> "GaussianCharges":
        """With a single width repeated for so many atoms."""
        return self._replace(widths=check_widths(self.widths, atoms))


@dataclass(frozen=True, eq=False)
class LocalAtoms:
    """What is fixed between two pair searches. Indices count owned atoms first, then ghosts."""

    names: Array  # the user's index of each atom, for messages
    owned: int
    clustered: int  # ghosts beyond this serve special pairs only
    periodic: Array  # (3,): the axes on which these atoms span the cell
    short_range: ShortRange
    tail_shares: Array | None  # of the owned atoms, in eV angstrom^3
    excluded: Array  # (n, 2): pairs whose nearest images the pair loop must skip
    separations: Array | None  # of the excluded pairs, where not the nearest image is meant
    special: PairTable  # the pairs that this process corrects
    halo: Halo
    smeared: GaussianCharges | None = None
