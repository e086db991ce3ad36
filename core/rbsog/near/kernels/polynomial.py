"""F(r) inside the cutoff as a polynomial in t = (r / r_c)^2 - 1, for a cutoff of one."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from rbsog.runtime.compiler import method
from rbsog.runtime.vector import Vector, horner
from rbsog.split import kernel_error, solve_split

_DEGREES = (5, 7, 8, 9, 11, 13, 16, 20, 24)


class FittedKernel(NamedTuple):
    """Coulomb's near kernel, with F from the coefficients of `fit_far_kernel`."""

    far: tuple[float, ...]

    @method
    def coulomb(self, r2: Vector, inverse_r: Vector, inverse_r2: Vector) -> tuple[Vector, Vector]:
        """N(r) = 1/r - F(r), and -N'(r) / r (Eqs. 2.7 and 3.9)."""
        far, slope = horner(self.far, r2 - 1)
        return inverse_r - far, inverse_r * inverse_r2 + (slope + slope)


@functools.lru_cache(maxsize=32)
def fit_far_kernel(base: float, tolerance: float) -> tuple[float, ...]:
    """Coefficients, constant first, that give F to a sixth of `tolerance`.

    Its force error stays below the split's own. The first two are those of 1/r at the cutoff, so the
    near kernel and its force end at exactly zero.
    """
    tolerance = min(tolerance, 3 * kernel_error(base))  # a finer base would be lost on a coarse fit
    t = (np.cos(np.linspace(0, np.pi, 200)) - 1) / 2
    value, slope = solve_split(1.0, base).far(1 + t)
    remainder = np.concatenate([value - (1 - t / 2), (slope + 1 / 2) / 20])
    for degree in _DEGREES:
        square = Chebyshev.identity([-1, 0]) ** 2
        basis = [square * Chebyshev.basis(n, [-1, 0]) for n in range(degree - 1)]
        design = np.array([np.concatenate([term(t), term.deriv()(t) / 20]) for term in basis]).T
        amounts = np.linalg.lstsq(design, remainder, rcond=None)[0]
        if abs(design @ amounts - remainder).max() < tolerance / 6:
            break
    fitted = Chebyshev(amounts, [-1, 0]).convert(kind=Polynomial)
    return (1.0, -0.5, *map(float, fitted.coef))
