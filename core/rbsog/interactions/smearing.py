"""Gaussian charges, as a short-range correction to point charges.

Two Gaussians with the standard deviations a and b interact as erf(r / s) / r, s^2 = 2 (a^2 + b^2). That
is 1/r beyond a few s, the pair's reach R. Within it, it is smooth in r^2: one polynomial in
(r / R)^2 serves all widths. It meets 1/r in value and slope, so nothing is truncated. A Gaussian's
energy in its own field is left out, and so zero widths give point charges.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import ArrayLike

from rbsog.runtime.checks import finite_array
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, horner, inverses, where
from rbsog.units import COULOMB

Number = float | Array  # for one cell, or for each atom's

_DEGREES = (8, 10, 12, 14, 17, 20, 24, 28)


class Smearing(NamedTuple):
    """The Coulomb term of two Gaussians, fitted to one tolerance. Lengths may have any unit."""

    polynomial: tuple[float, ...]  # R erf(r / s) / r, in powers of 2 (r / R)^2 - 1
    extent: float  # R / s

    def shares(self, widths: Array) -> Array:
        """Each atom's share of R^2, from its width. A pair's squared reach is the sum of its two."""
        return 2 * (self.extent * widths) ** 2

    def reach(self, widths: Array) -> float:
        """The distance from which all these Gaussians interact as points do."""
        return 2 * self.extent * float(widths.max(initial=0))


@inline
def smeared(
    smearing: Smearing, reach2: Vector, r2: Vector, inverse_r: Vector, inverse_r2: Vector
) -> tuple[Vector, Vector]:
    """u = erf(r / s) / r and -u'(r) / r, where `reach2` is the sum of two `shares`.

    Both are finite at r = 0, unless the two charges are points.
    """
    inverse, inverse2 = inverses(reach2)
    value, slope = horner(smearing.polynomial, 2 * r2 * inverse2 - 1)
    within = r2 < reach2
    return (
        where(within, value * inverse, inverse_r),
        where(within, -4 * slope * inverse * inverse2, inverse_r * inverse_r2),
    )


@inline
def correction(
    smearing: Smearing, reach2: Vector, r2: Vector, inverse_r: Vector, inverse_r2: Vector
) -> tuple[Vector, Vector]:
    """What `smeared` adds to point charges: -erfc(r / s) / r, and exactly zero beyond the reach."""
    u, push = smeared(smearing, reach2, r2, inverse_r, inverse_r2)
    within = r2 < reach2
    return where(within, u - inverse_r, 0), where(within, push - inverse_r * inverse_r2, 0)


@functools.lru_cache(maxsize=32)
def fit_smearing(tolerance: float) -> Smearing:
    """A pair term that is within a quarter of `tolerance` of erf(r / s) / r, relative to it."""
    extent = float(scipy.special.erfcinv(tolerance / 10))
    t = np.cos(np.linspace(0, np.pi, 200))
    x2, peak = extent**2 * (1 + t) / 2, 2 * extent / math.sqrt(math.pi)
    value = peak * scipy.special.hyp1f1(0.5, 1.5, -x2)  # R erf(x) / r, also at zero
    slope = -peak * extent**2 / 6 * scipy.special.hyp1f1(1.5, 2.5, -x2)

    def relative(values: Array, slopes: Array) -> Array:
        return np.concatenate([values / value, slopes / 8])

    beyond = 1 - Chebyshev.identity()  # zero at the reach, where R / r is 1 + beyond / 4 + ...
    remainder = relative(value - 1 - beyond(t) / 4, slope + 1 / 4)
    for degree in _DEGREES:
        basis = [beyond**2 * Chebyshev.basis(n) for n in range(degree - 1)]
        design = np.array([relative(term(t), term.deriv()(t)) for term in basis]).T
        amounts = np.linalg.lstsq(design, remainder, rcond=None)[0]
        if abs(design @ amounts - remainder).max() < tolerance / 4:
            break
    fitted = 1 + beyond / 4 + beyond**2 * Chebyshev(amounts)
    return Smearing(tuple(map(float, fitted.convert(kind=Polynomial).coef)), extent)


def background_potentials(widths: Array, net: Number, moment: Number, volume: Number) -> Array:
    """What the widths add to dE/dq through the background that neutralises a cell, in V.

    `net` and `moment` are the sums of q and of q width^2. The correction's own zero mode,
    -2 pi (a^2 + b^2) / V, is taken back. The energy is half of q . potentials, and the virial is that
    times the identity. A slab has no background, and so no such term.
    """
    return COULOMB * 2 * math.pi / volume * (net * widths**2 + moment)


def check_widths(widths: ArrayLike, atoms: int | None = None) -> Array:
    """A copy of one standard deviation or of one per atom. Given `atoms`, always of the latter."""
    single = np.ndim(widths) == 0
    given = finite_array("widths", [widths] if single else widths, (1 if single else atoms,))
    if (given < 0).any():
        raise ValueError(
            f"widths are standard deviations and cannot be negative, but one is {given.min():g} A. "
            "Give zero for a point charge."
        )
    return np.full(() if atoms is None else atoms, given[0]) if single else given.copy()
