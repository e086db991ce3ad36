"""Applying a small matrix along one axis of a box of the grid.

A Gaussian, the window and a wave are each a product of one factor for each axis. So filtering a
box, taking it to a coarser grid and finding its modes are all three such passes. A box is
(x, y, z), with z padded by zeros to whole vectors.
"""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Buffer
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.vector import Vector, lanes, load, store, zeros

Shape = tuple[int, ...]
Four = tuple[Vector, Vector, Vector, Vector]

_ROWS = 8  # of a tile, which is one vector wide and stays in registers


def padded(points: int, dtype: DTypeLike) -> int:
    """A length along z, rounded up to whole vectors."""
    return -(-points // lane_count(dtype)) * lane_count(dtype)


def new_box(shape: Shape, dtype: DTypeLike) -> Array:
    """A box of zeros, padded and aligned. Any axes before the last three count boxes."""
    box = Buffer().array(dtype, *shape[:-1], padded(shape[-1], dtype))
    box.fill(0)
    return box


class AxisMatrix:
    """A matrix (results, sources) to apply along one axis of a box. Only its bands cost time."""

    def __init__(self, matrix: Array, axis: int, dtype: DTypeLike) -> None:
        self.axis, self.points, self._dtype = axis, len(matrix), dtype
        stored, tile = (matrix.T, lane_count(dtype)) if axis == 2 else (matrix, _ROWS)
        self.values = new_box((1, *stored.shape), dtype)  # which a kernel may write again
        self.values[0, :, : stored.shape[1]] = stored
        self._bands = np.zeros((-(-len(matrix) // tile), 2), np.int64)
        for band, start in zip(self._bands, range(0, len(matrix), tile), strict=True):
            if len(used := np.flatnonzero(matrix[start : start + tile].any(axis=0))):
                band[:] = used[0], used[-1] + 1

    def places(self, results: Array, sources: Array) -> Array:
        """Where these entries lie among the flat `values`."""
        rows, columns = (sources, results) if self.axis == 2 else (results, sources)
        return rows * self.values.shape[2] + columns

    def result_of(self, source: Array) -> Array:
        """A new box of zeros, shaped for the result of applying the matrix to `source`."""
        shape = list(source.shape)
        shape[self.axis] = self.points
        return new_box(tuple(shape), self._dtype)

    def applying(self, source: Array, result: Array, add: bool = False) -> Job:
        """The job that applies the matrix to `source`, and overwrites `result` or adds to it."""
        if self.axis == 2:
            source, result = (box.reshape(1, -1, box.shape[2]) for box in (source, result))
            return _multiply(source, self.values, self._bands, True, add, result)
        if self.axis == 0:
            source, result = (box.reshape(1, len(box), -1) for box in (source, result))
        return _multiply(self.values, source, self._bands, False, add, result)


def in_turn(
    matrices: list[AxisMatrix], source: Array, result: Array | None = None, add: bool = False
) -> tuple[list[Job], Array]:
    """The jobs that apply the matrices one after another, a stage for each, and the last box."""
    jobs = []
    for matrix in matrices:
        last = matrix is matrices[-1]
        target = result if last and result is not None else matrix.result_of(source)
        jobs.append(matrix.applying(source, target, add and last))
        source = target
    return jobs, source


@task
def _multiply(
    chunk: Chunk, left: Array, right: Array, bands: Array, by_columns: bool, add: bool, out: Array
) -> None:
    """``out[n] = left[0] @ right[n]``, for a stack of results.

    A tile sums over its row of `bands`, which follow either the tiles' columns or their rows.
    """
    (stack, rows, columns), width, inner = out.shape, lanes(out), left.shape[2]
    across, down = columns // width, (rows + _ROWS - 1) // _ROWS
    first, last = chunk.of(stack * down * across)
    (n, i), j = divmod(first // max(1, across), max(1, down)), first % max(1, across)
    for _ in range(first, last):
        # A tile that hangs over the last row repeats it.
        r, end, base = _ROWS * i, rows - 1, n * rows * columns + j * width
        upper = r, min(r + 1, end), min(r + 2, end), min(r + 3, end)
        lower = min(r + 4, end), min(r + 5, end), min(r + 6, end), min(r + 7, end)
        top = bottom = zeros(out), zeros(out), zeros(out), zeros(out)
        if add:
            top, bottom = _read(out, base, columns, upper), _read(out, base, columns, lower)
        band = np.uint64(j if by_columns else i)
        at = (n * right.shape[1] + bands[band, 0]) * columns + j * width
        for k in range(bands[band, 0], bands[band, 1]):
            line, at = load(right, at), at + columns
            top = _add_products(top, left, k, inner, upper, line)
            bottom = _add_products(bottom, left, k, inner, lower, line)
        _write(out, base, columns, upper, top)
        _write(out, base, columns, lower, bottom)
        j += 1
        if j == across:
            i, j = i + 1, 0
            if i == down:
                n, i = n + 1, 0


@inline
def _add_products(sums: Four, left: Array, k: int, inner: int, rows: Shape, line: Vector) -> Four:
    return (
        sums[0] + line * left[0, 0, np.uint64(rows[0] * inner + k)],
        sums[1] + line * left[0, 0, np.uint64(rows[1] * inner + k)],
        sums[2] + line * left[0, 0, np.uint64(rows[2] * inner + k)],
        sums[3] + line * left[0, 0, np.uint64(rows[3] * inner + k)],
    )


@inline
def _read(out: Array, base: int, stride: int, rows: Shape) -> Four:
    a, b = load(out, base + rows[0] * stride), load(out, base + rows[1] * stride)
    return a, b, load(out, base + rows[2] * stride), load(out, base + rows[3] * stride)


@inline
def _write(out: Array, base: int, stride: int, rows: Shape, values: Four) -> None:
    for n in range(4):
        store(out, base + rows[n] * stride, values[n])
