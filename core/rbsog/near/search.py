"""The outer list: each pair of clusters, or of a cluster and a periodic image, that is near.

An image in use becomes a cluster of its own, numbered after the real ones. So the pair loop knows
nothing of periodicity, and a cell smaller than the cutoff is no special case.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from rbsog.geometry.cell import Cell
from rbsog.near.clusters import Tree
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.triples import Triple, minus, row
from rbsog.runtime.vector import bits_of, lanes, load, where, zeros

MAX_SHIFTS = 10**6
MAX_PAIRS = 5 * 10**9  # of atoms within the cutoff; their lists take about 8 GiB
MAX_CLUSTER_PAIRS = 10**8
_TWIG = 48  # clusters that are tested with vectors, rather than by walking on; under 64


class ClusterPairs(NamedTuple):
    """Cluster i meets ``partners[starts[i]:starts[i + 1]]``."""

    starts: Array
    partners: Array
    mask_rows: Array  # per pair, its row of `masks`; row 0 hides nothing
    masks: Array  # (rows, width): for each atom of i, one bit per lane of the partner that it sees
    image_sources: Array  # the real cluster of each image
    image_shifts: Array  # (images, 3), in lattice vectors


def check_workload(atoms: int, ranks: int, cell: Cell, cutoff: float, radius: float) -> None:
    """Refuse, before any work is done, a search of `radius` that could not end well."""
    shifts = np.prod(2 * np.ceil(radius / cell.heights) + 1)
    pairs = atoms**2 / cell.volume * 2 / 3 * math.pi * cutoff**3 / ranks
    for count, limit, what in ((shifts, MAX_SHIFTS, "cell images"), (pairs, MAX_PAIRS, "pairs")):
        if count > limit:
            raise ValueError(
                f"a cutoff of {cutoff:g} A in a cell {cell.heights.min():.3g} A thick takes "
                f"{count:.1e} {what}, and the limit is {limit:.0e}. Shorten the cutoff, or check "
                "the units of the cutoff and the cell."
            )


def search(
    tree: Tree,
    cell: Cell,
    periodic: Array,
    radius: float,
    hidden: tuple[Array, Array],
    width: int,
    workspace: Workspace,
) -> ClusterPairs:
    """List the cluster pairs whose boxes are within `radius`, with images on the `periodic` axes.

    `hidden` holds pairs of atoms (n, 2), and the shift (n, 3) of the second, to mask out.
    """
    reach = np.ceil(radius / cell.heights).astype(int) * periodic
    extent = 2 * reach + 1
    shifts = np.indices(extent).reshape(3, -1).T - reach  # so shift -n mirrors n about the middle
    offsets = np.ascontiguousarray(shifts @ cell.matrix)
    clusters = len(tree.atoms) // width
    starts = np.zeros(tree.owned_clusters + 1, np.int64)
    numbers = np.full((len(shifts), clusters), -1, np.int32)
    numbers[len(shifts) // 2] = np.arange(clusters)

    leaves = np.zeros((6, clusters + _TWIG))
    leaves[:, :clusters] = tree.boxes[np.diff(tree.spans).ravel() == 1].T
    capacity = max(2560 // width * clusters + 1, workspace.room("partners", np.int32))
    while True:
        partners = workspace.array("partners", np.int32, capacity)
        _walk(tree, leaves, offsets, radius, numbers, starts, partners)
        if starts[-1] <= capacity:
            break
        if (capacity := int(starts[-1])) > MAX_CLUSTER_PAIRS:
            raise ValueError(
                f"the atoms are so crowded that {capacity:.1e} pairs of clusters are within reach, "
                f"and the limit is {MAX_CLUSTER_PAIRS:.0e}. Check the units of the positions."
            )

    pairs, pair_shifts = hidden
    listed = (abs(pair_shifts) <= reach).all(axis=1)
    slots = np.empty(len(tree.atoms) + 1, np.int64)  # the extra one takes the padding's writes
    slots[tree.atoms] = np.arange(len(tree.atoms))
    shift_numbers = np.ravel_multi_index(tuple((pair_shifts[listed] + reach).T), extent)
    mask_rows = workspace.array("mask rows", np.int32, int(starts[-1]))
    mask_rows.fill(0)
    masks = workspace.array("masks", np.uint16, 1 + clusters + len(pairs), width)
    _mask(slots[pairs[listed]], shift_numbers, numbers, starts, partners, mask_rows, masks)

    shift_of, source = np.nonzero(numbers >= clusters)
    order = np.argsort(numbers[shift_of, source])
    image_shifts = np.ascontiguousarray(shifts[shift_of[order]], dtype=float)
    return ClusterPairs(starts, partners, mask_rows, masks, source[order], image_shifts)


@kernel
def _walk(
    tree: Tree,
    leaves: Array,
    offsets: Array,
    radius: float,
    numbers: Array,
    starts: Array,
    partners: Array,
) -> None:
    """Walk the tree for each owned cluster and shift. Pairs beyond the capacity are only counted.

    Two owned clusters meet once: at the later of two opposite shifts or, unshifted, in the row of
    the first. Ghosts are met at every shift. ``numbers[shift, cluster]`` names the images found.
    `leaves` (6, clusters and padding) has the clusters' boxes again, for vectors to read.
    """
    spans, boxes, owned = tree.spans, tree.boxes, tree.owned_clusters
    unshifted, first_ghost = len(offsets) // 2, max(0, 2 * owned - 1)
    count, next_image = 0, numbers.shape[1]
    for shift in range(len(offsets)):
        for j in range(numbers.shape[1]):
            next_image = max(next_image, numbers[shift, j] + 1)
    for leaf in range(first_ghost):
        i = spans[leaf, 0]
        if spans[leaf, 1] - i > 1:
            continue
        for turn in range(len(offsets)):
            shift = (unshifted + turn) % len(offsets)  # so that a row begins with its own cluster
            node = 0 if shift >= unshifted else first_ghost
            lowest = i if shift == unshifted else 0
            low = minus(row(boxes, leaf), row(offsets, shift))
            high = minus(row(boxes[:, 3:], leaf), row(offsets, shift))
            while node < len(spans):
                first, last = spans[node, 0], spans[node, 1]
                near = last > lowest and _gap2(low, high, boxes, node) <= radius**2
                if near and last - first > _TWIG:
                    node += 1
                    continue
                node += 2 * (last - first) - 1
                first = max(first, lowest)
                found = _leaves_within(low, high, leaves, first, last, radius) if near else 0
                while found:
                    j, found = first + trailing_zeros(found), found & (found - 1)
                    if numbers[shift, j] < 0:
                        numbers[shift, j] = next_image
                        next_image += 1
                    if count < len(partners):
                        partners[count] = numbers[shift, j]
                    count += 1
        starts[i + 1] = count


@inline
def _gap2(low: Triple, high: Triple, boxes: Array, node: int) -> float:
    """The squared distance between the box with these corners and a node's."""
    total = 0.0
    for d in range(3):
        total += max(0.0, max(boxes[node, d] - high[d], low[d] - boxes[node, 3 + d])) ** 2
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


@kernel
def _mask(
    slots: Array,
    shifts: Array,
    numbers: Array,
    starts: Array,
    partners: Array,
    mask_rows: Array,
    masks: Array,
) -> None:
    """Hide the lower triangle of each cluster with itself, then the given pairs of slots."""
    width, owned, unshifted = masks.shape[1], len(starts) - 1, len(numbers) // 2
    everything = (1 << width) - 1
    for lane in range(width):
        masks[0, lane] = everything
        for i in range(owned):
            masks[1 + i, lane] = everything & -(2 << lane)
            mask_rows[starts[i]] = 1 + i
    used = 1 + owned
    for n in range(len(slots)):
        a, b, shift = slots[n, 0], slots[n, 1], shifts[n]
        backwards = shift < unshifted or (shift == unshifted and b < a)
        if a >= owned * width or (b < owned * width and backwards):
            a, b, shift = b, a, 2 * unshifted - shift
        if a >= owned * width:
            continue
        partner = numbers[shift, b // width]
        for pair in range(starts[a // width], starts[a // width + 1]):
            if partners[pair] == partner:
                if mask_rows[pair] == 0:
                    for lane in range(width):
                        masks[used, lane] = everything
                    mask_rows[pair] = used
                    used += 1
                masks[mask_rows[pair], a % width] &= everything ^ (1 << b % width)
                break
