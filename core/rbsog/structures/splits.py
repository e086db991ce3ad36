"""1/r as a near kernel N, which ends at a cutoff, and a smooth far kernel F.

Point charges take the paper's series of Gaussians, as in an `Engine`. That series ripples about 1/r,
each derivative magnifies the ripple by 2 pi / ln b, and a force between dipoles is a third
derivative. So dipoles take the series' limit b -> 1, which is Ewald's erf(r / s) / r. That is also
how two Gaussian charges interact, so one polynomial then serves F and every pair of widths.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Polynomial

from rbsog.far.gaussians import Gaussians
from rbsog.near.kernels.polynomial import fit_far_kernel
from rbsog.runtime.compiler import inline, method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector
from rbsog.settings import Settings
from rbsog.split import solve_split

# (-1/r d/dr)^n of a kernel, for n from 0 to 3. Those of 1/r are 1/r, 1/r^3, 3/r^5 and 15/r^7.
Radial = tuple[Vector, Vector, Vector, Vector]


class UnitSplit(NamedTuple):
    """A split for a cutoff of one and a Coulomb constant of one. It scales to any cutoff."""

    polynomial: Array  # F within the cutoff, in powers of 2 r^2 - 1, the highest first
    gaussians: Gaussians  # F's series or, in the limit, k^2 times its transform
    extent: float  # 1 / s in the limit, and zero for a series
    at_zero: float  # F(0), which sets a charge's energy in its own far field
    curvature: float  # -F''(0), which sets a dipole's
    near_integral: float  # of N over all space, which sets the background's energy


@functools.lru_cache(maxsize=32)
def series_split(base: float, tolerance: float) -> UnitSplit:
    """The split of an `Engine` with this base, for point charges."""
    split = solve_split(1.0, base)
    polynomial = Polynomial(fit_far_kernel(base, tolerance))(Polynomial([-0.5, 0.5]))
    gaussians = Gaussians(split.weights, split.widths, split.wavenumber_cutoff(tolerance))
    curvature = float((2 * split.weights / split.widths**2).sum())
    terms = split.far_at_zero, curvature, split.near_integral
    return UnitSplit(polynomial.coef[::-1].copy(), gaussians, 0.0, *terms)


@functools.lru_cache(maxsize=32)
def limit_split(tolerance: float, dipoles: bool) -> UnitSplit:
    """Ewald's split. Forces, with or without dipoles, are continuous at its cutoff."""
    # The margin keeps forces within the tolerance and, from the default on, a crystal's stress right.
    margin = 10 if tolerance > Settings.tolerance and not dipoles else 1000
    extent = float(scipy.special.erfcinv(tolerance / margin))
    weight, peak = 4 * extent**3 / math.sqrt(math.pi), 2 * extent / math.sqrt(math.pi)
    gaussian = Gaussians(np.array([weight]), np.array([1 / extent]), 2 * extent**2)
    polynomial = _fit_erf(extent, 3 if dipoles else 1)
    return UnitSplit(polynomial, gaussian, extent, peak, weight / 3, math.pi / extent**2)


NO_SPLIT = UnitSplit(np.zeros(1), Gaussians(np.zeros(1), np.ones(1), 1.0), 0.0, 0.0, 0.0, 0.0)


def _fit_erf(extent: float, order: int) -> Array:
    """erf(extent r) / r for r < 1, in powers of t = 2 r^2 - 1, the highest first.

    It meets 1/r at r = 1 in its first `order` derivatives. That forces an error on each of them, and
    the degree is the least that makes no error much larger than those.
    """
    t, orders = np.cos(np.linspace(0, np.pi, 300)), np.arange(order + 1)
    n, half = orders[:, None], extent**2 / 2
    wanted = scipy.special.hyp1f1(n + 0.5, n + 1.5, -half * (1 + t)) * (-half) ** n / (2 * n + 1)
    wanted *= 2 * extent / math.sqrt(math.pi)

    def derivatives(series: Chebyshev) -> Array:
        return np.array([series.deriv(each)(t) for each in orders])

    beyond = (Chebyshev.identity() - 1) / 2  # r^2 - 1
    taylor = Polynomial(scipy.special.binom(-0.5, orders))(beyond)  # of 1/r
    remainder = wanted - derivatives(taylor)
    forced = abs(remainder[:, :1])
    basis: list[Chebyshev] = []
    columns = []
    for degree in range(40):
        basis.append(beyond ** (order + 1) * Chebyshev.basis(degree))
        columns.append((derivatives(basis[-1]) / forced).ravel())
        design, target = np.transpose(columns), (remainder / forced).ravel()
        amounts = np.linalg.lstsq(design, target, rcond=None)[0]
        if abs(design @ amounts - target).max() < order + 1:
            break
    fitted = taylor + beyond ** (order + 1) * Chebyshev(amounts)
    return fitted.convert(kind=Polynomial).coef[::-1].copy()


class FarKernel(NamedTuple):
    """A split's F, stretched to a `cutoff` in angstrom."""

    split: UnitSplit
    cutoff: float

    @method
    def transform_at(self, k2: float) -> tuple[float, float]:
        """The Fourier transform at k^2, and its derivative by k^2. At k = 0 they are zero."""
        scale = self.cutoff * self.cutoff
        value, slope = self.split.gaussians.transform_at(scale * k2)
        if self.split.extent and k2:
            return value / k2, (scale * slope - value / k2) / k2
        return scale * value, scale * scale * slope


@inline
def smooth_radial(
    polynomial: Array, r2: Vector, inverse: Vector | float, inverse2: Vector | float
) -> Radial:
    """A split's polynomial, stretched to a radius R of which 1 / R and 1 / R^2 are given."""
    t = r2 * (2 * inverse2) - 1
    first = second = third = r2 * 0
    value = first + polynomial[0]
    for power in range(np.uint64(1), np.uint64(len(polynomial))):
        third, second, first = third * t + second, second * t + first, first * t + value
        value = value * t + polynomial[power]
    step = -4 * inverse2
    scale = inverse * step
    return (
        value * inverse,
        first * scale,
        second * (2 * scale * step),
        third * (6 * scale * step * step),
    )
