"""The inner list: for each atom, the clusters in which it has a neighbour."""

from typing import NamedTuple

import numpy as np

from rbsog.near.search import ClusterPairs
from rbsog.near.sites import FIELDS, X, Y, Z
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.vector import bits_of, lanes, load, where, zeros


class Rows(NamedTuple):
    """The atom in slot i has the entries ``bounds[i, 0]:bounds[i, 1]``: an even number of them."""

    bounds: Array
    offsets: Array  # of a cluster's forces, 3 x width x its number; its sites are at twice that
    masks: Array  # one bit for each lane that it sees


def allocate_rows(pairs: ClusterPairs, width: int, workspace: Workspace) -> Rows:
    """Room for the worst case. Rows are packed, so most of it is never touched or resident."""
    owned = len(pairs.starts) - 1
    capacity = (int(pairs.starts[-1]) + owned) * width + 1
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
    rows: Rows,
) -> None:
    """Fill the rows of clusters first..last. `touched` is scratch, (longest outer row, 3)."""
    width = lanes(sites)
    entry = np.uint64((pairs.starts[first] + first) * width)
    for i in range(first, last):
        at = i * FIELDS * width
        x, y = load(sites, at + X * width), load(sites, at + Y * width)
        z = load(sites, at + Z * width)
        count = np.uint64(0)
        for pair in range(pairs.starts[i], pairs.starts[i + 1]):
            j = np.uint32(pairs.partners[pair])
            nearest = zeros(sites) + np.inf
            for lane in range(width):
                dx, dy, dz = x - sites[j, X, lane], y - sites[j, Y, lane], z - sites[j, Z, lane]
                r2 = dx * dx + dy * dy + dz * dz
                nearest = where(r2 < nearest, r2, nearest)
            within = bits_of(nearest < radius * radius)
            touched[count, 0], touched[count, 1] = 3 * width * j, within
            touched[count, 2] = pairs.mask_rows[pair]
            count += np.uint64(within != 0)

        # Every candidate is written, and kept by moving on: a branch here would be a coin toss.
        for lane in range(width):
            start = entry
            if atoms[i * width + lane] >= 0:
                for n in range(count):
                    rows.offsets[entry] = touched[n, 0]
                    rows.masks[entry] = pairs.masks[touched[n, 2], lane]
                    entry += np.uint64(touched[n, 1] >> lane & 1)
            if (entry - start) & np.uint64(1):
                rows.offsets[entry], rows.masks[entry] = 3 * width * i, 0
                entry += np.uint64(1)
            rows.bounds[i * width + lane, 0], rows.bounds[i * width + lane, 1] = start, entry
