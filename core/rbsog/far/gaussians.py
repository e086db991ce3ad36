"""A sum of Gaussians in Fourier space (Eq. 3.5), faded out where it no longer matters.

A sharp limit would make the energy jump whenever a changing cell carries modes across it. With the
fade the energy is a smooth function of the cell alone, whichever way the modes are summed.
"""

import functools
import math
from typing import NamedTuple

from rbsog.interactions.dispersion import split_dispersion
from rbsog.runtime.compiler import method
from rbsog.runtime.memory import Array
from rbsog.split import Split
from rbsog.units import COULOMB

FADE = 0.05  # of the limit, on either side of it


class Gaussians(NamedTuple):
    """The kernel sum w exp(-r^2 / s^2), with `weights` w and `widths` s, narrowest first.

    The widths are in angstrom, and the weights in eV per product of two strengths, such as charges.
    """

    weights: Array
    widths: Array
    limit: float  # the wavenumber beyond which the modes are below the tolerance

    @property
    def reach(self) -> float:
        """The wavenumber at which the fade ends."""
        return (1 + FADE) * self.limit

    @property
    def integral(self) -> float:
        """The kernel's integral over all space, which is its transform at k = 0."""
        return math.pi**1.5 * float((self.weights * self.widths**3).sum())

    @method
    def transform_at(self, k2: float) -> tuple[float, float]:
        """The faded Fourier transform at k^2, and its derivative by k^2. At k = 0 they are zero."""
        weights, widths, limit = self
        start, end = ((1 - FADE) * limit) ** 2, ((1 + FADE) * limit) ** 2
        if not 0 < k2 < end:
            return 0.0, 0.0
        value = slope = 0.0
        for n in range(len(widths)):
            spread = widths[n] ** 2 / 4
            if (spread - widths[0] ** 2 / 4) * k2 > 40:  # the rest is below rounding
                break
            term = math.pi**1.5 * weights[n] * widths[n] ** 3 * math.exp(-spread * k2)
            value, slope = value + term, slope - spread * term
        x = max(0.0, (k2 - start) / (end - start))
        kept, rate = 1 - x * x * (3 - 2 * x), 6 * x * (x - 1) / (end - start)
        return value * kept, slope * kept + value * rate


@functools.lru_cache(maxsize=64)
def coulomb_gaussians(split: Split, tolerance: float) -> Gaussians:
    """The far part of Coulomb's law. Its strengths are the charges, in e."""
    return Gaussians(COULOMB * split.weights, split.widths, split.wavenumber_cutoff(tolerance))


def dispersion_gaussians(sign: float, cutoff: float, tolerance: float) -> Gaussians:
    """The far part of -sign / r^6. Its strengths are the square roots of C6."""
    weights, widths, limit, _ = split_dispersion(tolerance)
    return Gaussians(-sign * weights / cutoff**6, widths * cutoff, limit / cutoff)
