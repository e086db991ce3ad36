"""Compact clusters of atoms: the leaves of a k-d tree, which adapts to slabs and voids."""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array


class Tree(NamedTuple):
    """Nodes in preorder. A node over c clusters heads 2c - 1 nodes, so it is easy to skip.

    The owned atoms' tree comes first; that of the ghosts, if there are any, follows it.
    """

    spans: Array  # (nodes, 2): the first cluster and one past the last
    boxes: Array  # (nodes, 6): the lower and the upper corner
    atoms: Array  # (clusters * width,): the atom in each slot, or -1 for padding
    owned_clusters: int


def build_tree(points: Array, owned: int, width: int) -> Tree:
    """Cluster the first `owned` Cartesian points, and the rest apart from them."""
    groups = [range(owned), range(owned, len(points))]
    clusters = [-(-len(group) // width) for group in groups]
    nodes = [max(0, 2 * count - 1) for count in clusters]
    spans, boxes = np.empty((sum(nodes), 2), np.int32), np.empty((sum(nodes), 6))
    atoms = np.full(sum(clusters) * width, -1, np.int32)
    for group, root, first in zip(groups, (0, nodes[0]), (0, clusters[0]), strict=True):
        if group:
            records = np.column_stack([points[group.start : group.stop], np.arange(len(group))])
            _bisect(records, width, first, spans[root:], boxes[root:])
            atoms[first * width :][: len(group)] = records[:, 3] + group.start
    return Tree(spans, boxes, atoms, clusters[0])


@kernel
def _bisect(records: Array, width: int, offset: int, spans: Array, boxes: Array) -> None:
    """Reorder the (x, y, z, index) records so that each run of `width` is a leaf."""
    clusters = (len(records) + width - 1) // width
    spans[0, 0], spans[0, 1] = offset, offset + clusters
    for node in range(2 * clusters - 1):
        first, last = spans[node, 0], spans[node, 1]
        start, stop = (first - offset) * width, min((last - offset) * width, len(records))
        axis, longest, volume = 0, 0.0, 1.0
        for d in range(3):
            low = high = records[start, d]
            for n in range(start + 1, stop):
                low, high = min(low, records[n, d]), max(high, records[n, d])
            boxes[node, d], boxes[node, 3 + d] = low, high
            volume *= high - low
            if high - low > longest:
                axis, longest = d, high - low
        count = last - first
        if count > 1:
            # Cut between whole layers of cubic leaves: plain halving leaves bricks of up to 2:1.
            edge = max((volume / count) ** (1 / 3), longest / count, 1e-300)
            layers = max(2, int(longest / edge + 0.5))
            left = max(1, (count * (layers // 2) + layers // 2) // layers)
            _select(records, axis, start, stop - 1, start + left * width)
            spans[node + 1, 0], spans[node + 1, 1] = first, first + left
            spans[node + 2 * left, 0], spans[node + 2 * left, 1] = first + left, last


@inline
def _select(records: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Hoare's quickselect: put the records of low..high that precede `rank` before it."""
    while low < high:
        a, b, c = records[low, axis], records[rank, axis], records[high, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = low, high
        while i <= j:
            while records[i, axis] < pivot:
                i += 1
            while records[j, axis] > pivot:
                j -= 1
            if i <= j:
                for d in range(4):
                    records[i, d], records[j, d] = records[j, d], records[i, d]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
