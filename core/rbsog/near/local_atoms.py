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
    """The exchange with ghosts, the copies of other ranks' atoms. This base class has none."""

    def filling(self, tracked: Tracked) -> Exchange:
        """The jobs that write the ghosts' coordinates and charges, and any positions."""
        return Exchange([], [])

    def sending_home(self, values: Array, dtype: DTypeLike) -> list[Job]:
        """Serial jobs that add the ghosts' rows of `values` to their atoms', wherever those are.

        The rows travel in the precision `dtype`.
        """
        return []


class GaussianCharges(NamedTuple):
    """The widths of Gaussian charges, and the distance beyond which they act as points."""

    widths: Array  # each atom's standard deviation, in angstrom
    reach: float  # in angstrom, for the widest pair on any rank

    def sized(self, atoms: int) -> "GaussianCharges":
        """A copy with one width for each of so many atoms, where a single width stands for all."""
        return self._replace(widths=check_widths(self.widths, atoms))


@dataclass(frozen=True, eq=False)
class LocalAtoms:
    """A rank's atoms and their interactions, which are fixed between two pair searches.

    Indices count the owned atoms first, and then the ghosts.
    """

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
