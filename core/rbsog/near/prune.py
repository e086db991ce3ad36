"""The inner list: for each atom, the clusters in which it has a neighbour."""

from typing import NamedTuple

import numpy as np

from rbsog.near.copies import ClusterPairs, own_range
from rbsog.near.masks import Masks
from rbsog.near.sites import FIELDS, X, Y, Z
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.vector import Vector, append_flagged, bits_of, lanes, load, store, where, zeros

PADDING = 16  # entries that a vector store may spoil beyond the end


class Rows(NamedTuple):
    """The inner list: a packed row of clusters for each atom.

    The atom in a slot has ``bounds[slot] = (masks, start, stop)`` in `entries`. From `start` to
    `stop` are the offsets of an even number of clusters. From `masks` to `start` are the lane masks
    of the first few of those, and two that exclude nothing, for all the others.
    """

    bounds: Array
    entries: Array


def allocate_rows(pairs: ClusterPairs, width: int, workspace: Workspace) -> Rows:
    """Allocate an inner list for the worst case. Rows are packed, so most is never touched."""
    owned = len(pairs.starts) - 1
    capacity = 2 * width * len(pairs.partners) + owned * (3 * width + PADDING)
    return Rows(
        workspace.array("row bounds", np.int64, owned * width, 3),
        workspace.array("row entries", np.uint32, capacity),
    )


@task
def prune(
    chunk: Chunk,
    pairs: ClusterPairs,
    masks: Masks,
    copied: Array,
    sites: Array,
    atoms: Array,
    radius: float,
    scratch: tuple[Array, Array],
    rows: Rows,
) -> None:
    """Prune the outer list to the inner one, for the atoms of the chunk's clusters.

    `radius` is in cutoffs, and `copied` has the edges of the chunks' copies. Each chunk's `scratch`
    is (5, longest outer row + PADDING) and (longest outer row, 4, width).
    """
    (first, last), dummy = own_range(chunk, pairs.edges), copied[chunk.number + 1] - 1
    lists, centred = scratch[0][chunk.number], scratch[1][chunk.number]
    width, size, entries = lanes(sites), FIELDS * lanes(sites), rows.entries
    offsets, reached = lists[0], lists[1]  # of the partners in which nothing is excluded
    end = 2 * width * pairs.starts[first] + first * (3 * width + PADDING)
    for i in range(first, last):
        plain = masked = np.uint64(0)
        row, own = pairs.partners[pairs.starts[i] : pairs.starts[i + 1]], _about(sites, i, i)
        for n, j in enumerate(row):  # in a loop apart, or each load would wait for its store
            x, y, z = _about(sites, j, i)
            for field, values in enumerate((x, y, z, 0.5 * (x * x + y * y + z * z))):
                store(centred, (4 * n + field) * width, values)
        for n, j in enumerate(row):
            mask_row = masks.rows[np.uint64(pairs.starts[i] + n)]
            within = _atoms_within(own, centred[np.uint64(n)], radius)
            if mask_row:
                lists[2, masked], lists[3, masked], lists[4, masked] = size * j, within, mask_row
                masked += np.uint64(1)
            else:
                offsets[plain], reached[plain] = size * j, within
                plain += np.uint64(within != 0)
        store(reached, plain, zeros(reached))

        for lane in range(width):
            slot = np.uint64(i * width + lane)
            rows.bounds[slot, 0] = rows.bounds[slot, 1] = rows.bounds[slot, 2] = end
            if atoms[slot] < 0:
                continue
            for m in range(masked):
                entries[np.uint64(end)] = seen = masks.bits[lists[4, m], lane]
                end += (lists[3, m] >> lane & 1) & (seen != 0)
            entries[np.uint64(end)] = entries[np.uint64(end + 1)] = (1 << width) - 1
            rows.bounds[slot, 1] = start = end = end + 2
            for m in range(masked):
                entries[np.uint64(end)] = lists[2, m]
                end += (lists[3, m] >> lane & 1) & (masks.bits[lists[4, m], lane] != 0)
            for n in range(0, np.int64(plain), lanes(offsets)):
                end = append_flagged(entries, end, offsets, reached, n, lane)
            entries[np.uint64(end)] = size * dummy  # the dummy fills up an odd row
            rows.bounds[slot, 2] = end = end + (end - start & 1)


@inline
def _atoms_within(atoms: tuple[Vector, Vector, Vector], partner: Array, radius: float) -> int:
    """One bit for each atom that has an atom b of `partner` (b and |b|^2 / 2) within `radius`.

    |a - b|^2 = |a|^2 + |b|^2 - 2 a.b halves the work, and about a nearby origin it is accurate.
    """
    x, y, z = atoms
    even = odd = zeros(partner) + np.inf  # two chains, to hide the latency
    for lane in range(lanes(partner)):
        value = (
            partner[3, lane] - x * partner[0, lane] - y * partner[1, lane] - z * partner[2, lane]
        )
        even, odd = odd, where(value < even, value, even)
    nearest = where(even < odd, even, odd)
    own = (1 - 2e-6) * (x * x + y * y + z * z)  # less its rounding, which a sparse cluster has
    return bits_of(nearest < 0.5 * (radius * radius - own))


@inline
def _about(sites: Array, cluster: int, origin: int) -> tuple[Vector, Vector, Vector]:
    """A cluster's coordinates, measured from the first atom of the cluster `origin`."""
    at, width = cluster * FIELDS * lanes(sites), lanes(sites)
    return (
        load(sites, at + X * width) - sites[origin, X, 0],
        load(sites, at + Y * width) - sites[origin, Y, 0],
        load(sites, at + Z * width) - sites[origin, Z, 0],
    )
