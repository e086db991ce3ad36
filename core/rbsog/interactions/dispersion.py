"""1/r^6 as a sum of Gaussians, for a cutoff of one.

1/r^6 is the integral of s^-6 exp(-r^2 / s^2) over ln s. The trapezoidal rule gives a series, and
beyond the cutoff its narrow Gaussians can be dropped. What is left, F6, is summed on the mesh.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Polynomial

from rbsog.runtime.memory import Array
from rbsog.runtime.numerics import find_root, gaussian_outside

# The dispersion beyond the cutoff is under a tenth of the whole, so it may be this much less exact.
_ALLOWANCE = 10
_DEGREES = (10, 14, 20, 28, 36)


class DispersionSplit(NamedTuple):
    """The Gaussians of 1/r^6 that the mesh sums, with lengths in cutoffs."""

    weights: Array
    widths: Array
    limit: float  # the wavenumber beyond which the modes do not matter
    polynomial: tuple[float, ...]  # F6 within the cutoff, in 2 r^2 - 1, constant first

    def far(self, r2: Array) -> Array:
        return (self.weights * np.exp(-r2[..., None] / self.widths**2)).sum(axis=-1)


@functools.lru_cache(maxsize=32)
def split_dispersion(tolerance: float) -> DispersionSplit:
    """The split of 1/r^6 that meets a tolerance."""
    error = min(0.03, _ALLOWANCE * tolerance)
    step = find_root(lambda h: abs(scipy.special.gamma(3 + 1j * math.pi / h)) - error / 2, 0.01, 3)
    dropped = find_root(lambda t: step * t**3 * math.exp(-t) - error / 2, 3, 100)  # its 1 / s^2
    widths = np.exp(step * np.arange(1, math.ceil(13 / step))) / math.sqrt(dropped)
    weights = step / widths**6

    def excess(k: float) -> float:  # of F6(0), which shifts every atom's energy alike
        return float((weights * gaussian_outside(k * widths / 2)).sum()) - error

    split = DispersionSplit(weights, widths, find_root(excess, 0, 30 / widths[0]), ())
    x = np.linspace(-1, 1, 200)
    for degree in _DEGREES:
        fitted = Chebyshev.interpolate(lambda x: split.far((x + 1) / 2), degree)
        if abs(fitted(x) - split.far((x + 1) / 2)).max() < error / 10:
            break
    return split._replace(polynomial=tuple(map(float, fitted.convert(kind=Polynomial).coef)))
