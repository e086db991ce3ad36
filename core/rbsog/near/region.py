"""The atoms that one process works on: all of them, or under MPI its own and their neighbours."""

from collections.abc import Callable
from dataclasses import dataclass

from rbsog.geometry.frame import Frame
from rbsog.pairs import PairTable
from rbsog.result import Sums
from rbsog.runtime.memory import Array
from rbsog.short_range import ShortRange


class Halo:
    """Exchanges values with ghosts, the copies of other processes' atoms. Alone, there are none."""

    def with_ghosts(
        self, task: Callable[[Frame], Sums], frame: Frame, per_atom: bool, positions: bool
    ) -> Sums:
        """Run `task` on the owned atoms followed by the ghosts, and send the ghosts' sums home.

        The ghosts have charges and fractional coordinates and, if asked for, `positions`.
        """
        return task(frame)


@dataclass(frozen=True)
class Region:
    """What is fixed between two pair searches. Indices count owned atoms first, then ghosts."""

    names: Array  # the user's index of each atom, for messages
    owned: int
    clustered: int  # ghosts beyond this serve special pairs only
    periodic: Array  # (3,): the axes on which the region spans the cell
    short_range: ShortRange
    tail_shares: Array | None  # of the owned atoms, in eV angstrom^3
    hidden: Array  # (n, 2): pairs whose nearest images the pair loop must skip
    separations: Array | None  # of the hidden pairs, where not the nearest image is meant
    special: PairTable  # the pairs that this process corrects
    halo: Halo
