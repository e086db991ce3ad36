"""Hiding pairs from the pair loop: excluded ones, and each cluster's lower triangle with itself."""

from typing import NamedTuple

import numpy as np

from rbsog.near.clusters import Tree
from rbsog.near.search import ClusterPairs
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import in_shares


class Masks(NamedTuple):
    rows: Array  # for each pair of clusters, its row of `bits`; row 0 hides nothing
    bits: Array  # (rows, width): for each atom of the first, a bit for each lane that it sees


def mask_pairs(
    tree: Tree,
    listed: ClusterPairs,
    hidden: Array,
    shifts: Array,
    reach: Array,
    width: int,
    threads: int,
    workspace: Workspace,
) -> Masks:
    """`hidden` holds pairs of atoms (n, 2), and `shifts` (n, 3) the image of the second."""
    places = workspace.array("places", np.int64, len(hidden), 2)
    inputs = tree.slots, listed, hidden, shifts, reach, width
    in_shares(lambda a, b: _locate(*inputs, a, b, places), len(hidden), threads)
    rows = workspace.array("mask rows", np.int32, len(listed.partners))
    in_shares(lambda a, b: rows[a:b].fill(0), len(rows), threads)
    masks = Masks(
        rows, workspace.array("masks", np.uint16, len(listed.starts) + len(hidden), width)
    )
    _hide(listed.starts, places, masks)
    return masks


@kernel
def _locate(
    slots: Array,
    listed: ClusterPairs,
    hidden: Array,
    shifts: Array,
    reach: Array,
    width: int,
    first: int,
    last: int,
    places: Array,
) -> None:
    """For each hidden pair, the pair of clusters that holds it, or -1, and its two lanes."""
    owned, unshifted = (len(listed.starts) - 1) * width, listed.numbers.shape[1] // 2
    for n in range(first, last):
        a, b, shift, reached = slots[hidden[n, 0]], slots[hidden[n, 1]], 0, True
        for d in range(3):
            shift = shift * (2 * reach[d] + 1) + shifts[n, d] + reach[d]
            reached &= abs(shifts[n, d]) <= reach[d]
        backwards = shift < unshifted or (shift == unshifted and b < a)
        if a >= owned or (b < owned and backwards):
            a, b, shift = b, a, 2 * unshifted - shift
        places[n, 0] = -1
        if reached and 0 <= a < owned and b >= 0:
            i, partner = a // width, listed.numbers[b // width, shift]
            for pair in range(listed.starts[i], listed.starts[i + 1]):
                if listed.partners[pair] == partner:
                    places[n, 0], places[n, 1] = pair, (a & width - 1) << 8 | b & width - 1
                    break


@kernel
def _hide(starts: Array, places: Array, masks: Masks) -> None:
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
