"""Adding blocks of one rank's boxes to those of others, with one message for each neighbour."""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.mesh.blocks import add_run, copy_run, erase
from rbsog.runtime.communicator import Communicator, Exchange, Messages, rows_by_rank
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.threads.machine import array_at

# A table of blocks has a row for each: another rank, or this one; the block's shape; and its
# layout, which is its address and the bytes from plane to plane and from line to line.
RANK, SHAPE, LAYOUT = 0, slice(1, 4), slice(4, 7)
NO_BLOCKS = np.empty((0, 7), np.int64)


def blocks_of(box: Array, ranks: Array, corners: Array, shapes: Array) -> Array:
    """The table (blocks, 7) of some blocks of a box, which must outlive the table's use.

    `corners` and `shapes` are (blocks, 3), and `ranks` has the other rank of each block.
    """
    table = np.empty((len(ranks), 7), np.int64)
    table[:, RANK], table[:, SHAPE], table[:, 5:] = ranks, shapes, box.strides[:2]
    table[:, 4] = address_of(box) + (corners * box.strides).sum(axis=1)
    return table


def transfer(comm: Communicator, sent: Array, received: Array, dtype: DTypeLike) -> Exchange:
    """The exchange that adds the blocks `sent` to the blocks `received` on their ranks.

    Two ranks must list the blocks between them in the same order. The sent blocks are read when it
    starts, and the received ones are written when it ends.
    """
    (outgoing, sent, packed) = _pack(sent, dtype)
    (incoming, received, arrived) = _pack(received, dtype)
    # What a rank sends itself stays where it was packed.
    arrived[received[:, RANK] == comm.rank] = packed[sent[:, RANK] == comm.rank]
    for messages in (outgoing, incoming):
        messages.rows.pop(comm.rank, None)
    start, wait = comm.exchanging(outgoing, incoming)
    packing = _move(np.hstack([sent[:, 1:], packed]), False, outgoing.buffer)
    unpacking = _move(
        np.hstack([received[:, SHAPE], arrived, received[:, LAYOUT]]), True, incoming.buffer
    )
    return Exchange([packing, *start], [*wait, unpacking.keeping(outgoing)])


def _pack(blocks: Array, dtype: DTypeLike) -> tuple[Messages, Array, Array]:
    """A buffer for the blocks; the blocks in order of rank; and the layouts of their copies."""
    blocks = blocks[np.argsort(blocks[:, RANK], kind="stable")]
    sizes = blocks[:, SHAPE].prod(axis=1)
    edges, buffer = np.append(0, sizes.cumsum()), np.zeros(sizes.sum(), dtype)
    layouts = buffer.itemsize * np.column_stack(
        [edges[:-1], blocks[:, 2] * blocks[:, 3], blocks[:, 3]]
    )
    layouts[:, 0] += address_of(buffer)
    ends = edges.tolist()
    rows = {
        rank: slice(ends[own.start], ends[own.stop])
        for rank, own in rows_by_rank(blocks[:, RANK]).items()
    }
    return Messages(buffer, rows), blocks, layouts


@task
def _move(chunk: Chunk, table: Array, add: bool, like: Array) -> None:
    """Copy or add blocks. A row of the table has a shape, and the source's and target's layouts."""
    for row in table:
        nx, ny, nz = row[0], row[1], row[2]
        for x in range(nx):
            source, target = row[3] + x * row[4], row[6] + x * row[7]
            for _ in range(ny):
                run = array_at(source, (nz,), like), 0, array_at(target, (nz,), like), 0, nz
                if add:
                    add_run(*run)
                else:
                    copy_run(*run)
                source, target = source + row[5], target + row[8]


@task
def erasing(chunk: Chunk, box: Array) -> None:
    """Fill a box with zeros, so that blocks can be added up in it."""
    first, last = chunk.of(len(box))
    erase(box, first, last)
