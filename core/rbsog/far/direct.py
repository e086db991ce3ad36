"""The direct sum over modes: O(atoms x families), for any batch."""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.waves import ABREAST, PRODUCTS_TO_WAVES, TILE, sum_field, sum_products
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count

# With a complex number as two reals: rho = products @ _TO_WAVES, amplitudes = waves @ its transpose.
_TO_WAVES = np.ascontiguousarray(PRODUCTS_TO_WAVES).view(float)
_TO_PRODUCTS = np.ascontiguousarray(_TO_WAVES.T)


class DirectSum:
    """One thread's share of the atoms. `structure_factors` sets the atoms and modes for `field`."""

    name = "direct"

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._width, self._workspace = dtype, lane_count(dtype), Workspace()

    @staticmethod
    def cost(atoms: int, families: float, dtype: DTypeLike) -> float:
        """A model of both passes, in nanoseconds. The second term is for the columns."""
        return atoms / lane_count(dtype) * (4.5 * families + 15 * families ** (2 / 3))

    def structure_factors(self, fractional: Array, charges: Array, families: Array) -> Array:
        """rho = sum q exp(i k.r) for each mode (Eq. 3.4), shape (families, 4)."""
        self._fractional, self._families = fractional, families
        self._offsets = np.concatenate([[0], np.cumsum(families.max(axis=0, initial=0) + 1)])
        staged = self._scratch("staged", 4, TILE * self._width)
        table = self._scratch("table", self._offsets[3], TILE, 2, self._width)
        planar, sums = self._scratch("planar", TILE, 4, self._width), np.zeros((len(families), 8))
        sum_products(fractional, charges, families, self._offsets, staged, table, planar, sums)
        return _multiply(sums, _TO_WAVES).view(complex)

    def field(self, coefficients: Array) -> Array:
        """Re sum c exp(-i k.r) at each atom: its gradient by 2 pi s, then its value; (4, >= atoms)."""
        families, width = self._families, ABREAST * self._width
        changes = np.diff(families[:, 0] << 32 | families[:, 1], prepend=-1, append=-1)
        amplitudes = _multiply(coefficients.view(float), _TO_PRODUCTS).astype(self._dtype)
        scratch = (
            self._scratch("staged", 3, width),
            self._scratch("table", self._offsets[3], 4, width),
        )
        field = self._scratch("field", 4, -(-len(self._fractional) // width) * width)
        columns = np.flatnonzero(changes)
        sum_field(self._fractional, families, columns, amplitudes, self._offsets, *scratch, field)
        return field

    def _scratch(self, name: str, *shape: int) -> Array:
        return self._workspace.array(name, self._dtype, *shape)


def _multiply(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix`` for eight columns, without waking the threads of a BLAS."""
    product = np.zeros_like(rows)
    _add_product(rows, matrix, product)
    return product


@kernel
def _add_product(rows: Array, matrix: Array, product: Array) -> None:
    for n in range(len(rows)):
        for i in range(8):
            for j in range(8):
                product[n, j] += rows[n, i] * matrix[i, j]
