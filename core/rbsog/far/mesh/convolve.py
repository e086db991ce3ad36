"""Convolving the charges on a periodic box of the grid with a sum of Gaussians."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians, transform_at
from rbsog.far.mesh.division import Division
from rbsog.far.mesh.fourier import get, line_of
from rbsog.far.mesh.spectrum import (
    Lines,
    columns_of,
    invert_columns,
    invert_planes,
    transform_columns,
    transform_planes,
)
from rbsog.far.mesh.window import Shape, inverse_power
from rbsog.far.terms import Axes
from rbsog.result import FROM_VOIGT, VOIGT
from rbsog.runtime.crew import Job, Kept, Share, task
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.triples import norm2, times
from rbsog.runtime.vector import add_to, lanes, load, load_numbers, sum_each, zeros
from rbsog.sums import ENERGY, TOTALS


class Convolution:
    """With the sum of some `kernels`, in its `box`. It makes the jobs,
    which run in this order: `planes`; `fit`, `columns`, `totals` and `invert`; `last_planes`."""

    def __init__(
        self,
        shape: Shape,
        kernels: Sequence[Gaussians],
        width: int,
        dtype: DTypeLike,
        shares: int,
        division: Division | None = None,
    ) -> None:
        """With a `division`, planes and columns are this rank's, and so are the `modes`."""
        self._kernels = tuple(kernels)
        (nx, ny, nz), count, workspace = shape, lane_count(dtype), Workspace()

        def blank(name: str, *shape: int) -> Array:
            (array := workspace.array(name, dtype, *shape)).fill(0)
            return array

        blocks, padded = ny // 2 // count + 1, -(-nz // count) * count
        self.box = blank("box", nx, ny, padded)
        own, depths = (
            (self.box[division.planes], division.depths) if division else (self.box, slice(nz))
        )
        self.spectrum = self.by_planes = blank(
            "spectrum", len(range(nz)[depths]), blocks, nx, 2, count
        )
        if division:
            self.by_planes = blank("by planes", nz, blocks, len(own), 2, count)
        # For each mode, what multiplies the charges' transform, and its derivative by k^2.
        self._factors = blank("factors", 2, len(self.spectrum), blocks, nx, count)
        longest = max(nx, ny, padded, blocks * count)
        scratch = blank("scratch", shares, 2 + blocks, longest, 2, count)
        x, y, z = (line_of(points, np.dtype(dtype)) for points in shape)
        self._lines = lines = Lines(x, y, z, scratch)

        # A stored mode stands for -k too, unless that is stored as well.
        along_y = np.arange(blocks * count)
        self._twice = np.where(along_y > 0, 2, 1) * (2 * along_y < ny)
        undo = [inverse_power(width, points) for points in shape]
        self._undo = undo[0], self._twice * np.resize(undo[1], len(along_y)), undo[2][depths]
        a, c = (np.rint(np.fft.fftfreq(points) * points).astype(dtype) for points in (nx, nz))
        self._indices = a, along_y.astype(dtype), c[depths]
        self._reciprocal: Array | None = None
        self._counts, self.summed = np.zeros(shares, np.int64), np.zeros((shares, TOTALS))
        self._sum_modes = Kept(_sum_modes)

        self.planes = transform_planes(lines, own, self.by_planes)
        self.columns = transform_columns(lines, self.spectrum)
        self.last_planes = invert_planes(lines, self.by_planes, own)
        self._invert = invert_columns(lines, self.spectrum, self._factors[0])

    @property
    def modes(self) -> int:
        """That matter, with k and -k as two."""
        return sum(self._counts.tolist())

    def fit(self, reciprocal: Array, volume: float, zero_mode: float = 0.0) -> list[Job]:
        """Follow the box's shape in space. `zero_mode` is the kernel's integral over it."""
        if reciprocal is self._reciprocal and self.modes >= 0:
            return []
        self._counts[:] = -2  # until the job has run
        self._reciprocal, grid = reciprocal, (self._indices, self._undo, reciprocal)
        return [_fit(self._kernels, *grid, 1 / volume, zero_mode, self._factors, self._counts)]

    def value_at_zero(self) -> float:
        """Of the periodic kernel."""
        x, y, z = (np.divide(1, undo, where=undo > 0, out=0 * undo) for undo in self._undo)
        y = (self._twice * y).reshape(self._factors.shape[2], -1)
        return float(np.einsum("zbxl,x,bl,z", self._factors[0], x, y, z))

    def totals(self, other: Array, fraction: float) -> Job:
        """A `fraction` of the energy and virial of the charges in the field of a spectrum, which
        may be their own. They are left in `summed`."""
        assert self._reciprocal is not None
        modes = self._factors, self._indices, self._reciprocal
        return self._sum_modes(self.spectrum, other, *modes, fraction, self.summed)

    def invert(self, axes: Axes) -> Job:
        """It spends the spectrum."""
        if axes is None:
            return self._invert
        assert self._reciprocal is not None
        x, z = self._indices[0][:, None], self._indices[2][:, None, None, None]
        y = self._indices[1].reshape(self._factors.shape[2], 1, -1)
        a, b = (x * k[0] + y * k[1] + z * k[2] for k in self._reciprocal.T[list(axes)])
        factors = (self._factors[1] * a * b).astype(self._factors.dtype)
        return invert_columns(self._lines, self.spectrum, factors)


@task
def _fit(
    share: Share,
    kernels: tuple[Gaussians, ...],
    indices: tuple[Array, ...],
    undo: tuple[Array, ...],
    reciprocal: Array,
    scale: float,
    zero_mode: float,
    factors: Array,
    counts: Array,
) -> None:
    (_, _, blocks, nx, width), modes = factors.shape, 0
    for column in columns_of(share, factors[0]):
        z, block = divmod(column, blocks)
        for lane in range(width):
            y, k2, value, slope = block * width + lane, -1.0, 0.0, 0.0
            for turn in range(nx):
                x = turn // 2 if turn % 2 == 0 else nx - 1 - turn // 2  # 0, -1, 1, -2, 2, ...
                k = times((indices[0][x], indices[1][y], indices[2][z]), reciprocal)
                if norm2(k) != k2:  # in a rectangular cell the two are alike
                    k2, value, slope = norm2(k), 0.0, 0.0
                    for gaussians in kernels:
                        more = transform_at(gaussians, k2)
                        value, slope = value + more[0], slope + more[1]
                factor = scale * undo[0][x] * undo[1][y] * undo[2][z]
                factors[0, z, block, x, lane] = factor * (value if k2 else zero_mode)
                factors[1, z, block, x, lane] = factor * slope
                modes += (2 if y else 1) * (factor * value != 0)
    counts[share.number] = modes


@task
def _sum_modes(
    share: Share,
    own: Array,
    every: Array,
    factors: Array,
    indices: tuple[Array, ...],
    reciprocal: Array,
    fraction: float,
    totals: Array,
) -> None:
    """The virial needs the sum of each mode's power, slope and k k. It is taken over the indices."""
    (_, blocks, nx, _, _), width, nothing = own.shape, lanes(own), zeros(own)
    summed = totals[share.number]
    for n in range(TOTALS):
        summed[n] = 0
    for column in columns_of(share, own):
        y, z = load(indices[1], column % blocks * width), indices[2][column // blocks]
        energy = plain = by_x = by_x2 = nothing
        for n in range(nx):
            at, x = (column * nx + n) * width, indices[0][n]
            ours, theirs = get(own, 2 * at), get(every, 2 * at)
            power = ours[0] * theirs[0] + ours[1] * theirs[1]
            moment = power * load(factors, factors.size // 2 + at)
            energy, plain = energy + power * load(factors, at), plain + moment
            by_x, by_x2 = by_x + moment * x, by_x2 + moment * (x * x)
        straight, crossed = (
            (by_x2, plain * y * y, plain * z * z),
            (plain * y * z, by_x * z, by_x * y),
        )
        add_to(summed, 0, sum_each((*straight, *crossed, energy, nothing)))
    moments, half = load_numbers(summed, 0, VOIGT[0]), summed[ENERGY] / 2
    for n in range(6):
        a, b = VOIGT[0][n], VOIGT[1][n]
        virial = half * (a == b)
        for i in range(3):
            for j in range(3):
                virial += reciprocal[i, a] * moments[FROM_VOIGT[i, j]] * reciprocal[j, b]
        summed[n] = fraction * virial
    summed[ENERGY] = fraction * half
