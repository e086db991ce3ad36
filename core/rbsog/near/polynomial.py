"""F(r) inside the cutoff as a polynomial in t = (r / r_c)^2 - 1, for a cutoff of one."""

import functools

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from rbsog.split import solve_split

_DEGREES = (6, 8, 12, 16, 20, 24)  # few, because each is compiled apart


@functools.lru_cache(maxsize=32)
def fit_far_kernel(base: float, tolerance: float) -> tuple[float, ...]:
    """Coefficients, constant first, that give F to a tenth of `tolerance`.

    Its force error stays below the split's own. The first two are those of 1/r at the cutoff, so the
    near kernel and its force end at exactly zero.
    """
    t = (np.cos(np.linspace(0, np.pi, 200)) - 1) / 2
    value, slope = solve_split(1.0, base).far(1 + t)
    remainder = np.concatenate([value - (1 - t / 2), (slope + 1 / 2) / 20])
    for degree in _DEGREES:
        square = Chebyshev.identity([-1, 0]) ** 2
        basis = [square * Chebyshev.basis(n, [-1, 0]) for n in range(degree - 1)]
        design = np.array([np.concatenate([term(t), term.deriv()(t) / 20]) for term in basis]).T
        amounts = np.linalg.lstsq(design, remainder, rcond=None)[0]
        if abs(design @ amounts - remainder).max() < tolerance / 10:
            break
    fitted = Chebyshev(amounts, [-1, 0]).convert(kind=Polynomial)
    return (1.0, -0.5, *map(float, fitted.coef))
