"""The inner list: for each atom, the clusters in which it has a neighbour."""

from typing import NamedTuple

import numpy as np

from rbsog.near.search import ClusterPairs
from rbsog.near.sites import FIELDS, X, Y, Z
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.vector import Vector, append_flagged, bits_of, lanes, load, store, where, zeros

SLACK = 16  # entries that a vector store may spoil beyond the end


class Rows(NamedTuple):
    """The atom in slot i has the entries ``bounds[i, 0]:bounds[i, 1]``: an even number of them."""

    bounds: Array
    offsets: Array  # of a cluster's forces, 3 x width x its number; its sites are at twice that
    masks: Array  # one bit for each lane that it sees


def allocate_rows(pairs: ClusterPairs, width: int, workspace: Workspace) -> Rows:
    """Room for the worst case. Rows are packed, so most of it is never touched or resident."""
    owned = len(pairs.starts) - 1
    capacity = int(pairs.starts[-1]) * width + owned * (width + SLACK)
    return Rows(
        workspace.array("row bounds", np.int64, owned * width, 2),
        workspace.array("row offsets", np.uint32, capacity),
        workspace.array("row masks", np.uint16, capacity),
    )


@kernel
def prune(
    pairs: ClusterPairs,
    first: int,
    last: int,
    sites: Array,
    atoms: Array,
    radius: float,
    touched: Array,
    centred: Array,
    rows: Rows,
) -> None:
    """Fill the rows of clusters first..last.

    `touched` (5, longest outer row + SLACK) and `centred` (that many, 4, width) are scratch.
    """
    width = lanes(sites)
    offsets, reached = touched[0], touched[1]  # of the partners in which nothing is hidden
    end = pairs.starts[first] * width + first * (width + SLACK)
    for i in range(first, last):
        plain = masked = np.uint64(0)
        row, own = pairs.partners[pairs.starts[i] : pairs.starts[i + 1]], _about(sites, i, i)
        for n, j in enumerate(row):  # in a loop apart, or each load would wait for its store
            x, y, z = _about(sites, j, i)
            for field, values in enumerate((x, y, z, 0.5 * (x * x + y * y + z * z))):
                store(centred, (4 * n + field) * width, values)
        for n, j in enumerate(row):
            pair = np.uint64(pairs.starts[i] + n)
            within = _atoms_within(own, centred[n], radius)
            if pairs.mask_rows[pair]:
                touched[2, masked], touched[3, masked] = 3 * width * j, within
                touched[4, masked] = pairs.mask_rows[pair]
                masked += np.uint64(1)
            else:
                offsets[plain], reached[plain] = 3 * width * j, within
                plain += np.uint64(within != 0)
        store(reached, plain, zeros(reached))

        for entry in range(np.uint64(end), np.uint64(end + width * (np.int64(plain + masked) + 1))):
            rows.masks[entry] = (1 << width) - 1
        for lane in range(width):
            start = end
            if atoms[i * width + lane] >= 0:
                for m in range(masked):
                    seen = pairs.masks[touched[4, m], lane]
                    kept = (touched[3, m] >> lane & 1) & (seen != 0)
                    rows.offsets[np.uint64(end)] = touched[2, m]
                    rows.masks[np.uint64(end)] = seen if kept else (1 << width) - 1
                    end += np.int64(kept)
                for n in range(0, np.int64(plain), lanes(offsets)):
                    end = append_flagged(rows.offsets, end, offsets, reached, n, lane)
            odd = (end - start) & 1  # then a partner with every lane hidden fills up
            rows.offsets[np.uint64(end)] = 3 * width * i
            rows.masks[np.uint64(end)] = (odd - 1) & ((1 << width) - 1)
            end += odd
            rows.bounds[i * width + lane, 0], rows.bounds[i * width + lane, 1] = start, end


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
