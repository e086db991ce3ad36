"""The real three-dimensional FFT of a box, in two stages: by planes, and by columns.

A box is (x, y, z), with z padded to whole vectors. Its spectrum is (z, blocks, x, 2, lanes): the
lanes of the blocks hold the indices along y from 0 to the middle, and the rest follow by symmetry.
A column is one z and one block.
"""

from typing import NamedTuple

from rbsog.far.mesh.fourier import Line, get, put, transform
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.vector import lanes, load, store, transpose, zeros


class Lines(NamedTuple):
    """The FFT plans of the three axes, and each chunk's scratch."""

    x: Line
    y: Line
    z: Line
    scratch: Array  # (chunks, 2 + blocks, longest padded line, 2, lanes): two lines, and a sheet


@task
def transform_planes(chunk: Chunk, lines: Lines, box: Array, spectrum: Array) -> None:
    """Transform the chunk's planes of the box along y and z."""
    (first, last), scratch, nothing = chunk.of(len(box)), lines.scratch[chunk.number], zeros(box)
    (nz, blocks, nx, _, _), (_, ny, padded) = spectrum.shape, box.shape
    width, size, line = lanes(box), 2 * lanes(box), _room(scratch)
    for x in range(first, last):
        for z in range(0, padded, width):
            for y in range(ny):
                put(scratch, y * size, (load(box, (x * ny + y) * padded + z), nothing))
            at = transform(lines.y, scratch, 0, line)
            _erase(scratch, at, ny // 2 + 1, blocks * width)
            for block in range(blocks):
                _turn(scratch, at + block * width * size, (2 + block) * line + z * size)
        for block in range(blocks):
            at = transform(lines.z, scratch, (2 + block) * line, 0)
            for z in range(nz):
                put(spectrum, ((z * blocks + block) * nx + x) * size, get(scratch, at + z * size))


@task
def invert_planes(chunk: Chunk, lines: Lines, spectrum: Array, box: Array) -> None:
    """Finish what `invert_columns` began: transform the chunk's planes back along z and y.

    The box gets the real part of the sum over the stored modes.
    """
    (first, last), scratch = chunk.of(len(box)), lines.scratch[chunk.number]
    (nz, blocks, nx, _, _), (_, ny, padded) = spectrum.shape, box.shape
    width, size, line = lanes(box), 2 * lanes(box), _room(scratch)
    for x in range(first, last):
        for block in range(blocks):
            start, other = (2 + block) * line, 0
            if len(lines.z.radices) % 2:  # so that it ends in the sheet
                start, other = other, start
            for z in range(nz):
                put(
                    scratch, start + z * size, get(spectrum, ((z * blocks + block) * nx + x) * size)
                )
            _erase(scratch, transform(lines.z, scratch, start, other), nz, padded)
        for z in range(0, padded, width):
            for block in range(blocks):
                _turn(scratch, (2 + block) * line + z * size, block * width * size)
            _erase(scratch, 0, ny // 2 + 1, ny)
            at = transform(lines.y, scratch, 0, line)
            for y in range(ny):
                store(box, (x * ny + y) * padded + z, get(scratch, at + y * size)[1])


@task
def transform_columns(chunk: Chunk, lines: Lines, spectrum: Array) -> None:
    """Transform the chunk's columns along x, in place."""
    scratch, length = lines.scratch[chunk.number], 2 * lanes(spectrum) * spectrum.shape[2]
    for column in columns_of(chunk, spectrum):
        _copy(spectrum, column * length, scratch, 0, length)
        at = transform(lines.x, scratch, 0, _room(scratch))
        _copy(scratch, at, spectrum, column * length, length)


@task
def invert_columns(
    chunk: Chunk, lines: Lines, spectrum: Array, factors: Array, product: Array
) -> None:
    """Multiply the chunk's columns by the real `factors`, and transform them back along x.

    The result goes to `product`, which may be the spectrum, with real and imaginary parts
    exchanged.
    """
    scratch = lines.scratch[chunk.number]
    width = lanes(spectrum)
    length = 2 * lanes(spectrum) * spectrum.shape[2]
    for column in columns_of(chunk, spectrum):
        for at in range(0, length, 2 * width):
            real, imaginary = get(spectrum, column * length + at)
            factor = load(factors, (column * length + at) // 2)
            put(scratch, at, (imaginary * factor, real * factor))
        _copy(
            scratch,
            transform(lines.x, scratch, 0, _room(scratch)),
            product,
            column * length,
            length,
        )


@inline
def columns_of(chunk: Chunk, spectrum: Array) -> range:
    """The chunk's columns, dealt in turns because few modes matter in the middle of z."""
    return range(chunk.number, spectrum.shape[0] * spectrum.shape[1], chunk.total)


@inline
def _room(scratch: Array) -> int:
    """How many numbers of the scratch one line takes."""
    return 2 * lanes(scratch) * scratch.shape[1]


@inline
def _turn(scratch: Array, source: int, target: int) -> None:
    """Transpose a square of complex elements, so that its lanes become positions on a line."""
    width = lanes(scratch)
    for part in range(2):
        transpose(scratch, source + part * width, target + part * width, 2 * width)


@inline
def _erase(scratch: Array, at: int, first: int, last: int) -> None:
    for n in range(first, last):
        put(scratch, at + 2 * n * lanes(scratch), (zeros(scratch), zeros(scratch)))


@inline
def _copy(source: Array, start: int, target: Array, at: int, length: int) -> None:
    for n in range(0, length, lanes(source)):
        store(target, at + n, load(source, start + n))
