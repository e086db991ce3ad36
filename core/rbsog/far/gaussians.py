"""A sum of Gaussians in Fourier space (Eq. 3.5), faded out where it no longer matters.

A sharp limit would make the energy jump whenever a changing cell carries modes across it. With the
fade the energy is a smooth function of the cell alone, whichever way the modes are summed.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.split import Split
from rbsog.units import COULOMB

FADE = 0.05  # of the limit, on either side of it


class Gaussians(NamedTuple):
    """sum w exp(-r^2 / s^2), in eV per product of strengths. The narrowest comes first."""

    weights: Array
    widths: Array
    limit: float  # the wavenumber beyond which the modes are below the tolerance

    @property
    def reach(self) -> float:
        """The wavenumber at which the fade ends."""
        return (1 + FADE) * self.limit


@functools.lru_cache(maxsize=64)
def coulomb_gaussians(split: Split, tolerance: float) -> Gaussians:
    return Gaussians(COULOMB * split.weights, split.widths, split.wavenumber_cutoff(tolerance))


def value_at_zero(kernels: Sequence[Gaussians]) -> float:
    """Of the sum of these, faded as they are, in endless space."""
    return sum(_integrate(each, 20_000) for each in kernels)


@kernel
def _integrate(gaussians: Gaussians, points: int) -> float:
    """By the trapezoidal rule in ln k, over 25 powers of e."""
    total, step = 0.0, 25 / points
    for n in range(points):
        k = (1 + FADE) * gaussians.limit * math.exp(-n * step)
        total += k**3 * transform_at(gaussians, k * k)[0]
    return total * step / (2 * math.pi**2)


@inline
def transform_at(gaussians: Gaussians, k2: float) -> tuple[float, float]:
    """The transform, and its derivative by k^2."""
    weights, widths, limit = gaussians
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
