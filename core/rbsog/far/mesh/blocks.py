"""The kernels that add and copy between a patch and a periodic box of the grid."""

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array


@kernel
def fold(patches: Array, touched: Array, first: int, last: int, box: Array) -> None:
    """Write the planes first..last of a box, from the threads' patches."""
    for plane in range(first, last):
        sheet = box[plane]
        for y in range(box.shape[1]):
            for z in range(box.shape[2]):
                sheet[y, z] = 0
        for x in range(plane, patches.shape[1], len(box)):
            for thread in range(len(patches)):
                for y in range(patches.shape[2] * touched[thread, x]):
                    _add_line(patches[thread, x, y], 0, sheet[y % len(sheet)])


@kernel
def unfold(box: Array, first: int, last: int, patch: Array) -> None:
    """Write the planes first..last of a patch, from a box."""
    for x in range(first, last):
        for y in range(patch.shape[1]):
            source, target = box[x % len(box), y % box.shape[1]], patch[x, y]
            for start in range(0, len(target), len(source)):
                for n in range(min(len(target) - start, len(source))):
                    target[np.uint64(start + n)] = source[n]


@kernel
def pack(patch: Array, blocks: Array, packed: Array) -> None:
    """Copy blocks, each a row of corner and size, one after the other."""
    at = 0
    for block in blocks:
        for x in range(block[0], block[0] + block[3]):
            for y in range(block[1], block[1] + block[4]):
                source = patch[x, y]
                for z in range(block[5]):
                    packed[np.uint64(at + z)] = source[np.uint64(block[2] + z)]
                at += block[5]


@kernel
def add_packed(packed: Array, blocks: Array, box: Array) -> None:
    """The inverse of `pack`, added to a periodic box."""
    at = 0
    for block in blocks:
        for x in range(block[0], block[0] + block[3]):
            sheet, y = box[x % len(box)], block[1] % box.shape[1]
            for _ in range(block[4]):
                _add_line(packed[at : at + block[5]], block[2] % box.shape[2], sheet[y])
                at, y = at + block[5], y + 1 if y + 1 < len(sheet) else 0


@inline
def _add_line(source: Array, at: int, target: Array) -> None:
    done = 0
    while done < len(source):
        count = min(len(source) - done, len(target) - at)
        for n in range(count):
            target[np.uint64(at + n)] += source[np.uint64(done + n)]
        done, at = done + count, 0
