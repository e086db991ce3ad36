"""A level in a rectangular cell, where a Gaussian is three passes of a few taps."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import TOTALS
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Span
from rbsog.far.levels.level import Axis, Level
from rbsog.far.levels.stencil import Stencil
from rbsog.far.mesh.matrices import AxisMatrix, new_box
from rbsog.far.strain import to_virial
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, Stage, parallel, serial, task
from rbsog.runtime.vector import add_to, lanes, load, sum_each, zeros
from rbsog.state import State, word_of

# The powers of the mode's x, y and z indices: in each field of the strain, and in the potential.
_POWERS = ((2, 0, 0), (0, 2, 0), (0, 0, 2), (0, 1, 1), (1, 0, 1), (1, 1, 0), (0, 0, 0))
_BLOCK = 64  # vectors that are summed in the working precision


class RectangularLevel(Level):
    """A level that convolves with each Gaussian as three one-dimensional filters."""

    def __init__(
        self,
        gaussians: Gaussians,
        axes: list[Axis],
        brick: list[Span],
        dtype: DTypeLike,
        state: State,
    ) -> None:
        super().__init__(gaussians, axes, brick, dtype)
        self._state, self._fields = state, new_box((7, *self.charges.shape), dtype)
        self.potential, self._stages = self._fields[-1], []
        wants_totals = word_of(state, "wants_totals")
        partial: dict[tuple[int, ...], Array] = {(): self.halo}  # by the powers applied so far
        partial |= dict(zip(_POWERS, self._fields, strict=True))
        for n, (weight, width) in enumerate(zip(*gaussians[:2], strict=True)):
            for axis in (2, 1, 0):
                matrices, fitting = self._filters(axis, weight if axis == 0 else 1.0, width)
                jobs = []
                for powers in sorted({each[axis:] for each in _POWERS}):
                    matrix, source = matrices[powers[0]], partial[powers[1:]]
                    if powers not in partial:
                        partial[powers] = matrix.result_of(source)
                    job = matrix.applying(source, partial[powers], add=axis == 0 and n > 0)
                    jobs.append(job.when(wants_totals) if any(powers) else job)
                self._stages += [serial(fitting), parallel(*jobs)]

    def convolving(self, threads: int) -> tuple[list[Stage], Array]:
        state, totals = self._state, np.zeros((threads, TOTALS))
        summing = _sum_fields(state, self.charges, self._fields, totals)
        return [*self._stages, parallel(summing.when(word_of(state, "wants_totals")))], totals

    def strained(self, which: int) -> tuple[list[Stage], Array]:
        return [], self._fields[which]

    def _filters(self, axis: int, weight: float, width: float) -> tuple[list[AxisMatrix], Job]:
        """One factor of a Gaussian: a matrix for each power, and the job that fills them."""
        points, stencil = self.axes[axis].points, self.axes[axis].stencil
        own, around = self.own[axis], self.around[axis]
        results, taps = np.indices((own.length, 2 * stencil.radius + 1)).reshape(2, -1)
        sources = (own.start + results - (taps - stencil.radius) - around.start) % points
        pattern = np.zeros((own.length, around.length))
        pattern[results, sources] = 1
        matrices = [AxisMatrix(pattern, axis, self.dtype) for _ in range(3)]
        entries = np.column_stack([matrices[0].places(results, sources), taps])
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
        for power, sample in enumerate((value, value * moment, -value * moment**2)):
            for tap in range(taps.shape[1]):
                taps[power, tap] += stencil.fits[power % 2, tap, n] * sample
    for power, matrix in enumerate(matrices):
        for entry in entries:
            matrix[entry[0]] = 0
        for entry in entries:  # on a short axis, several taps meet one point
            matrix[entry[0]] += taps[power, entry[1]]


@task
def _sum_fields(chunk: Chunk, state: State, charges: Array, fields: Array, totals: Array) -> None:
    """Write the chunk's energy and virial: of the `charges` in each of the seven `fields`."""
    width, size, summed = lanes(charges), charges.size, totals[chunk.number]
    (first, last), nothing = chunk.of(size // width), zeros(charges)
    for n in range(TOTALS):
        summed[n] = 0
    for start in range(first, last, _BLOCK):
        a = b = c = d = e = f = g = nothing
        for at in range(start * width, min(start + _BLOCK, last) * width, width):
            q = load(charges, at)
            a, b = a + q * load(fields, at), b + q * load(fields, size + at)
            c, d = c + q * load(fields, 2 * size + at), d + q * load(fields, 3 * size + at)
            e, f = e + q * load(fields, 4 * size + at), f + q * load(fields, 5 * size + at)
            g += q * load(fields, 6 * size + at)
        add_to(summed, 0, sum_each((a, b, c, d, e, f, g, nothing)))
    to_virial(summed, state.reciprocal, 1.0)
