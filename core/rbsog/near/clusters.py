"""Compact clusters of atoms: the leaves of a k-d tree, which adapts to slabs and voids."""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Buffer
from rbsog.runtime.threads import Chunk, run, task
from rbsog.runtime.triples import minus, row, times
from rbsog.runtime.vector import load_row, store, where

TWIG = 48  # clusters that the search tests with vectors, rather than by walking on; under 64
_RECORD = (0, 1, 2, 3)  # x, y, z and the atom's index


class Tree(NamedTuple):
    """A k-d tree whose leaves are clusters, with its nodes in preorder.

    A node over c clusters heads 2c - 1 nodes, so it is easy to skip. The owned atoms' tree comes
    first, and then that of any ghosts.
    """

    spans: Array  # (nodes, 2): the first cluster and one past the last
    boxes: Array  # (nodes, 8): the lower and the upper corner, each padded to four
    leaves: Array  # (6, clusters + TWIG): the clusters' corners again, for vectors to read
    atoms: Array  # (clusters * width,): the atom in each slot, or -1 for padding
    slots: Array  # the inverse, with -1 for atoms that are not members
    owned_clusters: int


def build_tree(
    fractional: Array,
    matrix: Array,
    members: Array,
    owned: int,
    width: int,
    threads: int,
    spare: Buffer,
) -> Tree:
    """Sort the atoms `members` into clusters of `width`, the first `owned` apart from the rest.

    `matrix` (3, 3) is the cell in cutoffs, which are then the unit of the tree's boxes.
    """
    sizes = owned, len(members) - owned
    clusters = [-(-size // width) for size in sizes]
    nodes = [max(0, 2 * count - 1) for count in clusters]
    tree = Tree(
        np.empty((sum(nodes), 2), np.int32),
        np.empty((sum(nodes), 8)),
        np.zeros((6, sum(clusters) + TWIG), np.float32),
        np.full(sum(clusters) * width, -1, np.int32),
        np.full(len(fractional), -1, np.int32),
        clusters[0],
    )
    records = spare.array(float, len(tree.atoms), 4)
    for group, root, first in zip(
        (members[:owned], members[owned:]), (0, nodes[0]), (0, clusters[0]), strict=True
    ):
        if len(group):
            run([_fill(fractional, matrix, group, records[first * width :])], threads)
            tree.spans[root] = first, first - (-len(group) // width)
            _grow(tree, records[: first * width + len(group)], root, width, threads)
    return tree


def _grow(tree: Tree, records: Array, root: int, width: int, threads: int) -> None:
    """Split the top levels one at a time, until every chunk has a few subtrees to finish."""
    level = np.array([root])
    while threads > 1 and len(level) < 4 * threads and np.diff(tree.spans[level]).min() > 1:
        run([_split(records, width, level, False, tree)], threads)
        left = np.diff(tree.spans[level + 1]).ravel()
        level = np.column_stack([level + 1, level + 2 * left]).ravel()
    run([_split(records, width, level, True, tree)], threads)


@task
def _fill(chunk: Chunk, fractional: Array, matrix: Array, atoms: Array, records: Array) -> None:
    first, last = chunk.of(len(atoms))
    for n in range(first, last):
        position = times(minus(row(fractional, atoms[n]), (0.5, 0.5, 0.5)), matrix)
        records[n, 0], records[n, 1], records[n, 2] = position
        records[n, 3] = atoms[n]


@task
def _split(chunk: Chunk, records: Array, width: int, nodes: Array, whole: bool, tree: Tree) -> None:
    """Bisect each of the `nodes` once or, if `whole`, all the way down to its leaves."""
    for node in nodes[chunk.number :: chunk.total]:
        count = 2 * (tree.spans[node, 1] - tree.spans[node, 0]) - 1 if whole else 1
        _bisect(records, width, node, node + count, tree)


@inline
def _bisect(records: Array, width: int, first_node: int, last_node: int, tree: Tree) -> None:
    """Split each of these nodes in turn, reordering its records. A leaf is a run of `width`."""
    spans, boxes = tree.spans, tree.boxes
    for node in range(first_node, last_node):
        first, last = spans[node, 0], spans[node, 1]
        start, stop = first * width, min(last * width, len(records))
        low = high = load_row(records, 4 * start, _RECORD)
        for n in range(start + 1, stop):
            record = load_row(records, 4 * n, _RECORD)
            low, high = where(record < low, record, low), where(high < record, record, high)
        store(boxes, 8 * node, low)
        store(boxes, 8 * node + 4, high)
        count = last - first
        if count == 1:
            for d in range(3):
                tree.leaves[d, first] = boxes[node, d]
                tree.leaves[3 + d, first] = boxes[node, 4 + d]
            for slot in range(start, stop):
                tree.atoms[slot] = atom = np.int32(records[slot, 3])
                tree.slots[atom] = slot
            continue
        axis, longest, volume = 0, 0.0, 1.0
        for d in range(3):
            extent = boxes[node, 4 + d] - boxes[node, d]
            volume *= extent
            if extent > longest:
                axis, longest = d, extent
        # Cut between whole layers of cubic leaves: plain halving leaves bricks of up to 2:1.
        edge = max((volume / count) ** (1 / 3), longest / count, 1e-300)
        layers = max(2, int(longest / edge + 0.5))
        left = max(1, (count * (layers // 2) + layers // 2) // layers)
        _select(records, axis, start, stop, start + left * width)
        spans[node + 1, 0], spans[node + 1, 1] = first, first + left
        spans[node + 2 * left, 0], spans[node + 2 * left, 1] = first + left, last


@inline
def _select(records: Array, axis: int, start: int, stop: int, rank: int) -> None:
    """Quickselect: put the records of start..stop that precede `rank` before it."""
    while start < rank < stop:
        a, b, c = records[start, axis], records[rank, axis], records[stop - 1, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        middle = _partition(records, axis, start, stop, pivot)
        if middle == start:  # the pivot is the least, and may be a whole plane of a crystal
            middle = _partition(records, axis, start, stop, np.nextafter(pivot, np.inf))
            if rank < middle:
                return
        start, stop = (start, middle) if rank < middle else (middle, stop)


@inline
def _partition(records: Array, axis: int, start: int, stop: int, pivot: float) -> int:
    """Move the records below the pivot to the front, and return where they end.

    This is Lomuto's partition without a branch, which would be mispredicted half the time.
    """
    end = start
    for n in range(start, stop):
        below = records[np.uint64(n), np.uint64(axis)] < pivot
        record = load_row(records, 4 * n, _RECORD)
        store(records, 4 * n, load_row(records, 4 * end, _RECORD))
        store(records, 4 * end, record)
        end += below
    return end
