"""The zero mode of a slab between vacua (section 3.2), for kernels and for NumPy alike."""

import math
from typing import Any

from rbsog.units import COULOMB


def slab_potentials(
    z: Any, net: float, first: float, second: float, height: float, volume: float
) -> tuple[Any, Any]:
    """The slab correction's potential dE/dq, in V, and its field along the normal, at heights z.

    The moments `net`, `first` and `second` are the sums Q, M and S of q, q z and q z^2, and E = 2
    pi (M^2 - Q S - Q^2 L^2 / 12) / V. The first term is Eq. 3.15. The others remove the background
    of a net charge, and with it the dependence on the cell's `height` L (Ballenegger, Arnold and
    Cerda, J. Chem. Phys. 131, 094107).
    """
    factor = COULOMB * 2 * math.pi / volume
    potentials = factor * (2 * first * z - second - net * (z * z + height**2 / 6))
    return potentials, -2 * factor * (first - net * z)
