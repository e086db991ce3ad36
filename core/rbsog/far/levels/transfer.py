"""Adding blocks of one rank's boxes to those of others, with one message for each neighbour."""

import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.mesh.blocks import add_run
from rbsog.runtime.crew import Job, Share, task
from rbsog.runtime.crew.machine import array_at
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.team import Exchange, Messages, Team

Block = tuple[int, Array]  # another rank, or this one, and a view of a box
Layout = tuple[
    int, int, int
]  # of a block: its address, and the bytes from plane to plane and line to line


def transfer(team: Team, sent: list[Block], received: list[Block], dtype: DTypeLike) -> Exchange:
    """The jobs that add the blocks `sent` to those `received`. Two ranks list theirs in one order.

    The sent blocks are read when it starts, and the received ones are written when it ends.
    """
    outgoing, packing = _pack(sent, dtype)
    incoming, adding = _pack(received, dtype)
    # What a rank sends itself stays where it was packed.
    own = [
        packed for (rank, _), (_, packed) in zip(sent, packing, strict=True) if rank == team.rank
    ]
    places = (n for n, (rank, _) in enumerate(received) if rank == team.rank)
    for n, packed in zip(places, own, strict=True):
        adding[n] = adding[n][0], packed
    for messages in (outgoing, incoming):
        messages.rows.pop(team.rank, None)
    start, wait = team.exchanging(outgoing, incoming)
    buffers = outgoing.buffer, incoming.buffer
    return Exchange(
        [erasing([outgoing.buffer], dtype), _adding(sent, packing, buffers), *start],
        [*wait, _adding(received, [pair[::-1] for pair in adding], buffers)],
    )


def adding(sources: list[Array], targets: list[Array]) -> Job:
    """The serial job that adds blocks to others of this rank."""
    layouts = [
        (_layout(source), _layout(target)) for source, target in zip(sources, targets, strict=True)
    ]
    return _adding([(0, block) for block in sources], layouts, (sources[0].ravel(), *targets))


def erasing(boxes: Iterable[Array], dtype: DTypeLike) -> Job:
    """The job that fills contiguous arrays with zeros."""
    table = np.array([(address_of(box), box.size) for box in boxes], np.int64).reshape(-1, 2)
    return _erase(table, np.empty(0, dtype))


def _pack(blocks: list[Block], dtype: DTypeLike) -> tuple[Messages, list[tuple[Layout, Layout]]]:
    """A buffer with the blocks in order of rank. For each, its layout and that of its copy."""
    buffer = np.zeros(sum(block.size for _, block in blocks), dtype)
    address, size, rows, layouts, end = address_of(buffer), buffer.itemsize, {}, {}, 0
    order = sorted(range(len(blocks)), key=lambda n: blocks[n][0])
    for rank, numbers in itertools.groupby(order, key=lambda n: blocks[n][0]):
        start = end
        for n in numbers:
            block = blocks[n][1]
            line = size * block.shape[2]
            layouts[n] = _layout(block), (address + size * end, line * block.shape[1], line)
            end += block.size
        rows[rank] = slice(start, end)
    return Messages(buffer, rows), [layouts[n] for n in range(len(blocks))]


def _layout(block: Array) -> Layout:
    return address_of(block), block.strides[0], block.strides[1]


def _adding(
    blocks: list[Block], layouts: list[tuple[Layout, Layout]], kept: tuple[Array, ...]
) -> Job:
    """The `kept` arrays are those that the addresses point into. The first has the right type."""
    rows = [
        (*b.shape, *source, *target)
        for (_, b), (source, target) in zip(blocks, layouts, strict=True)
    ]
    return _add_blocks(np.array(rows, np.int64).reshape(-1, 9), kept[0][:0]).keeping(kept)


@task
def _add_blocks(share: Share, table: Array, like: Array) -> None:
    """A row of the table has a block's shape, and the layouts of its source and of its target."""
    for row in table:
        for x in range(row[0]):
            source, target = row[3] + x * row[4], row[6] + x * row[7]
            for _ in range(row[1]):
                add_run(array_at(source, (0,), like), 0, array_at(target, (0,), like), 0, row[2])
                source, target = source + row[5], target + row[8]


@task
def _erase(share: Share, table: Array, like: Array) -> None:
    """A row of the table has an array's address and its size."""
    for row in table:
        (first, last), values = share.of(row[1]), array_at(row[0], (row[1],), like)
        for n in range(np.uint64(first), np.uint64(last)):
            values[n] = 0
