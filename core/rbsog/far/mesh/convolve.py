"""Convolving the charges on the whole periodic grid with a smooth kernel, by FFT."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import TOTALS
from rbsog.far.mesh.fourier import get, line_of
from rbsog.far.mesh.matrices import new_box
from rbsog.far.mesh.spectrum import (
    Lines,
    columns_of,
    invert_columns,
    invert_planes,
    transform_columns,
    transform_planes,
)
from rbsog.far.strain import POTENTIAL, to_virial
from rbsog.result import VOIGT
from rbsog.runtime.memory import Array
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.triples import norm2, times
from rbsog.runtime.vector import add_to, lanes, load, sum_each, zeros
from rbsog.state import State, word_of


class FourierKernel(Protocol):
    """A named tuple, such as `Gaussians`, that knows its Fourier transform in compiled code."""

    def transform_at(self, k2: float) -> tuple[float, float]:
        """The transform at k^2, and its derivative by k^2."""


class Convolution:
    """The FFT convolution that replaces the charges in its `box` by their field.

    It leaves the energy and the virial in `totals` (chunks, TOTALS). Its jobs run in this order:
    `planes`; `columns`; and the two stages of `inverting`.
    """

    def __init__(
        self,
        kernel: FourierKernel,
        deconvolution: Sequence[Array],
        dtype: DTypeLike,
        chunks: int,
        state: State,
        spare: int = 0,
    ) -> None:
        """`deconvolution` has, for each axis and in FFT order, the factors that undo the window.

        Their lengths are the grid's. The box has `spare` more points along z, which are not read.
        """
        nx, ny, nz = shape = tuple(map(len, deconvolution))
        count = lane_count(dtype)
        blocks = ny // 2 // count + 1
        self.box = box = new_box((nx, ny, nz + spare), dtype)
        self._spectrum = spectrum = new_box((nz, blocks, nx, 2, count), dtype)
        self._spare: tuple[Array, Array] | None = None
        # For each mode, what multiplies the charges' transform, and its derivative by k^2.
        self._factors = factors = new_box((2, nz, blocks, nx, count), dtype)
        scratch = new_box((chunks, 2 + blocks, max(*box.shape, blocks * count), 2, count), dtype)
        x, y, z = (line_of(points, np.dtype(dtype)) for points in shape)
        self._lines = lines = Lines(x, y, z, scratch)

        # A stored mode stands for -k too, unless that is stored as well.
        along_y = np.arange(blocks * count)
        twice = np.where(along_y > 0, 2, 1) * (2 * along_y < ny)
        a, b, c = deconvolution
        undo = a, twice * np.resize(b, len(along_y)), c
        a, c = (np.rint(np.fft.fftfreq(points) * points).astype(dtype) for points in (nx, nz))
        self._indices = indices = a, along_y.astype(dtype), c
        self._fitted, self.totals = np.full((chunks, 2), -1), np.zeros((chunks, TOTALS))

        self.planes = transform_planes(lines, box, spectrum)
        summing = _sum_modes(state, spectrum, factors, indices, self.totals)
        self.columns = [
            _fit(state, kernel, indices, undo, factors, self._fitted),
            transform_columns(lines, spectrum),
            summing.when(word_of(state, "wants_totals")),
        ]
        self._potential = self._back(factors[0], spectrum)

    @property
    def modes(self) -> int:
        """How many modes have any weight in the last step's cell, counting k and -k as two."""
        return sum(self._fitted[:, 1].tolist())

    def inverting(self, which: int) -> tuple[list[Job], Job]:
        """The jobs that leave one field of `far.strain` in the box: by columns, then by planes.

        The potential overwrites the spectrum, so it must come last.
        """
        if which == POTENTIAL:
            return self._potential
        self._spare = self._spare or (
            np.empty_like(self._factors[1]),
            np.empty_like(self._spectrum),
        )
        columns, planes = self._back(*self._spare)
        return [_strain(self._factors[1], self._indices, which, self._spare[0]), *columns], planes

    def _back(self, factors: Array, product: Array) -> tuple[list[Job], Job]:
        columns = invert_columns(self._lines, self._spectrum, factors, product)
        return [columns], invert_planes(self._lines, product, self.box)


@task
def _fit(
    chunk: Chunk,
    state: State,
    kernel: FourierKernel,
    indices: tuple[Array, ...],
    undo: tuple[Array, ...],
    factors: Array,
    fitted: Array,
) -> None:
    """Write the `factors`, PME's influence function and its slope, if the cell has changed.

    The chunk's row of `fitted` has the cell's version, and the number of its modes that matter.
    """
    if fitted[chunk.number, 0] == state.version:
        return
    (_, _, blocks, nx, width), modes = factors.shape, 0
    for column in columns_of(chunk, factors[0]):
        z, block = divmod(column, blocks)
        for lane in range(width):
            y, k2, value, slope = block * width + lane, -1.0, 0.0, 0.0
            for turn in range(nx):
                x = turn // 2 if turn % 2 == 0 else nx - 1 - turn // 2  # 0, -1, 1, -2, 2, ...
                k = times((indices[0][x], indices[1][y], indices[2][z]), state.reciprocal)
                if norm2(k) != k2:  # in a rectangular cell the two are alike
                    k2 = norm2(k)
                    value, slope = kernel.transform_at(k2)
                factor = undo[0][x] * undo[1][y] * undo[2][z] / state.volume
                factors[0, z, block, x, lane] = factor * value
                factors[1, z, block, x, lane] = factor * slope
                modes += (2 if y else 1) * (factor * value != 0)
    fitted[chunk.number, 0], fitted[chunk.number, 1] = state.version, modes


@task
def _strain(
    chunk: Chunk, slopes: Array, indices: tuple[Array, ...], which: int, factors: Array
) -> None:
    """Write the `factors` of one component of the strain."""
    _, blocks, nx, width = slopes.shape
    for column in columns_of(chunk, slopes):
        z, block = divmod(column, blocks)
        for x in range(nx):
            for lane in range(width):
                m = indices[0][x], indices[1][block * width + lane], indices[2][z]
                moment = m[VOIGT[0][which]] * m[VOIGT[1][which]]
                factors[z, block, x, lane] = slopes[z, block, x, lane] * moment


@task
def _sum_modes(
    chunk: Chunk,
    state: State,
    spectrum: Array,
    factors: Array,
    indices: tuple[Array, ...],
    totals: Array,
) -> None:
    """Write the energy and the virial of the chunk's columns."""
    (_, blocks, nx, _, _), width, nothing = spectrum.shape, lanes(spectrum), zeros(spectrum)
    summed = totals[chunk.number]
    for n in range(TOTALS):
        summed[n] = 0
    for column in columns_of(chunk, spectrum):
        y, z = load(indices[1], column % blocks * width), indices[2][column // blocks]
        energy = plain = by_x = by_x2 = nothing
        for n in range(nx):
            at, x = (column * nx + n) * width, indices[0][n]
            real, imaginary = get(spectrum, 2 * at)
            power = real * real + imaginary * imaginary
            moment = power * load(factors, factors.size // 2 + at)
            energy, plain = energy + power * load(factors, at), plain + moment
            by_x, by_x2 = by_x + moment * x, by_x2 + moment * (x * x)
        straight = (by_x2, plain * y * y, plain * z * z)
        crossed = (plain * y * z, by_x * z, by_x * y)
        add_to(summed, 0, sum_each((*straight, *crossed, energy, nothing)))
    to_virial(summed, state.reciprocal, 1.0)
