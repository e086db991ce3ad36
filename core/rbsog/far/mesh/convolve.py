"""Convolving the charges on a periodic box of the grid with a sum of Gaussians, by real FFTs."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians, transform_at
from rbsog.far.mesh.window import Shape, inverse_power
from rbsog.far.terms import Axes
from rbsog.result import Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import in_parallel, in_shares, threads_to_stream
from rbsog.runtime.triples import norm2, times


class Convolution:
    """With the sum of some `kernels`."""

    def __init__(
        self,
        shape: Shape,
        kernels: Sequence[Gaussians],
        width: int,
        dtype: DTypeLike,
    ) -> None:
        import scipy.fft

        self._fft, self.shape, self._kernels = scipy.fft, shape, kernels
        self._undo = tuple(inverse_power(width, points) for points in shape)
        self._indices = tuple(np.rint(np.fft.fftfreq(points) * points) for points in shape)
        # For each mode, what multiplies the charges' transform, and its derivative by k^2.
        self._factors = np.empty((2, *shape[:2], shape[2] // 2 + 1), dtype)
        self._reciprocal = np.zeros((3, 3))
        self.modes = 0

    def fit(self, reciprocal: Array, volume: float, threads: int, zero_mode: float = 0.0) -> None:
        """Follow the box's shape in space. `zero_mode` is the kernel's integral over it."""
        if reciprocal is self._reciprocal:
            return
        self._reciprocal = np.zeros((3, 3))

        def task(thread: int) -> int:  # in turns, since the middle planes are nearly empty
            self._factors[:, thread::threads] = 0
            grid = self._indices, self._undo, reciprocal, 1 / volume, thread, threads
            return max(_add_factors(each, *grid, self._factors) for each in self._kernels)

        self.modes = sum(in_parallel(task, threads)) // 2
        self._factors[0, 0, 0, 0] = zero_mode / volume * np.prod([u[0] for u in self._undo])
        self._reciprocal = reciprocal

    def value_at_zero(self) -> float:
        """Of the periodic kernel."""
        x, y, z = (np.divide(1, undo, where=undo > 0, out=0 * undo) for undo in self._undo)
        z = np.append(z[0], 2 * z[1 : self._factors.shape[3]])
        return float(np.einsum("xyz,x,y,z", self._factors[0], x, y, z))

    def transform(self, box: Array, threads: int) -> Array:
        return self._fft.rfftn(box, workers=threads_to_stream(threads, box.size))

    def add_totals(
        self, sums: Sums, own: Array, every: Array, fraction: float, threads: int
    ) -> None:
        """The energy and virial of the charges with the transform `own`, in the field of `every`."""

        def task(first: int, last: int) -> Array:
            totals, inputs = np.zeros((4, 3)), (self._factors, self._indices, self._reciprocal)
            _sum_modes(own, every, *inputs, first, last, totals)
            return totals

        threads = threads_to_stream(threads, 2 * own.size)
        totals = fraction * functools.reduce(np.add, in_shares(task, self.shape[0], threads))
        sums.add(totals[3, 0], totals[:3])

    def field(self, every: Array, axes: Axes, threads: int) -> Array:
        factors, scaled = self._factors[0], np.empty_like(every)
        if axes is not None:
            x, y, z = np.ix_(*self._indices[:2], np.arange(every.shape[2]))
            a, b = (x * k[0] + y * k[1] + z * k[2] for k in self._reciprocal.T[list(axes)])
            factors = (self._factors[1] * a * b).astype(factors.dtype)
        few = threads_to_stream(threads, 2 * every.size)
        in_shares(lambda a, b: _scale(every, factors, a, b, scaled), len(every), few)
        options = {"norm": "forward", "overwrite_x": True, "workers": few}
        return self._fft.irfftn(scaled, self.shape, **options)


@kernel
def _add_factors(
    gaussians: Gaussians,
    indices: tuple[Array, ...],
    undo: tuple[Array, ...],
    reciprocal: Array,
    scale: float,
    first: int,
    stride: int,
    factors: Array,
) -> int:
    """Return the number of modes that matter, with k and -k as two."""
    modes = 0
    for x in range(first, factors.shape[1], stride):
        for y in range(factors.shape[2]):
            for z in range(factors.shape[3]):
                k = times((indices[0][x], indices[1][y], float(z)), reciprocal)
                value, slope = transform_at(gaussians, norm2(k))
                if value:
                    factor = scale * undo[0][x] * undo[1][y] * undo[2][z]
                    factors[0, x, y, z] += factor * value
                    factors[1, x, y, z] += factor * slope
                    modes += 2 if z else 1
    return modes


@kernel
def _sum_modes(
    own: Array,
    every: Array,
    factors: Array,
    indices: tuple[Array, ...],
    reciprocal: Array,
    first: int,
    last: int,
    totals: Array,
) -> None:
    """Add the virial to the first three rows of `totals`, and the energy to the last."""
    step = reciprocal[2]
    for x in range(first, last):
        for y in range(own.shape[1]):
            energy = plain = by_z = by_z2 = 0.0
            a, b, values, slopes = own[x, y], every[x, y], factors[0, x, y], factors[1, x, y]
            for z in range(len(a)):
                power = (a[z].real * b[z].real + a[z].imag * b[z].imag) * (1.0 if z else 0.5)
                moment = 2 * power * slopes[z]
                energy, plain = energy + power * values[z], plain + moment
                by_z, by_z2 = by_z + moment * z, by_z2 + moment * (z * z)
            k = times((indices[0][x], indices[1][y], 0.0), reciprocal)
            totals[3, 0] += energy
            for i in range(3):
                totals[i, i] += energy
                for j in range(3):
                    crossed = k[i] * step[j] + step[i] * k[j]
                    totals[i, j] += plain * k[i] * k[j] + by_z * crossed + by_z2 * step[i] * step[j]


@kernel
def _scale(every: Array, factors: Array, first: int, last: int, scaled: Array) -> None:
    for x in range(first, last):
        for y in range(every.shape[1]):
            for z in range(every.shape[2]):
                scaled[np.uint64(x), y, z] = every[np.uint64(x), y, z] * factors[np.uint64(x), y, z]
