"""A level in a rectangular cell, where a Gaussian is three passes of a few taps.

Write X, Y and Z for the passes, and q for the charges. The potential is X Y Z q. Each pass needs a
halo along its own axis alone, so none computes a point that is not the rank's.

The energy and the virial are products q . X Y Z q, whose filters carry powers of the mode's indices.
They are taken as (X' q) . (Y Z q), with the transpose X', so they need three more halos and not seven.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import TOTALS
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Bricks
from rbsog.far.levels.halos import HaloBox, Round
from rbsog.far.levels.level import Axis, Level
from rbsog.far.levels.stencil import Stencil
from rbsog.far.mesh.matrices import AxisMatrix, new_box
from rbsog.far.strain import to_virial
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Chunk, Job, Stage, parallel, serial, task
from rbsog.runtime.vector import add_to, lanes, load, sum_each, zeros
from rbsog.state import State, word_of

# The powers of the mode's x, y and z indices: in each field of the strain, and in the potential.
_POWERS = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (0, 1, 1), (1, 0, 1), (1, 1, 0), (0, 0, 0))
# The powers along y and z alone. Those of the first field are the potential's.
_ACROSS = tuple(powers[1:] for powers in _POWERS[:6])
_BLOCK = 64  # vectors that are summed in the working precision


class _Filtering(NamedTuple):
    """One filter, applied to a box of the own points."""

    matrix: AxisMatrix
    source: Array
    result: Array
    for_totals: bool  # whether only a step with an energy and a virial needs it


class RectangularLevel(Level):
    """A level that convolves with each Gaussian as three one-dimensional filters."""

    def __init__(
        self,
        gaussians: Gaussians,
        axes: list[Axis],
        bricks: Bricks,
        place: tuple[int, ...],
        dtype: DTypeLike,
        state: State,
    ) -> None:
        super().__init__(gaussians, axes, bricks, place, dtype)
        self._state, self._wants_totals = state, word_of(state, "wants_totals")
        q, shape = self.charges, (len(gaussians.widths), *self.charges.shape)
        self._xq, zq = new_box((2, 3, *shape), dtype)  # by the power, and then by the Gaussian
        self._yzq = new_box((len(_ACROSS), *shape), dtype)
        self._x, first, second = [], [], []
        fitting: list[Job] = []
        for n, (weight, width) in enumerate(zip(*gaussians[:2], strict=True)):
            factors = [self._filters(axis, each, width) for axis, each in enumerate((weight, 1, 1))]
            (x, y, z), jobs = zip(*factors, strict=True)
            self._x.append(x)
            fitting += jobs
            first += [_Filtering(z[p], q, zq[p, n], p > 0) for p in range(3)]
            first += [_Filtering(x[p], q, self._xq[p, n], True) for p in range(3)]
            second += [
                _Filtering(y[b], zq[c, n], result, b + c > 0)
                for (b, c), result in zip(_ACROSS, self._yzq[:, n], strict=True)
            ]
        self.rounds = [Round([serial(*fitting)]), *self._applying(first), *self._applying(second)]

    def totalling(self, threads: int) -> tuple[list[Stage], Array]:
        totals = np.zeros((threads, TOTALS))
        summing = _sum_products(self._state, self._xq, self._yzq, totals)
        return [parallel(summing.when(self._wants_totals))], totals

    def field(self, which: int) -> tuple[list[Round], Array]:
        powers, field = _POWERS[which], new_box(self.charges.shape, self.dtype)
        sources = zip(self._x, self._yzq[_ACROSS.index(powers[1:])], strict=True)
        last = [_Filtering(x[powers[0]], source, field, False) for x, source in sources]
        return self._applying(last), field

    def _applying(self, filterings: list[_Filtering]) -> list[Round]:
        """The rounds that fill the halos of some filters' sources, and then apply the filters.

        Filters with one source share its halo, which the first of them asks for. Filters with one
        result add up in it.
        """
        widening, applying, written = [], [], set()
        halos: dict[tuple[int, int], HaloBox] = {}
        for matrix, source, result, for_totals in filterings:
            axis, flag = matrix.axis, self._wants_totals if for_totals else None
            if len(self.margins[axis].received) or self.around[axis] != self.own[axis]:
                if (key := (address_of(source), axis)) not in halos:
                    job, wider = self._widening(source, axis)
                    length = (self.around if axis == 2 else self.own)[2].length
                    halos[key] = HaloBox(wider, length, self.margins[axis], for_totals)
                    widening.append(job.when(flag))
                source = halos[key].box
            applying.append(
                matrix.applying(source, result, address_of(result) in written).when(flag)
            )
            written.add(address_of(result))
        return [Round([parallel(*widening)], list(halos.values())), Round([parallel(*applying)])]

    def _filters(self, axis: int, weight: float, width: float) -> tuple[list[AxisMatrix], Job]:
        """One factor of a Gaussian: a matrix for each power, and the job that fills them."""
        points, stencil = self.axes[axis].points, self.axes[axis].stencil
        own, around = self.own[axis], self.around[axis]
        # On a short axis several taps meet one point, and the first of them stands for all.
        results, taps = np.indices((own.length, min(points, 2 * stencil.radius + 1))).reshape(2, -1)
        sources = (own.start + results - (taps - stencil.radius) - around.start) % points
        pattern = np.zeros((own.length, around.length))
        pattern[results, sources] = 1
        matrices = [AxisMatrix(pattern, axis, self.dtype) for _ in range(3)]
        entries = np.column_stack([matrices[0].places(results, sources), taps]).astype(np.uint32)
        values = tuple(each.values.ravel() for each in matrices)
        scratch = np.empty((3, len(stencil.fits[0])))
        factor = axis, points, float(weight), float(width)
        return matrices, _fit(
            self._state, *factor, stencil, entries, scratch, values, np.full(1, -1)
        )


@task
def _fit(
    chunk: Chunk,
    state: State,
    axis: int,
    points: int,
    weight: float,
    width: float,
    stencil: Stencil,
    entries: Array,
    taps: Array,
    matrices: tuple[Array, ...],
    version: Array,
) -> None:
    """Refit the taps of one Gaussian along one axis, if the cell has changed.

    A row of `entries` has a place in the `matrices`, and its tap. The derivative of the transform
    by k^2 is -width^2 / 4 times itself. An odd filter carries a factor i, so two of them give the
    sign.
    """
    if version[0] == state.version:
        return
    version[0], spread = state.version, width * points / state.sizes[0, axis]
    for n in range(taps.size):
        taps[0, n] = 0
    for n, angle in enumerate(stencil.angles):
        value = weight * math.sqrt(math.pi) * spread * math.exp(-((angle * spread) ** 2) / 4)
        moment = width / 2 * angle * points / (2 * math.pi)
        for tap in range(np.uint64(taps.shape[1])):
            taps[0, tap] += stencil.fits[0, tap, n] * value
            taps[1, tap] += stencil.fits[1, tap, n] * value * moment
            taps[2, tap] -= stencil.fits[0, tap, n] * value * moment**2
    for power, matrix in enumerate(matrices):
        for tap in range(points, taps.shape[1]):
            taps[power, tap % points] += taps[power, tap]
        for n in range(np.uint64(len(entries))):
            matrix[entries[n, 0]] = taps[power, entries[n, 1]]


@task
def _sum_products(chunk: Chunk, state: State, xq: Array, yzq: Array, totals: Array) -> None:
    """Write the chunk's energy and virial, from X q for each power and Y Z q for each pair of them.

    The transpose of a filter of the first power is its negative.
    """
    width, size, summed = lanes(xq), xq[0].size, totals[chunk.number]
    (first, last), nothing = chunk.of(size // width), zeros(xq)
    for n in range(TOTALS):
        summed[n] = 0
    for start in range(first, last, _BLOCK):
        xx = yy = zz = yz = xz = xy = energy = nothing
        for at in range(start * width, min(start + _BLOCK, last) * width, width):
            even, odd, plain = load(xq, at), load(xq, size + at), load(yzq, at)
            xx, energy = xx + load(xq, 2 * size + at) * plain, energy + even * plain
            yy, zz = yy + even * load(yzq, size + at), zz + even * load(yzq, 2 * size + at)
            yz += even * load(yzq, 3 * size + at)
            xz, xy = xz - odd * load(yzq, 4 * size + at), xy - odd * load(yzq, 5 * size + at)
        add_to(summed, 0, sum_each((xx, yy, zz, yz, xz, xy, energy, nothing)))
    to_virial(summed, state.reciprocal, 1.0)
