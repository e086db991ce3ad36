"""The outer list: each pair of clusters, or of a cluster and a periodic image, that is near.

An image in use becomes a cluster of its own, numbered after the real ones. So the pair loop knows
nothing of periodicity, and a cell smaller than the cutoff is no special case.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rbsog.near.clusters import TWIG, Tree
from rbsog.near.limits import check_clump
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import Triple, larger, minus, row
from rbsog.runtime.vector import bits_of, lanes, load, where, zeros

_SAMPLES = 200  # clusters from which the size of a list is estimated


class ClusterPairs(NamedTuple):
    """Cluster i meets ``partners[starts[i]:starts[i + 1]]``, and itself first."""

    starts: Array
    partners: Array
    numbers: Array  # (clusters, shifts): the number of each image in use, or -1
    image_starts: Array  # cluster i is the source of the images from this number to the next's
    image_shifts: Array  # (images, 3), in lattice vectors


def search(
    tree: Tree, matrix: Array, reach: Array, radius: float, threads: int, workspace: Workspace
) -> ClusterPairs:
    """List the cluster pairs whose boxes are within `radius`, with shifts up to `reach` (3,)."""
    shifts = _shifts(*reach.tolist())
    offsets = np.einsum("ij,jk->ik", shifts, matrix, order="C")
    radius += 1e-6 * float(abs(matrix).sum())  # for the rounding of the leaves
    clusters, owned = tree.leaves.shape[1] - TWIG, tree.owned_clusters
    numbers, counts = np.full((clusters, len(shifts)), -1, np.int32), np.zeros(owned + 1, np.int64)

    def walk(thread: int) -> Array:
        """This thread's partners, as places in `numbers`."""
        (first, last), name = share(owned, thread, threads), f"found {thread}"
        room = max(160 * (last - first), workspace.room(name, np.int32) - TWIG)
        while True:
            found = workspace.array(name, np.int32, room + TWIG)
            end = _walk(tree, offsets, radius, first, last, 1, numbers, counts[1:], found)
            if end >= 0:
                return found[:end]
            room = max(2 * room, int(1.5 * _estimate(tree, offsets, radius, numbers) / threads))

    found = in_parallel(walk, threads)
    starts, image_starts = np.cumsum(counts), np.empty(clusters + 1, np.int64)
    in_use = np.empty(numbers.size, np.int32)
    _number_images(numbers, image_starts, in_use)
    partners = workspace.array("partners", np.int32, int(starts[-1]))

    def renumber(thread: int) -> None:
        _look_up(
            numbers.ravel(), found[thread], partners[starts[share(owned, thread, threads)[0]] :]
        )

    in_parallel(renumber, threads)
    return ClusterPairs(
        starts, partners, numbers, image_starts, shifts[in_use[: image_starts[-1] - clusters]]
    )


def balance(pairs: ClusterPairs, threads: int) -> list[tuple[int, int]]:
    """Runs of owned clusters with equally many partners."""
    edges = np.searchsorted(pairs.starts, np.arange(threads + 1) * pairs.starts[-1] / threads)
    return list(itertools.pairwise(edges.tolist()))


@functools.lru_cache(maxsize=8)
def _shifts(*reach: int) -> Array:
    """In the order of `numpy.ravel_multi_index`, so that shift -n mirrors n about the middle."""
    every = np.indices(tuple(2 * n + 1 for n in reach)).reshape(3, -1).T
    return np.ascontiguousarray(every - reach, dtype=float)


def _estimate(tree: Tree, offsets: Array, radius: float, numbers: Array) -> float:
    """The length of a list that has outgrown its room, unless there are too many pairs."""
    owned, width = tree.owned_clusters, len(tree.atoms) // len(numbers)
    stride, counts = owned // _SAMPLES + 1 | 1, np.zeros(owned, np.int64)

    def count(tree: Tree, radius: float) -> float:
        _walk(tree, offsets, radius, stride // 2, owned, stride, numbers, counts, numbers[0, :0])
        return owned * float(counts[stride // 2 :: stride].mean())

    middles = np.tile((tree.leaves[:3] + tree.leaves[3:]) / 2, (2, 1))
    check_clump(width**2 * count(tree._replace(leaves=middles), 1.0))
    return count(tree, radius)


@kernel
def _walk(
    tree: Tree,
    offsets: Array,
    radius: float,
    first_cluster: int,
    last_cluster: int,
    stride: int,
    numbers: Array,
    counts: Array,
    found: Array,
) -> int:
    """Walk the tree for each cluster and shift. Return how many partners were `found`, or -1 if
    they do not fit. If `found` is empty, they are only counted.

    Two owned clusters meet once: at the later of two opposite shifts or, unshifted, in the row of
    the first. Ghosts are met at every shift. The `numbers` of the images that are met become 0.
    """
    spans, boxes, leaves = tree.spans, tree.boxes, tree.leaves
    unshifted, first_ghost = len(offsets) // 2, max(0, 2 * tree.owned_clusters - 1)
    end = 0
    for i in range(first_cluster, last_cluster, stride):
        start = end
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
                if 0 < len(found) < end + TWIG:
                    return -1
                while within:
                    j, within = first + trailing_zeros(within), within & (within - 1)
                    if len(found):
                        if turn:
                            numbers[np.uint64(j), np.uint64(shift)] = 0
                        found[np.uint64(end)] = j * len(offsets) + shift
                    end += 1
        counts[i] = end - start
    return end


@kernel
def _number_images(numbers: Array, image_starts: Array, shifts: Array) -> None:
    clusters, images = len(numbers), 0
    for j in range(clusters):
        image_starts[j] = clusters + images
        for shift in range(numbers.shape[1]):
            if numbers[j, shift] == 0:
                numbers[j, shift], shifts[images] = clusters + images, shift
                images += 1
        numbers[j, numbers.shape[1] // 2] = j
    image_starts[clusters] = clusters + images


@kernel
def _look_up(table: Array, places: Array, values: Array) -> None:
    for n in range(len(places)):
        values[n] = table[np.uint64(places[n])]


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
