"""Convolving with a kernel that ends at a given number of grid points.

The narrow Gaussians vanish beyond their radius only to the tolerance, and each rank's box would fold
the rest in differently. So they are made into one stencil, on a small box that is the same
everywhere, and cut off there. Any division among ranks then gives the same result to rounding.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians, value_at_zero
from rbsog.far.mesh.blocks import add_packed
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.fourier import fast_length
from rbsog.far.mesh.window import Shape
from rbsog.far.terms import Axes
from rbsog.geometry.cell import Cell
from rbsog.runtime.crew import run
from rbsog.runtime.memory import Array
from rbsog.sums import Sums

_POINTS_PER_THREAD = 50_000  # of SciPy's FFT, whose threads are slower to start than ours


class CompactConvolution:
    """The stencil reaches `padding` points of the `grid` to each side."""

    def __init__(
        self,
        cell: Cell,
        grid: Shape,
        padding: Array,
        kernels: Sequence[Gaussians],
        width: int,
        dtype: DTypeLike,
    ) -> None:
        import scipy.fft

        a, b, c = (fast_length(2 * int(points) + 2) for points in padding)
        self._fft, self._small = scipy.fft, Convolution((a, b, c), kernels, width, dtype, 1)
        self._scale, self._padding = np.divide((a, b, c), grid), padding
        self._offsets = [np.arange(-points, points + 1) for points in padding]
        self._in_small = np.ix_(
            *(n % size for n, size in zip(self._offsets, (a, b, c), strict=True))
        )
        self._unit = np.zeros_like(self._small.spectrum)  # that of one charge at the origin
        self._unit[..., 0, :] = 1
        self._fitted: tuple[Cell, Shape] | None = None

        # The zero mode is chosen so that the small box's images add nothing at the centre.
        self._zero_mode = 0.0
        volume = self._fit_small(cell)
        self._zero_mode = volume * (value_at_zero(kernels) - self._small.value_at_zero())
        self._fit_small(cell)
        self.integral = float(self._stencil(None).sum(dtype=float)) * volume / (a * b * c)

    def fit(self, cell: Cell, box: Shape, threads: int) -> None:
        """Follow the cell, and the shape of the periodic `box` that holds the charges."""
        if self._fitted != (cell, box):
            self._fitted, self._box = None, box
            self._threads = max(1, min(threads, math.prod(box) // _POINTS_PER_THREAD))
            self._fit_small(cell)
            self._factors, self._fitted = self._factors_for(None), (cell, box)

    def transform(self, charges: Array) -> Array:
        """Of charges that fill a corner of the box. Lines of zeros are skipped."""
        found = self._fft.rfft(charges, self._box[2], workers=self._threads)
        for axis in (1, 0):
            found = self._fft.fft(
                found, self._box[axis], axis, overwrite_x=True, workers=self._threads
            )
        return found

    def add_totals(self, sums: Sums, own: Array, every: Array) -> None:
        """The energy and virial of `own` in the field of `every`, from their correlation."""
        small = self._small
        kept = [offsets % points for offsets, points in zip(self._offsets, self._box, strict=True)]
        small.box[:] = 0
        small.box[self._in_small] = self._invert(own.conj() * every, kept)
        run([small.planes, small.columns, small.totals(self._unit, 1.0)], 1)
        sums.add_totals(small.summed)

    def field(self, every: Array, axes: Axes, corner: Shape) -> Array:
        """On a corner of the box with this shape."""
        factors = self._factors if axes is None else self._factors_for(axes)
        return self._invert(every * factors, [slice(points) for points in corner])

    def _fit_small(self, cell: Cell) -> float:
        volume = cell.volume * float(self._scale.prod())
        run(self._small.fit(cell.reciprocal / self._scale[:, None], volume, self._zero_mode), 1)
        return volume

    def _stencil(self, axes: Axes) -> Array:
        self._small.spectrum[:] = self._unit
        run([self._small.invert(axes), self._small.last_planes], 1)
        return self._small.box[self._in_small]

    def _factors_for(self, axes: Axes) -> Array:
        stencil = self._stencil(axes)
        box, block = np.zeros(self._box, stencil.dtype), np.append(-self._padding, stencil.shape)
        add_packed(stencil.ravel(), block[None], box)
        return self.transform(box).real.copy()

    def _invert(self, modes: Array, kept: Sequence[Array | slice]) -> Array:
        """The inverse transform at the `kept` points of each axis. Other lines are skipped."""
        options = {"overwrite_x": True, "workers": self._threads}
        modes = self._fft.ifft(modes, axis=0, **options)[kept[0]]
        modes = self._fft.ifft(modes, axis=1, **options)[:, kept[1]]
        return np.ascontiguousarray(self._fft.irfft(modes, self._box[2], **options)[:, :, kept[2]])
