"""How long a pair list may serve, in units of its cutoff.

A list of radius R holds every pair within s (R - 2d), where d is the largest move since it was
built and s is the least stretch of the cell. A strict list serves while that is at least one.

The near Coulomb force fades to nothing at the cutoff, so a soft list may fall a little short. It
serves while the pairs that it could have missed, had every atom moved straight at its neighbours,
make an RMS force error under a third of the split's own.
"""

import functools
from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import method
from rbsog.split import solve_split

# Chosen on water at 2 fs. They change the speed, and the result by no more than is said above.
OUTER_SKIN, WIDE_SKIN = 0.33, 0.55  # of the longest cutoff
_FEW_ATOMS = 15_000  # on each rank, or twice as many in a process without ghosts
INNER_SKIN = 0.07
SOFT_INNER_RADIUS = 1.02
ROUNDING = 1e-4  # of distances in single precision
_SHARE = 1 / 3
_WORST = 2.2  # times the typical shortfall: the most for any one pair


class Slack(NamedTuple):
    """How far short of the cutoff a list may fall, in cutoffs: for a typical pair, and for any."""

    typical: float = 0.0
    worst: float = 0.0

    @method
    def allows(self, radius: float, largest: float, typical: float, stretch: float) -> bool:
        """Whether a list of this radius is still valid, after these displacements.

        Lengths are in cutoffs. `stretch` is the least factor by which the cell has grown.
        """
        skin = radius - 1 / min(1.0, stretch)
        worst = 2 * largest - skin
        if not 0 < worst <= self.worst:
            return worst <= 0
        # Two bounds on the sixth-power mean of (2 d - skin), over the atoms where that is positive.
        return (worst * typical / largest if skin > 0 else 2 * typical - skin) <= self.typical


def outer_skin(served: int, atoms: int, ranks: int, height: float) -> float:
    """The next outer list's skin, after the last one `served` so many steps.

    A rebuild has a fixed cost of some milliseconds, so a trajectory gains from a wide skin where a
    rank has few atoms. One configuration does not. The cell's least `height`, in cutoffs, must leave
    the excluded pairs their nearest images.
    """
    few = atoms <= _FEW_ATOMS * max(2, ranks)
    return WIDE_SKIN if served >= 8 and few and height >= 2.5 else OUTER_SKIN


@functools.cache
def soft_slack(base: float) -> Slack:
    """The slack of a Coulomb-only list whose missed pairs cost a third of the split's own error.

    In a uniform fluid, mean square forces go as the integral of r^2 f^2 over the pairs.
    """
    r = np.linspace(0.5, 8, 7501)
    error = (r * (1 / r**2 + 2 * r * solve_split(1.0, base).far(r * r)[1])) ** 2
    missed = np.cumsum(error[r <= 1][::-1])
    typical = float(np.searchsorted(missed, _SHARE**2 * error[r > 1].sum()) * (r[1] - r[0]))
    return Slack(typical, _WORST * typical)
