"""The few numerical routines that every first step needs.

SciPy has them all, but importing its `optimize` and `special` takes longer than the rest of a
start. Code that is seldom reached writes `import scipy`, which loads a subpackage on first use.
"""

import math
from collections.abc import Callable

import numpy as np

from rbsog.runtime.memory import Array

_erfc = np.vectorize(math.erfc, otypes=[float])


def find_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where the function changes sign between two bounds, to the last bit, by bisection."""
    rising = function(high) > 0
    if (function(low) > 0) == rising:
        raise ValueError(f"the function has the same sign at {low:g} and at {high:g}")
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if (function(middle) > 0) == rising else (middle, high)
    return float(middle)


def gaussian_outside(x: Array) -> Array:
    """The fraction of exp(-r^2), in three dimensions, that lies beyond r = x: Q(3/2, x^2)."""
    return _erfc(x) + 2 / math.sqrt(math.pi) * x * np.exp(-x * x)


def gaussian_inside(x: Array) -> Array:
    """1 - `gaussian_outside`, without its cancellation at small x. It is P(3/2, x^2)."""
    small = np.minimum(x, 1.0)
    series = np.cumprod(small[..., None] ** 2 / np.arange(2.5, 22), axis=-1).sum(axis=-1) + 1
    inside = small**3 * np.exp(-(small**2)) / math.gamma(2.5) * series
    return np.where(x < 1, inside, 1 - gaussian_outside(x))


def bessel_i(order: int, x: Array) -> Array:
    """The modified Bessel function of the first kind, by its series. No term is negative."""
    k = np.arange(1, 16 + math.ceil(np.max(x, initial=0)))
    terms = np.cumprod((x[..., None] / 2) ** 2 / (k * (k + order)), axis=-1)
    return (x / 2) ** order / math.factorial(order) * (1 + terms.sum(axis=-1))
