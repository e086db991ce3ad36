"""A level in a tilted cell, where a Gaussian does not factor along the grid's axes.

Its compact stencil is applied as a product in the waves of the rank's own box, taken as periodic:
the halo keeps the box's images away. A box of waves is (2, x, 2, y, 2, z): along each axis the
cosines, and then the sines. So a family's eight products lie apart by whole blocks.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.assembly import TOTALS
from rbsog.far.gaussians import Gaussians
from rbsog.far.levels.bricks import Bricks
from rbsog.far.levels.halos import HaloBox, Round
from rbsog.far.levels.level import Axis, Level
from rbsog.far.mesh.matrices import AxisMatrix, in_turn, new_box, padded
from rbsog.far.modes import SIGNS
from rbsog.far.products import add_member, member_of
from rbsog.far.strain import POTENTIAL, to_virial
from rbsog.result import VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, Stage, parallel, serial, task
from rbsog.runtime.triples import norm2, times
from rbsog.runtime.vector import Vector, lanes, load, store, zeros
from rbsog.state import ENERGY, State, word_of

# The products in which a kernel that is even in k has a part, and that part's sign in each member.
_EVEN = (0, 3, 5, 6)
_PARITIES = np.array([[1, b * c, c, b] for _, b, c in SIGNS.tolist()], float)


class TiltedLevel(Level):
    """A level that convolves by a Fourier transform of the rank's own box, halo included."""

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
        self._stale = np.zeros(2, np.int64)  # a flag, and the cell's version
        self._inside = tuple(
            slice(own.start - around.start, own.start - around.start + own.length)
            for own, around in zip(self.own, self.around, strict=True)
        )
        matrices = zip(*map(self._matrices, range(3)), strict=True)
        forth, own_forth, self._back, self._from_samples, to_samples = map(list, matrices)
        self._indices = tuple(axis.stencil.angles * axis.points / (2 * np.pi) for axis in axes)
        self._transform = np.empty((*map(len, self._indices), 4, 2))
        kernel = gaussians, math.prod(axis.points for axis in axes), self._indices
        sampling = _sample(state, *kernel, self._transform, self._stale)

        widening, box = self._widening(self.charges, 0, 1, 2)
        transforming, self._waves = in_turn(forth, box)
        self._product = new_box(self._waves.shape, dtype)
        # The halo along each axis passes on what those before it have brought.
        length = self.around[2].length
        x, y, z = (HaloBox(box[self._inside[:n]], length, self.margins[n]) for n in range(3))
        self.rounds = [
            Round([serial(sampling), parallel(widening)], [z]),
            Round([], [y]),
            Round([], [x]),
            Round(list(map(parallel, transforming))),
        ]

        own_jobs, own_waves = in_turn(own_forth, self.charges)
        correlating = _correlate(own_waves, self._waves, self._product)
        jobs, powers = in_turn(to_samples, self._product)
        self._totals = np.zeros((1, TOTALS))
        summing = _sum_samples(state, self._indices, self._transform, powers, self._totals)
        self._summing = [*map(parallel, [*own_jobs, correlating, *jobs]), serial(summing)]
        for stage in self._summing:
            stage.jobs[0].when(word_of(state, "wants_totals"))

    def totalling(self, threads: int) -> tuple[list[Stage], Array]:
        return self._summing, self._totals

    def field(self, which: int) -> tuple[list[Round], Array]:
        """Turn the sampled transform into the stencil's, multiply the waves by it, and go back."""
        x, y, z = map(len, self._indices)
        samples = new_box((2 * x, 2 * y, 2 * padded(z, self.dtype)), self.dtype)
        fitting, kernel = in_turn(self._from_samples, samples)
        jobs: list[Job] = [_split(self._indices, self._transform, which, samples), *fitting]
        if which == POTENTIAL:
            jobs = [job.when(self._stale[:1]) for job in jobs]
        back, field = in_turn(self._back, self._product)
        jobs += [_multiply(self._waves, kernel, self._product), *back]
        return [Round(list(map(parallel, jobs)))], field

    def _matrices(self, axis: int) -> list[AxisMatrix]:
        """The five matrices that the transforms apply along one axis.

        They go from the halo to the waves; from the own points to the waves; back to those points;
        and from a transform's samples to the waves. The last is the transpose of the fourth, with
        the weights of the way back.
        """
        stencil = self.axes[axis].stencil
        points = self.around[axis].length
        inside = self._inside[axis]

        def blocks(cosines: Array, sines: Array) -> Array:
            rows = padded(len(cosines), self.dtype) if axis == 2 else len(cosines)
            return np.vstack([np.pad(x, ((0, rows - len(x)), (0, 0))) for x in (cosines, sines)])

        indices = np.arange(points // 2 + 1)[:, None]
        angles = 2 * np.pi * indices / points
        waves = blocks(np.cos(angles * np.arange(points)), np.sin(angles * np.arange(points)))
        weights = blocks(*[np.where(2 * indices % points, 2, 1) / points] * 2)
        steps = angles * np.arange(-stencil.radius, stencil.radius + 1)
        even, odd = np.cos(steps) @ stencil.fits[0], np.sin(steps) @ stencil.fits[1]
        fit = blocks(blocks(even, 0 * odd).T, blocks(0 * even, odd).T).T
        matrices = waves, waves[:, inside], (weights * waves[:, inside]).T, fit, (weights * fit).T
        return [AxisMatrix(matrix, axis, self.dtype) for matrix in matrices]


@task
def _sample(
    chunk: Chunk,
    state: State,
    gaussians: Gaussians,
    points: int,
    indices: tuple[Array, ...],
    transform: Array,
    stale: Array,
) -> None:
    """For a new cell, write the transform over a grid point's volume, and its derivative by k^2."""
    stale[0], stale[1] = stale[1] != state.version, state.version
    for a in range(len(indices[0]) * stale[0]):
        for b in range(len(indices[1])):
            for c in range(len(indices[2])):
                for member in range(4):
                    k2 = norm2(times(_mode(indices, a, b, c, member), state.reciprocal))
                    value = slope = 0.0
                    for n, width in enumerate(gaussians.widths):
                        if k2 * width**2 < 140:  # the rest is below rounding
                            term = gaussians.weights[n] * width**3 * math.exp(-k2 * width**2 / 4)
                            value, slope = value + term, slope - term * width**2 / 4
                    transform[a, b, c, member, 0] = value * math.pi**1.5 * points / state.volume
                    transform[a, b, c, member, 1] = slope * math.pi**1.5 * points / state.volume


@task
def _split(
    chunk: Chunk, indices: tuple[Array, ...], transform: Array, which: int, samples: Array
) -> None:
    """Write the even parts of one field's kernel, from its value at each member."""
    first, last = chunk.of(len(transform))
    for a in range(first, last):
        for b in range(len(indices[1])):
            for c in range(len(indices[2])):
                for part in range(4):
                    total = 0.0
                    for member in range(4):
                        value = _kernel(indices, transform, a, b, c, member, which)
                        total += _PARITIES[member, part] * value
                    samples[0, 0, _place(samples, a, b, c, _EVEN[part])] = total / 4


@task
def _sum_samples(
    chunk: Chunk,
    state: State,
    indices: tuple[Array, ...],
    transform: Array,
    powers: Array,
    totals: Array,
) -> None:
    """Write the energy and the virial, from the charges' `powers` at the transform's samples."""
    summed = totals[0]
    for n in range(TOTALS):
        summed[n] = 0
    for a in range(len(indices[0])):
        for b in range(len(indices[1])):
            for c in range(len(indices[2])):
                for member in range(4):
                    power, m = 0.0, _mode(indices, a, b, c, member)
                    for part in range(4):
                        power += (
                            _PARITIES[member, part]
                            * powers[0, 0, _place(powers, a, b, c, _EVEN[part])]
                        )
                    for n in range(6):
                        summed[n] += (
                            power * transform[a, b, c, member, 1] * m[VOIGT[0][n]] * m[VOIGT[1][n]]
                        )
                    summed[ENERGY] += power * transform[a, b, c, member, 0]
    to_virial(summed, state.reciprocal, 1 / 16)  # a quarter for the members, and one for the parts


@task
def _multiply(chunk: Chunk, waves: Array, kernel: Array, product: Array) -> None:
    """Multiply each member of each family of `waves` by the kernel there."""
    (first, last), nothing = chunk.of(len(waves) // 2), zeros(waves)
    for a in range(first, last):
        for b in range(waves.shape[1] // 2):
            for c in range(0, waves.shape[2] // 2, lanes(waves)):
                given, parts = _family(waves, a, b, c), _family(kernel, a, b, c)
                result = nothing, nothing, nothing, nothing, nothing, nothing, nothing, nothing
                for member in range(4):
                    (real, imaginary), factor = member_of(given, member), nothing
                    for part in range(4):
                        factor += parts[_EVEN[part]] * (_PARITIES[member, part] / 4)
                    result = add_member(result, member, factor * real, factor * imaginary)
                for n in range(8):
                    store(product, _place(product, a, b, c, n), result[n])


@task
def _correlate(chunk: Chunk, own: Array, every: Array, powers: Array) -> None:
    """Write the even parts of the real product of two boxes of waves, and zero the odd ones."""
    (first, last), nothing = chunk.of(len(own) // 2), zeros(own)
    for a in range(first, last):
        for b in range(own.shape[1] // 2):
            for c in range(0, own.shape[2] // 2, lanes(own)):
                ours, theirs = _family(own, a, b, c), _family(every, a, b, c)
                w = x = y = z = nothing
                for member in range(4):
                    u = member_of(ours, member)
                    v = member_of(theirs, member)
                    signs = _PARITIES[member]
                    power = u[0] * v[0] + u[1] * v[1]
                    w = w + power
                    x = x + power * signs[1]
                    y = y + power * signs[2]
                    z = z + power * signs[3]
                for n, part in enumerate((w, nothing, nothing, x, nothing, y, z, nothing)):
                    store(powers, _place(powers, a, b, c, n), part)


@inline
def _mode(
    indices: tuple[Array, ...], a: int, b: int, c: int, member: int
) -> tuple[float, float, float]:
    return indices[0][a], indices[1][b] * SIGNS[member, 1], indices[2][c] * SIGNS[member, 2]


@inline
def _kernel(
    indices: tuple[Array, ...], transform: Array, a: int, b: int, c: int, member: int, which: int
) -> float:
    """One field's kernel at a member of the family (a, b, c): G, or G' m_i m_j."""
    if which == POTENTIAL:
        return transform[a, b, c, member, 0]
    m = _mode(indices, a, b, c, member)
    return transform[a, b, c, member, 1] * m[VOIGT[0][which]] * m[VOIGT[1][which]]


@inline
def _place(box: Array, a: int, b: int, c: int, product: int) -> int:
    """The flat index of one product of a family."""
    nx, ny, nz = box.shape
    x, y = a + (product >> 2) * (nx >> 1), b + (product >> 1 & 1) * (ny >> 1)
    return (x * ny + y) * nz + c + (product & 1) * (nz >> 1)


@inline
def _family(box: Array, a: int, b: int, c: int) -> tuple[Vector, ...]:
    """The eight products of a vector of families."""
    at = _place(box, a, b, c, 0)
    x = _place(box, 0, 0, 0, 4)
    y = _place(box, 0, 0, 0, 2)
    z = box.shape[2] >> 1
    cosine = load(box, at), load(box, at + z), load(box, at + y), load(box, at + y + z)
    at += x
    return (*cosine, load(box, at), load(box, at + z), load(box, at + y), load(box, at + y + z))
