"""The kernels that add and copy between a patch and a periodic box of the grid.

A patch is held as `Slabs`. A box repeats along z with a `period`, and may be padded beyond it.
"""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.vector import add_to, load_row, store

_RUN, _HALF, _ONE = tuple(range(8)), tuple(range(4)), (0,)


class Slabs(NamedTuple):
    """A patch, held as each chunk's private copies (sheets) of the x planes that it can reach."""

    sheets: Array  # (sheets, y, z)
    planes: Array  # the plane of the patch that each stands for
    touched: Array  # whether each is in use
    edges: Array  # (chunks + 1,): where each chunk's sheets start


@task
def fold(chunk: Chunk, slabs: Slabs, period: int, box: Array) -> None:
    """Overwrite the chunk's x planes of a periodic box with the sum of the sheets on them."""
    (first, last) = chunk.of(len(box))
    (sheets, lines, length) = slabs.sheets.shape
    (_, ny, nz) = box.shape
    erase(box, first, last)
    for n in range(sheets):
        x, y = slabs.planes[n] % len(box), 0
        if slabs.touched[n] and first <= x < last:
            for line in range(n * lines, (n + 1) * lines):
                for z in range(0, length, period):
                    add_run(
                        slabs.sheets,
                        line * length + z,
                        box,
                        (x * ny + y) * nz,
                        min(length - z, period),
                    )
                y = y + 1 if y + 1 < ny else 0


@task
def unfold(chunk: Chunk, box: Array, period: int, slabs: Slabs) -> None:
    """Copy a periodic box into those of the chunk's sheets that are in use."""
    (_, lines, length), (_, ny, nz) = slabs.sheets.shape, box.shape
    for n in range(slabs.edges[chunk.number], slabs.edges[chunk.number + 1]):
        x, y = slabs.planes[n] % len(box), 0
        if slabs.touched[n]:
            for line in range(n * lines, (n + 1) * lines):
                for z in range(0, length, period):
                    copy_run(
                        box,
                        (x * ny + y) * nz,
                        slabs.sheets,
                        line * length + z,
                        min(length - z, period),
                    )
                y = y + 1 if y + 1 < ny else 0


@inline
def erase(array: Array, first: int, last: int) -> None:
    """Zero the x planes from `first` to before `last` of a box."""
    size = array.shape[1] * array.shape[2]
    for n in range(np.uint64(first * size), np.uint64(last * size)):
        array[0, 0, n] = 0


@inline
def add_run(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """Add `count` consecutive numbers of `source`, from `start` on, to `target` from `at` on.

    Lines are short, so the compiler's own vector loop would spend its time getting ready.
    """
    whole = count - count % len(_RUN)
    for n in range(0, whole, len(_RUN)):
        add_to(target, at + n, load_row(source, start + n, _RUN))
    if count & len(_HALF):
        add_to(target, at + whole, load_row(source, start + whole, _HALF))
    for n in range(count - count % len(_HALF), count):
        add_to(target, at + n, load_row(source, start + n, _ONE))


@inline
def copy_run(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """Copy as `add_run` adds. The last vector overlaps the others instead of leaving a remainder."""
    if count >= len(_RUN):
        last = count - len(_RUN)
        for n in range(0, last, len(_RUN)):
            store(target, at + n, load_row(source, start + n, _RUN))
        store(target, at + last, load_row(source, start + last, _RUN))
    elif count >= len(_HALF):
        last = count - len(_HALF)
        store(target, at, load_row(source, start, _HALF))
        store(target, at + last, load_row(source, start + last, _HALF))
    else:
        for n in range(count):
            store(target, at + n, load_row(source, start + n, _ONE))
