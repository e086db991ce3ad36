"""Moving data between atoms and the clusters' vector layout.

`sites`, `traits` and `reactions` all have the shape (clusters and images and a dummy, FIELDS, width).
So one offset finds a cluster in each, and one load reads one of its fields.
"""

import numpy as np

from rbsog.near.search import ClusterPairs
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, norm2, plus, row, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    lanes,
    load,
    max_lanes,
    store,
    sum_each,
    sum_lanes,
    where,
    zeros,
)

FIELDS = 4
X, Y, Z, CHARGE = range(FIELDS)  # of the sites
SIZE, DEPTH, TYPE, DISPERSION = range(FIELDS)  # of the traits
FAR_AWAY = 1e8  # where the padding and the dummy sit


@inline
def read(array: Array, offset: int, field: int) -> Vector:
    return load(array, offset + field * lanes(array))


@kernel
def place(
    fractional: Array,
    charges: Array,
    matrix: Array,
    atoms: Array,
    pairs: ClusterPairs,
    before: Array,
    strain: Array,
    sites: Array,
    first: int,
    last: int,
) -> tuple[float, float]:
    """Write the clusters first..last and their images, about the middle of the cell to save a bit.

    Return the largest square of a move since the sites `before`, and the sum of their cubes.
    `strain` takes positions back into the cell of that time.
    """
    width, size = lanes(sites), FIELDS * lanes(sites)
    for cluster in range(np.uint64(first), np.uint64(last)):
        for lane in range(width):
            atom, position, charge = (
                atoms[np.int64(cluster) * width + lane],
                (FAR_AWAY, FAR_AWAY, FAR_AWAY),
                0.0,
            )
            if atom >= 0:
                position = times(minus(row(fractional, atom), (0.5, 0.5, 0.5)), matrix)
                charge = charges[np.uint64(atom)]
            for d in range(3):
                sites[cluster, d, lane] = position[d]
            sites[cluster, CHARGE, lane] = charge

    largest, cubes = zeros(sites), 0.0
    for at in range(first * size, last * size, size):
        position = _triple(sites, at)
        for image in range(pairs.image_starts[at // size], pairs.image_starts[at // size + 1]):
            offset = times(row(pairs.image_shifts, image - len(atoms) // width), matrix)
            for d in range(3):
                store(sites, image * size + d * width, position[d] + offset[d])
            store(sites, image * size + CHARGE * width, load(sites, at + CHARGE * width))
        square = norm2(minus(times(position, strain), _triple(before, at)))
        square = where(position[0] < FAR_AWAY / 2, square, 0)
        largest = where(largest < square, square, largest)
        cubes += sum_lanes(square * square * square)
    return max_lanes(largest), cubes


@kernel
def spread_traits(
    values: Array, atoms: Array, image_starts: Array, traits: Array, first: int, last: int
) -> None:
    """Write the atoms' `values` (atoms, fields) for the clusters first..last and their images."""
    width = traits.shape[2]
    for cluster in range(first, last):
        for field in range(values.shape[1]):
            for lane in range(width):
                atom = atoms[cluster * width + lane]
                traits[cluster, field, lane] = values[atom, field] if atom >= 0 else 0
            for image in range(image_starts[cluster], image_starts[cluster + 1]):
                for lane in range(width):
                    traits[image, field, lane] = traits[cluster, field, lane]


@kernel
def clear(touched: Array, reactions: Array) -> None:
    """Zero those of one thread's reactions that it will add to."""
    width = lanes(reactions)
    for cluster in range(len(touched)):
        if touched[cluster]:
            for d in range(3):
                store(reactions, (FIELDS * cluster + d) * width, zeros(reactions))


@kernel
def collect(
    reactions: Array,
    touched: Array,
    sites: Array,
    atoms: Array,
    image_starts: Array,
    force_unit: float,
    overwrite: bool,
    scratch: Array,
    forces: Array,
    virial: Array,
    first: int,
    last: int,
) -> None:
    """Add the forces of the clusters first..last to their atoms, and to the `virial` (8,).

    `reactions` and `touched` have a part for each thread. Images are explicit, so the virial is
    the sum of r f. It is in Voigt order.
    """
    width, nothing = lanes(sites), zeros(sites)
    for cluster in range(first, last):
        total = straight = crossed = (nothing, nothing, nothing)
        for n in range(image_starts[cluster] - 1, image_starts[cluster + 1]):
            site = cluster if n < image_starts[cluster] else n
            f, at = (nothing, nothing, nothing), site * FIELDS * width
            for thread in range(len(touched)):
                if touched[thread, np.uint64(site)]:
                    f = plus(f, _triple(reactions, at + thread * sites.size))
            x, y, z = _triple(sites, at)
            straight = plus(straight, (x * f[0], y * f[1], z * f[2]))
            crossed, total = plus(crossed, (y * f[2], x * f[2], x * f[1])), plus(total, f)
        add_to(virial, 0, sum_each((*straight, *crossed, nothing, nothing)))
        for d in range(3):
            store(scratch, d * width, total[d])
        for lane in range(width):
            atom = atoms[cluster * width + lane]
            if atom >= 0:
                for d in range(3):
                    before = 0.0 if overwrite else forces[np.uint64(atom), d]
                    forces[np.uint64(atom), d] = before + force_unit * scratch[d * width + lane]


@inline
def _triple(array: Array, offset: int) -> tuple[Vector, Vector, Vector]:
    return read(array, offset, X), read(array, offset, Y), read(array, offset, Z)
