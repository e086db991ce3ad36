"""The sum-of-Gaussians split of the Coulomb kernel: 1/r = N(r) + F(r), with N = 0 beyond r_c.

F is the u-series of Predescu et al. (J. Chem. Phys. 152, 084113), section 2 of the paper:

    F(r) = sum_l w_l exp(-r^2 / s_l^2),  s_l = sqrt(2) b^l sigma,  w_l = 2 ln(b) / (sqrt(pi) s_l)

with w_0 and sigma adjusted so that F meets 1/r at r_c in value and in slope.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.runtime.numerics import find_root, gaussian_inside, gaussian_outside

_OCTAVES, _NODES = 50, 10  # of the quadrature in `screened_split`
# The bases b of Table 1 (Liang, Xu and Zhou). At the second, fourth and fifth, F meets 1/r in
# curvature too, and any smaller base needs a narrower first Gaussian: up to 2.6 times the modes.
TABLE_1_BASES = (
    2.0,
    1.62976708826776469,
    1.48783512395703226,
    1.32070036405934420,
    1.21812525709410644,
)


@dataclass(frozen=True, eq=False)
class Split:
    """The far kernel F(r) as Gaussians, summed to convergence. Lengths are in angstrom."""

    cutoff: float
    base: float
    sigma: float
    first_weight_factor: float  # Table 1's w0, which multiplies the first weight
    weights: Array
    widths: Array

    def far(self, r2: Array) -> tuple[Array, Array]:
        """F and dF/d(r^2) at these squared distances."""
        value, slope = np.zeros_like(r2), np.zeros_like(r2)
        for weight, width in zip(self.weights[::-1], self.widths[::-1], strict=True):
            gaussian = weight * np.exp(-r2 / width**2)
            value += gaussian
            slope -= gaussian / width**2
        return value, slope

    @functools.cached_property
    def far_at_zero(self) -> float:
        """F(0), which sets the self energy."""
        return float(self.weights.sum())

    @functools.cached_property
    def near_integral(self) -> float:
        """The integral of N over the cutoff ball, which sets the background energy."""
        inside = gaussian_inside(self.cutoff / self.widths) * math.pi**1.5 * self.widths**3
        return 2 * math.pi * self.cutoff**2 - float((self.weights * inside).sum())

    def wavenumber_cutoff(self, tolerance: float) -> float:
        """The |k| beyond which all modes together add a fifth of tolerance / r_c to F(0).

        Unlike the kernel's own error, leaving them out lowers every atom's energy alike. A
        base that is finer than the tolerance needs takes the modes that it has to keep up.
        """
        tolerance = min(tolerance, 30 * kernel_error(self.base))

        def excess(k: float) -> float:
            beyond = self.weights * gaussian_outside(k * self.widths / 2)
            return float(beyond.sum()) * self.cutoff - tolerance / 5

        return find_root(excess, 0.0, 20 / self.widths[0])


def kernel_error(base: float) -> float:
    """The pointwise relative error of the bilateral series, Eq. 2.6."""
    return 2 * math.sqrt(2) * math.exp(-(math.pi**2) / (2 * math.log(base)))


def base_for(tolerance: float) -> float:
    """The base whose kernel error is `tolerance`, or that of a Table 1 row at about that level."""
    for base in TABLE_1_BASES:
        if tolerance / 3 <= kernel_error(base) <= 1.2 * tolerance:
            return base
    return math.exp(math.pi**2 / (2 * math.log(2 * math.sqrt(2) / tolerance)))


@functools.lru_cache(maxsize=32)
def solve_split(cutoff: float, base: float) -> Split:
    """The split with the widest first Gaussian that is C1 at the cutoff."""
    ratio = _smallest_ratio(base)
    weights, widths, factor = _series(base, ratio)
    return Split(cutoff, base, cutoff / ratio, float(factor), weights / cutoff, widths * cutoff)


def _series(base: float, ratio: Any) -> tuple[Array, Array, Any]:
    """Weights, widths and w0 for r_c = 1 = ratio * sigma, such that F(1) = 1 (Eq. 2.11)."""
    terms = math.ceil(40 / math.log(base))  # the last weight is below rounding
    widths = math.sqrt(2) * base ** np.arange(terms) / ratio
    weights = 2 * math.log(base) / (math.sqrt(math.pi) * widths)
    at_cutoff = weights * np.exp(-1 / widths**2)
    factor = (1 - at_cutoff[1:].sum()) / at_cutoff[0]
    weights[0] *= factor
    return weights, widths, factor


@functools.lru_cache(maxsize=32)
def _smallest_ratio(base: float) -> float:
    """The smallest r_c / sigma at which F'(r_c) = -1 / r_c^2 (Eq. 2.10)."""

    def mismatch(ratio: Any) -> Any:
        weights, widths, _ = _series(base, ratio)
        return (2 * weights / widths**2 * np.exp(-1 / widths**2)).sum() - 1

    def slope(ratio: float) -> float:
        return mismatch(ratio + 1e-30j).imag * 1e30  # by complex step, which does not cancel

    # The mismatch rises from below. Its first peak either crosses zero, falls short, or touches
    # it: a double root, which no change of sign would reveal.
    start = 1.0
    for ratio in np.arange(1.05, 9.0, 0.05):
        stop = float(ratio)
        if slope(start) > 0 >= slope(stop):
            peak = find_root(slope, start, stop)
            if abs(mismatch(peak)) < 1e-14:
                return peak
            if mismatch(peak) > 0:
                return find_root(mismatch, start, peak)
        if mismatch(stop) > 1e-14:
            return find_root(mismatch, start - 0.05, stop)
        start = stop
    raise ValueError(f"no C1 split exists for the base {base}")


class _Screened(Split):
    """Ewald's split, whose near kernel, erfc(g r) / r, goes on beyond the cutoff."""

    @functools.cached_property
    def near_integral(self) -> float:
        return 2 * math.pi * self.sigma**2


@functools.lru_cache(maxsize=8)
def screened_split(screening: float, tolerance: float) -> Split:
    """Ewald's erf(g r) / r as a sum of Gaussians, for a host that sums the rest itself.

    `screening` is g, in 1 / angstrom. The kernel is the integral of 2 exp(-t^2 r^2) / sqrt(pi) up to
    t = g, which is taken by Gauss's rule in each octave of t.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    lows = screening * 0.5 ** np.arange(1, _OCTAVES + 1)
    t, dt = np.outer(lows, (3 - nodes) / 2).ravel(), np.outer(lows, weights / 2).ravel()
    cutoff, sigma = math.sqrt(-math.log(tolerance)) / screening, 1 / (math.sqrt(2) * screening)
    return _Screened(cutoff, base_for(tolerance), sigma, 1.0, 2 / math.sqrt(math.pi) * dt, 1 / t)
