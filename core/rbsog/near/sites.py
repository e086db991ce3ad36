"""Moving data between atoms and the clusters' vector layout.

``sites`` has shape (clusters and images, FIELDS, width), so one load reads a field of a cluster.
"""

import numpy as np

from rbsog.near.search import ClusterPairs
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, row, times
from rbsog.runtime.vector import add_to, lanes, load, store, sum_each, zeros

X, Y, Z, CHARGE, SIZE, DEPTH = range(6)
FIELDS = 6
FAR_AWAY = 1e8  # where the padding sits


def fill_constants(
    sites: Array, atoms: Array, pairs: ClusterPairs, size: Array | None, depth: Array | None
) -> None:
    """Write what lasts as long as the list: the padding and the Lennard-Jones fields."""
    slots = atoms.reshape(-1, sites.shape[2])
    real = sites[: len(slots)]
    real[:, :CHARGE], real[:, CHARGE:] = FAR_AWAY, 0
    if size is not None and depth is not None:
        real[:, SIZE], real[:, DEPTH] = size[slots], np.where(slots < 0, 0, depth[slots])
    sites[len(slots) :] = real[pairs.image_sources]


@kernel
def place(
    fractional: Array,
    charges: Array,
    matrix: Array,
    atoms: Array,
    pairs: ClusterPairs,
    sites: Array,
) -> None:
    """Write positions and charges. The origin is the middle of the cell, to save a bit."""
    width = lanes(sites)
    for slot in range(len(atoms)):
        atom = atoms[slot]
        if atom >= 0:
            position = times(minus(row(fractional, atom), (0.5, 0.5, 0.5)), matrix)
            for d in range(3):
                sites[slot // width, d, slot % width] = position[d]
            sites[slot // width, CHARGE, slot % width] = charges[atom]
    for n in range(len(pairs.image_sources)):
        image = (len(atoms) // width + n) * FIELDS * width
        source = pairs.image_sources[n] * FIELDS * width
        offset = times(row(pairs.image_shifts, n), matrix)
        for d in range(3):
            store(sites, image + d * width, load(sites, source + d * width) + offset[d])
        store(sites, image + CHARGE * width, load(sites, source + CHARGE * width))


@kernel
def collect(
    own: Array,
    reactions: Array,
    sites: Array,
    atoms: Array,
    sources: Array,
    force_unit: float,
    forces: Array,
    totals: Array,
) -> None:
    """Write the atoms' forces, and the energy and the virial (3, 3) into rows of `totals` (4, 4).

    `own` (slots, 4) has the force and energy of each atom's row, and `reactions` (threads, clusters
    and images, 3, width) the opposite forces. Images are explicit, so the virial is the sum of r f.
    """
    width, clusters = lanes(sites), len(atoms) // lanes(sites)
    for cluster in range(len(sites) - 1, -1, -1):
        at = 3 * width * cluster
        for thread in range(1, len(reactions)):
            for d in range(3):
                part = load(reactions, thread * reactions[0].size + at + d * width)
                add_to(reactions, at + d * width, part)
        if cluster * width < len(own):
            for lane in range(width):
                totals[3, 0] += own[cluster * width + lane, 3]
                for d in range(3):
                    reactions[0, cluster, d, lane] += own[cluster * width + lane, d]
        fx, fy = load(reactions, at), load(reactions, at + width)
        fz = load(reactions, at + 2 * width)
        for d in range(3):
            r = load(sites, (FIELDS * cluster + d) * width)
            add_to(totals, 4 * d, sum_each((r * fx, r * fy, r * fz, zeros(sites))))
    for n in range(len(sources)):
        for d in range(3):
            part = load(reactions, (3 * (clusters + n) + d) * width)
            add_to(reactions, (3 * sources[n] + d) * width, part)
    for slot in range(len(atoms)):
        if atoms[slot] >= 0:
            for d in range(3):
                forces[atoms[slot], d] = force_unit * reactions[0, slot // width, d, slot % width]
