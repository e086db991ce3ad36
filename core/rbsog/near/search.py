"""The outer list: each pair of clusters, or of a cluster and a periodic image, that is near."""

import functools
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rbsog.near.clusters import TWIG, Tree
from rbsog.near.limits import check_clump
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Buffer
from rbsog.runtime.threads import Chunk, run, task
from rbsog.runtime.triples import Triple, larger, minus, row
from rbsog.runtime.vector import bits_of, lanes, load, where, zeros

_SAMPLES = 200  # clusters from which the size of a list is estimated


class Found(NamedTuple):
    """The outer list as the search leaves it, before it is divided among the chunks.

    Cluster i has ``starts[i + 1] - starts[i]`` partners, itself first, in `codes` from ``rows[i]``
    on.
    """

    starts: Array
    rows: Array
    codes: Array  # a partner's cluster times the number of shifts, plus its shift
    shifts: Array  # (n, 3), in lattice vectors


def search(
    tree: Tree, matrix: Array, reach: Array, radius: float, threads: int, spare: Buffer
) -> Found:
    """List the pairs of clusters whose bounding boxes are within `radius`.

    The radius and the cell `matrix` are in cutoffs. Images are shifted by up to `reach` (3,) cells.
    """
    shifts, owned = _shifts(*reach.tolist()), tree.owned_clusters
    offsets = np.einsum("ij,jk->ik", shifts, matrix, order="C")
    radius += 1e-6 * float(abs(matrix).sum())  # for the rounding of the leaves
    counts, rows = np.zeros(owned + 1, np.int64), np.empty(owned, np.int64)
    room = max(200 * owned, spare.room(np.int32)) // threads - TWIG
    while True:
        codes = spare.array(np.int32, threads * (max(room, 0) + TWIG))
        run([_walk(tree, offsets, radius, 1, counts[1:], rows, codes)], threads)
        if counts.min() >= 0:
            return Found(counts.cumsum(), rows, codes, shifts)
        room = max(2 * room, TWIG, int(1.5 * _estimate(tree, offsets, radius) / threads))


@functools.lru_cache(maxsize=64)
def _shifts(*reach: int) -> Array:
    """All lattice shifts (n, 3) up to `reach`, ordered so that reversing the list negates it."""
    every = np.indices(tuple(2 * n + 1 for n in reach)).reshape(3, -1).T
    return np.ascontiguousarray(every - reach, dtype=float)


def _estimate(tree: Tree, offsets: Array, radius: float) -> float:
    """Estimate the list's length from a sample of clusters. Raise if there are too many pairs."""
    owned, width = tree.owned_clusters, len(tree.atoms) // (tree.leaves.shape[1] - TWIG)
    stride, counts = owned // _SAMPLES + 1 | 1, np.zeros(owned, np.int64)

    def count(tree: Tree, radius: float) -> float:
        run([_walk(tree, offsets, radius, stride, counts, 0 * counts, np.empty(0, np.int32))], 1)
        return owned * float(counts[stride // 2 :: stride].mean())

    middles = np.tile((tree.leaves[:3] + tree.leaves[3:]) / 2, (2, 1))
    check_clump(width**2 * count(tree._replace(leaves=middles), 1.0))
    return count(tree, radius)


@task
def _walk(
    chunk: Chunk,
    tree: Tree,
    offsets: Array,
    radius: float,
    stride: int,
    counts: Array,
    rows: Array,
    codes: Array,
) -> None:
    """Walk the tree for each cluster and shift, and fill the chunk's part of `codes`.

    A count is -1 if that part is full. If `codes` is empty, the partners are only counted. Two
    owned clusters meet once: at the later of two opposite shifts or, unshifted, in the row of the
    first. Ghosts are met at every shift.
    """
    spans, boxes, leaves = tree.spans, tree.boxes, tree.leaves
    unshifted, first_ghost = len(offsets) // 2, max(0, 2 * tree.owned_clusters - 1)
    (first_cluster, last_cluster), (end, full) = chunk.of(len(counts)), chunk.of(len(codes))
    for i in range(first_cluster + stride // 2, last_cluster, stride):
        rows[i] = end
        for turn in range(len(offsets) if first_ghost < len(spans) else unshifted + 1):
            shift = unshifted + turn if turn <= unshifted else turn - unshifted - 1
            node = 0 if shift >= unshifted else first_ghost
            lowest = i if shift == unshifted else 0
            low = minus((leaves[0, i], leaves[1, i], leaves[2, i]), row(offsets, shift))
            high = minus((leaves[3, i], leaves[4, i], leaves[5, i]), row(offsets, shift))
            while node < len(spans):
                first, last = spans[np.uint64(node), 0], spans[np.uint64(node), 1]
                near = last > lowest and _gap2(low, high, boxes, node) <= radius**2
                if near and last - first > TWIG:
                    node += 1
                    continue
                node += 2 * (last - first) - 1
                first = max(first, lowest)
                within = _leaves_within(low, high, leaves, first, last, radius) if near else 0
                if len(codes) and full < end + TWIG:
                    counts[i] = -1
                    return
                while within:
                    j, within = first + trailing_zeros(within), within & (within - 1)
                    if len(codes):
                        codes[np.uint64(end)] = j * len(offsets) + shift
                    end += 1
        counts[i] = end - rows[i]


@inline
def _gap2(low: Triple, high: Triple, boxes: Array, node: int) -> float:
    """The squared distance between the box with these corners and a node's."""
    total, at = 0.0, np.uint64(node)
    for d in range(3):
        gap = larger(larger(boxes[at, d] - high[d], low[d] - boxes[at, 4 + d]), 0.0)
        total += gap * gap
    return total


@inline
def _leaves_within(
    low: Triple, high: Triple, leaves: Array, first: int, last: int, radius: float
) -> int:
    """One bit for each of the clusters first..last that is within `radius` of the box."""
    found, stride = 0, leaves.shape[1]
    for at in range(first, last, lanes(leaves)):
        total = zeros(leaves)
        for d in range(3):
            above = load(leaves, d * stride + at) - high[d]
            below = low[d] - load(leaves, (3 + d) * stride + at)
            gap = where(below < above, above, below)
            total += where(gap < 0, zeros(leaves), gap * gap)
        found |= bits_of(total < radius**2) << (at - first)
    return found & ((1 << (last - first)) - 1)
