"""Chosen modes of a patch, and back. The transform is separable, so it takes two small matrix
products and then a few dot products per family, however many atoms there are."""

import numpy as np

from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import window_transform
from rbsog.far.products import products_of, waves_of
from rbsog.far.waves import add_scaled
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.target import lane_count
from rbsog.runtime.vector import add_to, lanes, load, sum_each, zeros


class Harmonics:
    """For modes with indices up to `highest` (3,). Their phases count from the grid's origin."""

    def __init__(self, patch: Patch, highest: Array) -> None:
        self._dtype, width = patch.dtype, lane_count(patch.dtype)
        self.shape = (*patch.shape[:2], -(-patch.shape[2] // width) * width)  # in whole vectors
        self._bases = []
        for top, points, origin, size in zip(
            highest, patch.grid, patch.origin, self.shape, strict=True
        ):
            frequencies = np.arange(top + 1) / points
            angles = 2 * np.pi * np.outer(frequencies, origin + np.arange(size))
            waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
            waves /= window_transform(patch.width, frequencies)[:, None, None]
            self._bases.append(waves.reshape(-1, size).astype(self._dtype))

    def structure_factors(self, charges: Array, families: Array) -> Array:
        """From the `charges` on the patch, which has our `shape`."""
        # As stacks of small products, which a BLAS does without waking its threads.
        x, y, z = self._bases
        columns = y @ (x @ charges.swapaxes(0, 1)).swapaxes(0, 1)
        products = np.zeros((len(families), 8))
        _project(np.ascontiguousarray(columns), z, families, products)
        return waves_of(products)

    def field(self, coefficients: Array, families: Array) -> Array:
        """Re sum c exp(-i k.r) on the patch, such that gathering it gives that at the atoms."""
        x, y, z = self._bases
        columns = np.zeros((len(x), len(y), self.shape[2]), self._dtype)
        _expand(products_of(coefficients).astype(self._dtype), z, families, columns)
        return (x.T @ (y.T @ columns).swapaxes(0, 1)).swapaxes(0, 1)


@kernel
def _project(columns: Array, along_z: Array, families: Array, products: Array) -> None:
    size, sheet = columns.shape[2], columns.shape[1] * columns.shape[2]
    for n in range(len(families)):
        at, z_at = 2 * (families[n, 0] * sheet + families[n, 1] * size), 2 * families[n, 2] * size
        cc = cs = sc = ss = (zeros(columns), zeros(columns))
        for z in range(0, size, lanes(columns)):
            wave = load(along_z, z_at + z), load(along_z, z_at + size + z)
            cc = add_scaled(cc, load(columns, at + z), wave)
            cs = add_scaled(cs, load(columns, at + size + z), wave)
            sc = add_scaled(sc, load(columns, at + sheet + z), wave)
            ss = add_scaled(ss, load(columns, at + sheet + size + z), wave)
        add_to(products, 8 * n, sum_each(cc + cs + sc + ss))


@kernel
def _expand(amplitudes: Array, along_z: Array, families: Array, columns: Array) -> None:
    size, sheet = columns.shape[2], columns.shape[1] * columns.shape[2]
    for n in range(len(families)):
        at, z_at = 2 * (families[n, 0] * sheet + families[n, 1] * size), 2 * families[n, 2] * size
        for z in range(0, size, lanes(columns)):
            cosine, sine = load(along_z, z_at + z), load(along_z, z_at + size + z)
            for part in range(4):
                line = cosine * amplitudes[n, 2 * part] + sine * amplitudes[n, 2 * part + 1]
                add_to(columns, at + part // 2 * sheet + part % 2 * size + z, line)
