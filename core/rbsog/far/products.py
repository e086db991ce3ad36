"""A family's four complex waves, and the eight real products of sines and cosines that they share.

Product 4i + 2j + k has the cosine (0) or the sine (1) along x, y and z as i, j and k say.
"""

import itertools
from typing import Any

import numpy as np

from rbsog.far.modes import SIGNS
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array

# exp(2 pi i m.s) of each member in terms of the products, with a complex number as two reals
TO_WAVES = np.array(
    [[np.prod((1j * s) ** np.array(p)) for s in SIGNS] for p in itertools.product((0, 1), repeat=3)]
).view(float)


def waves_of(products: Array) -> Array:
    """Structure factors (families, 4), from the charges' sums of products (families, 8)."""
    # `@` would wake a BLAS.
    return np.einsum("np,pm->nm", products, TO_WAVES, order="C").view(complex)


@inline
def member_of(products: tuple[Any, ...], member: int) -> tuple[Any, Any]:
    """One member's wave, real and imaginary, from a family's products. They may be vectors."""
    b, c, p = SIGNS[member, 1], SIGNS[member, 2], products
    return p[0] - p[3] * (b * c) - p[5] * c - p[6] * b, p[1] * c + p[2] * b + p[4] - p[7] * (b * c)


@inline
def add_member(
    amplitudes: tuple[Any, ...], member: int, real: Any, imaginary: Any
) -> tuple[Any, ...]:
    """The transpose of `member_of`: add the products' amplitudes in Re(coefficient exp(-i k.r))."""
    b, c, p = SIGNS[member, 1], SIGNS[member, 2], amplitudes
    cosine = p[0] + real, p[1] + imaginary * c, p[2] + imaginary * b, p[3] - real * (b * c)
    return (*cosine, p[4] + imaginary, p[5] - real * c, p[6] - real * b, p[7] - imaginary * (b * c))
