"""Moving data between atoms and the clusters' vector layout.

`sites`, `traits` and `reactions` all have the shape (clusters and their copies, FIELDS, width). So
one offset finds a cluster in each, and one load reads one of its fields.
"""

import numpy as np

from rbsog.near.copies import Copies, own_range
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import minus, norm2, plus, row, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    interleave,
    lanes,
    load,
    max_lanes,
    prefetch,
    store,
    sum_each,
    sum_lanes,
    where,
    zeros,
)

FIELDS = 4
X, Y, Z, CHARGE = range(FIELDS)  # of the sites
SIZE, DEPTH, TYPE, DISPERSION = range(FIELDS)  # of the traits
POTENTIAL = 3  # of the reactions, after the force
FAR_AWAY = 1e8  # where the padding and the dummies sit
_BLOCK = 8  # sites whose virial is summed in the working precision


@inline
def read(array: Array, offset: int, field: int) -> Vector:
    """Load one field of the cluster at this flat `offset`, with a lane for each atom."""
    return load(array, offset + field * lanes(array))


@task
def place(
    chunk: Chunk,
    fractional: Array,
    charges: Array,
    matrix: Array,
    atoms: Array,
    before: Array,
    strain: Array,
    sites: Array,
    moves: Array,
) -> None:
    """Write the atoms' positions and charges into the `sites` of the real clusters.

    Positions are measured from the middle of the cell, to save a bit. The chunk's row of `moves`
    gets the largest squared displacement since the sites `before`, and the sum of the squares'
    cubes. `strain` (3, 3) takes positions back into the cell of that time.
    """
    (first, last), width, size = chunk.of(len(before)), lanes(sites), FIELDS * lanes(sites)
    for cluster in range(np.uint64(first), np.uint64(last)):
        for lane in range(width):
            atom = atoms[np.int64(cluster) * width + lane]
            ahead = atoms[min((np.int64(cluster) + 2) * width + lane, len(atoms) - 1)]
            prefetch(fractional, 3 * ahead)
            prefetch(charges, ahead)
            position, charge = (FAR_AWAY, FAR_AWAY, FAR_AWAY), 0.0
            if atom >= 0:
                position = times(minus(row(fractional, atom), (0.5, 0.5, 0.5)), matrix)
                charge = charges[np.uint64(atom)]
            for d in range(3):
                sites[cluster, d, lane] = position[d]
            sites[cluster, CHARGE, lane] = charge

    largest, cubes = zeros(sites), 0.0
    for at in range(first * size, last * size, size):
        position = _triple(sites, at)
        square = norm2(minus(times(position, strain), _triple(before, at)))
        square = where(position[0] < FAR_AWAY / 2, square, 0)
        largest = where(largest < square, square, largest)
        cubes += sum_lanes(square * square * square)
    moves[chunk.number, 0], moves[chunk.number, 1] = max_lanes(largest), cubes


@task
def remember(chunk: Chunk, sites: Array, before: Array) -> None:
    """Save the real clusters' `sites` in `before`, from which `place` measures displacements."""
    (first, last), size = chunk.of(len(before)), FIELDS * lanes(sites)
    for at in range(first * size, last * size, lanes(sites)):
        store(before, at, load(sites, at))


@task
def place_traits(chunk: Chunk, values: Array, atoms: Array, traits: Array) -> None:
    """Write the atoms' pair parameters `values` (atoms, FIELDS) to the real clusters' `traits`."""
    width = lanes(traits)
    first, last = chunk.of(len(atoms) // width)
    for cluster in range(first, last):
        for lane in range(width):
            atom = atoms[cluster * width + lane]
            for field in range(FIELDS):
                traits[cluster, field, lane] = values[atom, field] if atom >= 0 else 0


@task
def copy_sites(chunk: Chunk, copies: Copies, matrix: Array, vacant: float, sites: Array) -> None:
    """Write the chunk's copies, shifted in the cell `matrix`. Its dummy sits at `vacant`."""
    (first, last), width = own_range(chunk, copies.edges), lanes(sites)
    shifts, size = np.uint32(len(copies.shifts)), FIELDS * width
    for site in range(first, last - 1):
        origin = np.uint32(copies.origins[site])
        source = np.int64(origin // shifts) * size
        offset = times(row(copies.shifts, np.uint64(origin % shifts)), matrix)
        for d in range(3):
            store(sites, site * size + d * width, read(sites, source, d) + offset[d])
        store(sites, site * size + CHARGE * width, read(sites, source, CHARGE))
    for field in range(FIELDS):
        store(sites, (last - 1) * size + field * width, zeros(sites) + vacant * (field != CHARGE))


@task
def clear(chunk: Chunk, owned: Array, copied: Array, reactions: Array) -> None:
    """Zero the chunk's `reactions`. `owned` and `copied` are the edges of its sites."""
    size = FIELDS * lanes(reactions)
    for first, last in (own_range(chunk, owned), own_range(chunk, copied)):
        for at in range(first * size, last * size, lanes(reactions)):
            store(reactions, at, zeros(reactions))


@task
def sum_virial(
    chunk: Chunk,
    owned: Array,
    copied: Array,
    sites: Array,
    reactions: Array,
    unit: float,
    totals: Array,
) -> None:
    """Write the chunk's virial to `totals`, and convert all of its totals to eV by `unit`.

    Periodic images are explicit copies, so the virial is the sum of r f over the sites.
    """
    size, nothing, virial = FIELDS * lanes(sites), zeros(sites), totals[chunk.number]
    for n in range(6):
        virial[n] = 0
    for first, last in (own_range(chunk, owned), own_range(chunk, copied)):
        for start in range(first, last, _BLOCK):
            straight = crossed = (nothing, nothing, nothing)
            for at in range(start * size, min(start + _BLOCK, last) * size, size):
                (x, y, z), f = _triple(sites, at), _triple(reactions, at)
                straight = plus(straight, (x * f[0], y * f[1], z * f[2]))
                crossed = plus(crossed, (y * f[2], x * f[2], x * f[1]))
            add_to(virial, 0, sum_each((*straight, *crossed, nothing, nothing)))
    for n in range(len(virial)):
        virial[n] *= unit


@task
def collect(
    chunk: Chunk,
    copies: Copies,
    owned: int,
    reactions: Array,
    units: tuple[float, float],
    rows: Array,
) -> None:
    """Add up the `reactions` of each cluster and its copies, into `rows` (slots, 4).

    Only the first `owned` clusters have any of their own. The two `units` multiply the first three
    fields and the last.
    """
    (first, last), nothing = chunk.of(len(copies.starts) - 1), zeros(reactions)
    size = FIELDS * lanes(reactions)
    for cluster in range(first, last):
        force, potential = (nothing, nothing, nothing), nothing
        for n in range(copies.starts[cluster] - (cluster < owned), copies.starts[cluster + 1]):
            at = size * (cluster if n < copies.starts[cluster] else copies.listed[np.uint64(n)])
            force = plus(force, _triple(reactions, at))
            potential += read(reactions, at, POTENTIAL)
        x, y, z = force[0] * units[0], force[1] * units[0], force[2] * units[0]
        store(
            rows, cluster * size, interleave(interleave(x, z), interleave(y, potential * units[1]))
        )


@inline
def _triple(array: Array, offset: int) -> tuple[Vector, Vector, Vector]:
    return read(array, offset, X), read(array, offset, Y), read(array, offset, Z)
