"""Ewald's smooth part, erf(g r) / r, as a sum of Gaussians: for a host that sums the rest itself."""

import functools
import math

import numpy as np

from rbsog.split import Split, base_for

_OCTAVES, _NODES = 50, 10


class _Screened(Split):
    """Its near kernel, erfc(g r) / r, goes on beyond the cutoff."""

    @functools.cached_property
    def near_integral(self) -> float:
        return 2 * math.pi * self.sigma**2


@functools.lru_cache(maxsize=8)
def screened_split(screening: float, tolerance: float) -> Split:
    """erf(g r) / r is the integral of 2 exp(-t^2 r^2) / sqrt(pi) up to t = g: here by Gauss's rule
    in each octave of t."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    lows = screening * 0.5 ** np.arange(1, _OCTAVES + 1)
    t, dt = np.outer(lows, (3 - nodes) / 2).ravel(), np.outer(lows, weights / 2).ravel()
    cutoff, sigma = math.sqrt(-math.log(tolerance)) / screening, 1 / (math.sqrt(2) * screening)
    return _Screened(cutoff, base_for(tolerance), sigma, 1.0, 2 / math.sqrt(math.pi) * dt, 1 / t)
