"""The pair loop: one atom against two clusters at a time, in units of the cutoff."""

from typing import NamedTuple

import numpy as np

from rbsog.near.kernels.core_shell import CoreShell
from rbsog.near.kernels.forms import Form, Offsets, read, take_back_dispersion
from rbsog.near.kernels.polynomial import FittedKernel
from rbsog.near.prune import Rows
from rbsog.near.sites import CHARGE, DISPERSION, FIELDS, X, Y, Z
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import (
    Vector,
    add_to,
    fma,
    halves,
    inverses,
    join,
    lanes,
    load,
    store,
    sum_each,
    sum_lanes,
    twos_where_unset,
    where,
    zeros,
)

Vectors = tuple[Vector, Vector, Vector]

TALLIES = 8  # per atom: potential, energy, and the virial in Voigt order


class Variant(NamedTuple):
    """What a pass sums. A part that is None is compiled away."""

    coulomb: FittedKernel | CoreShell | None
    form: Form | None
    dispersion: tuple[float, ...] | None


@kernel
def sum_pairs(
    rows: Rows,
    first: int,
    last: int,
    sites: Array,
    traits: Array,
    coulomb: FittedKernel | CoreShell | None,
    form: Form | None,
    dispersion: tuple[float, ...] | None,
    own: Array,
    reactions: Array,
    tallies: Array | None,
) -> float:
    """Sum the rows of the atoms in clusters first..last, and return their energy.

    Adds the forces to `reactions` and, for per-atom results, to `tallies` (clusters, TALLIES,
    width). `own` (width, 4) is scratch.
    """
    width, total = lanes(sites), 0.0
    for i in range(first, last):
        for lane in range(width):
            atom = (np.uint64(i), np.uint64(lane))
            found = _sum_row(
                rows, atom, sites, traits, coulomb, form, dispersion, reactions, tallies
            )
            store(own, 4 * lane, found)
        for lane in range(width):
            total += own[lane, 3]
            for d in range(3):
                reactions[np.uint64(i), d, lane] += own[lane, d]
    return total


@inline
def _sum_row(
    rows: Rows,
    atom: tuple[np.uint64, np.uint64],
    sites: Array,
    traits: Array,
    coulomb: FittedKernel | CoreShell | None,
    form: Form | None,
    dispersion: tuple[float, ...] | None,
    reactions: Array,
    tallies: Array | None,
) -> Vector:
    """The force on the atom, and the energy of its row."""
    (i, lane), nothing = atom, zeros(sites)
    slot = i * np.uint64(lanes(sites)) + lane
    x, y, z, charge = _fields(sites, i, lane)
    own = _fields(traits, i, lane)
    force, energy = (nothing, nothing, nothing), nothing
    masks, start, stop = rows.bounds[slot, 0], rows.bounds[slot, 1], rows.bounds[slot, 2]

    for entry in range(start, stop, 2):
        js, seen = _two(rows, entry), _two(rows, min(entry + masks - start, start - 2))
        dx, dy, dz = x - read(sites, js, X), y - read(sites, js, Y), z - read(sites, js, Z)
        hidden = join(twos_where_unset(seen[0], nothing), twos_where_unset(seen[1], nothing))
        r2 = hidden + dx * dx + dy * dy + dz * dz
        inverse_r, inverse_r2 = inverses(r2)

        u = f = near = join(nothing, nothing)  # f is the force divided by r
        if coulomb is not None:
            near, near_force = coulomb.coulomb(r2, inverse_r, inverse_r2)
            charges = charge * read(sites, js, CHARGE)
            u, f = charges * near, charges * near_force
        if form is not None:
            pair = form.short_range(own, traits, js, (r2, inverse_r, inverse_r2))
            u, f = pair if coulomb is None else (u + pair[0], f + pair[1])
        if dispersion is not None:
            pair = take_back_dispersion(
                dispersion, own[DISPERSION] * read(traits, js, DISPERSION), r2
            )
            u, f = u + pair[0], f + pair[1]

        counted = r2 < 1
        u, f = where(counted, u, 0), where(counted, f, 0)
        energy += halves(u)[0] + halves(u)[1]
        force = _exert(force, reactions, js, f, (dx, dy, dz))

        if tallies is not None:
            near = where(counted, near, 0)
            _tally(tallies, atom, js, 0, near * read(sites, js, CHARGE), near * charge)
            fx, fy, fz = f * dx, f * dy, f * dz
            for n, share in enumerate((u, fx * dx, fy * dy, fz * dz, fy * dz, fx * dz, fx * dy)):
                _tally(tallies, atom, js, 1 + n, 0.5 * share, 0.5 * share)

    return sum_each((force[0], force[1], force[2], energy))


@inline
def _fields(array: Array, i: np.uint64, lane: np.uint64) -> tuple[float, float, float, float]:
    return array[i, 0, lane], array[i, 1, lane], array[i, 2, lane], array[i, 3, lane]


@inline
def _two(rows: Rows, entry: int) -> Offsets:
    return rows.entries[np.uint64(entry)], rows.entries[np.uint64(entry + 1)]


@inline
def _exert(force: Vectors, reactions: Array, js: Offsets, f: Vector, d: Vectors) -> Vectors:
    """Add f d to the atom's `force`, and take it from the two clusters."""
    for half in range(2):
        size, (dx, dy, dz) = halves(f)[half], (halves(d[0]), halves(d[1]), halves(d[2]))
        for axis, component in enumerate((dx[half], dy[half], dz[half])):
            at = js[half] + axis * lanes(reactions)
            store(reactions, at, load(reactions, at) - size * component)
        force = (
            fma(size, dx[half], force[0]),
            fma(size, dy[half], force[1]),
            fma(size, dz[half], force[2]),
        )
    return force


@inline
def _tally(
    tallies: Array,
    atom: tuple[np.uint64, np.uint64],
    js: Offsets,
    field: int,
    mine: Vector,
    theirs: Vector,
) -> None:
    tallies[atom[0], field, atom[1]] += sum_lanes(mine)
    for half in range(2):
        add_to(
            tallies, js[half] * (TALLIES // FIELDS) + field * lanes(tallies), halves(theirs)[half]
        )
