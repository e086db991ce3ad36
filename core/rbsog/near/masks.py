"""The masks that keep excluded pairs, and each cluster's lower triangle, out of the pair loop."""

from typing import NamedTuple

import numpy as np

from rbsog.near.clusters import Tree
from rbsog.near.copies import ClusterPairs, Copies
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Buffer, Workspace
from rbsog.runtime.threads import Chunk, run, task


class Masks(NamedTuple):
    """The exclusion masks of the outer list's pairs of clusters."""

    rows: Array  # for each pair of clusters, its row of `bits`; row 0 excludes nothing
    bits: Array  # (rows, width): for each atom of the first, a bit for each lane that it sees


def mask_pairs(
    tree: Tree,
    listed: ClusterPairs,
    copies: Copies,
    excluded: Array,
    shifts: Array,
    reach: Array,
    width: int,
    workspace: Workspace,
    spare: Buffer,
) -> Masks:
    """Build the exclusion masks of the outer list `listed`.

    `excluded` (n, 2) holds pairs of atoms, and `shifts` (n, 3) the image of the second. `reach`
    (3,) is the greatest shift that was searched, in cells.
    """
    places = spare.array(np.int64, len(excluded), 2)
    rows = workspace.array("mask rows", np.int32, len(listed.partners))
    jobs = [_exclude_nothing(rows)]
    if len(excluded):
        jobs.append(_locate(tree.slots, listed, copies, excluded, shifts, reach, width, places))
    run(jobs, len(listed.edges) - 1)
    masks = Masks(
        rows, workspace.array("masks", np.uint16, len(listed.starts) + len(excluded), width)
    )
    _exclude(listed.starts, places, masks)
    return masks


@task
def _exclude_nothing(chunk: Chunk, rows: Array) -> None:
    first, last = chunk.of(len(rows))
    for n in range(np.uint64(first), np.uint64(last)):
        rows[n] = 0


@task
def _locate(
    chunk: Chunk,
    slots: Array,
    listed: ClusterPairs,
    copies: Copies,
    excluded: Array,
    shifts: Array,
    reach: Array,
    width: int,
    places: Array,
) -> None:
    """For each excluded pair, the pair of clusters that holds it, or -1, and its two lanes."""
    owned, unshifted = (len(listed.starts) - 1) * width, len(copies.shifts) // 2
    first, last = chunk.of(len(excluded))
    for n in range(first, last):
        a, b, shift, reached = slots[excluded[n, 0]], slots[excluded[n, 1]], 0, True
        for d in range(3):
            shift = shift * (2 * reach[d] + 1) + shifts[n, d] + reach[d]
            reached &= abs(shifts[n, d]) <= reach[d]
        backwards = shift < unshifted or (shift == unshifted and b < a)
        if a >= owned or (b < owned and backwards):
            a, b, shift = b, a, 2 * unshifted - shift
        places[n, 0] = -1
        if reached and 0 <= a < owned and b >= 0:
            i, code = a // width, b // width * len(copies.shifts) + shift
            for pair in range(listed.starts[i], listed.starts[i + 1]):
                if copies.origins[np.uint64(listed.partners[np.uint64(pair)])] == code:
                    places[n, 0], places[n, 1] = pair, (a & width - 1) << 8 | b & width - 1
                    break


@kernel
def _exclude(starts: Array, places: Array, masks: Masks) -> None:
    """Write the masks: each cluster's triangle with itself, and the pairs that `_locate` found."""
    rows, bits = masks
    width, used = bits.shape[1], len(starts)
    everything = (1 << width) - 1
    for i in range(used - 1):
        rows[starts[i]] = 1 + i
        for lane in range(width):
            bits[1 + i, lane] = everything & -(2 << lane)
    for n in range(len(places)):
        pair, lanes = places[n, 0], places[n, 1]
        if pair >= 0:
            if rows[pair] == 0:
                for lane in range(width):
                    bits[used, lane] = everything
                rows[pair], used = used, used + 1
            bits[rows[pair], lanes >> 8] &= everything ^ 1 << (lanes & 255)
