"""A family's four complex waves, and the eight real products of sines and cosines that they share.

Product 4i + 2j + k has the cosine (0) or the sine (1) along x, y and z as i, j and k say.
"""

import itertools

import numpy as np

from rbsog.far.modes import SIGNS
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array

# exp(2 pi i m.s) of each member in terms of the products, with a complex number as two reals
TO_WAVES = np.array(
    [[np.prod((1j * s) ** np.array(p)) for s in SIGNS] for p in itertools.product((0, 1), repeat=3)]
).view(float)
TO_PRODUCTS = np.ascontiguousarray(TO_WAVES.T)


def waves_of(products: Array) -> Array:
    """Structure factors (families, 4), from the charges' sums of products (families, 8)."""
    return _multiply(products, TO_WAVES).view(complex)


def products_of(coefficients: Array) -> Array:
    """The amplitudes (families, 8) of the products in Re sum c exp(-i k.r)."""
    return _multiply(coefficients.view(float), TO_PRODUCTS)


def _multiply(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix`` for eight columns, without waking the threads of a BLAS."""
    product = np.zeros_like(rows)
    add_product(rows, matrix, product)
    return product


@kernel
def add_product(rows: Array, matrix: Array, product: Array) -> None:
    for n in range(len(rows)):
        for i in range(8):
            for j in range(8):
                product[n, j] += rows[n, i] * matrix[i, j]
