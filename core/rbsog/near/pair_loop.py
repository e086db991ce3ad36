"""The pair loop: one atom against two clusters at a time, in units of the cutoff.

An argument that is None compiles its feature away, so this one source serves every variant.
"""

import numpy as np

from rbsog.near.prune import Rows
from rbsog.near.sites import CHARGE, DEPTH, SIZE, X, Y, Z
from rbsog.near.table import CoreShell, tabulated
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import (
    Vector,
    add_to,
    fma,
    halves,
    horner,
    join,
    lanes,
    load,
    mask_of,
    rsqrt,
    store,
    sum_each,
    sum_lanes,
    where,
    zeros,
)

Offsets = tuple[int, int]
Vectors = tuple[Vector, Vector, Vector]

TALLIES = 8  # per atom: potential, energy, and the virial in Voigt order


@kernel
def sum_pairs(
    rows: Rows,
    first: int,
    last: int,
    sites: Array,
    polynomial: tuple[float, ...],
    table: CoreShell | None,
    geometric: bool | None,
    switch: float | None,
    shift: bool | None,
    own: Array,
    reactions: Array,
    tallies: Array | None,
) -> None:
    """Sum the rows of the atoms in clusters first..last. `geometric` is None without Lennard-Jones.

    Writes `own` (slots, 4): force and energy. Adds to `reactions` (clusters, 3, width) and, for
    per-atom results, to `tallies` (clusters, TALLIES, width).
    """
    width = lanes(sites)
    for slot in range(first * width, last * width):
        inputs = (rows, slot, sites, polynomial, table)
        if geometric is not None and sites[slot // width, DEPTH, slot % width] != 0:
            total = _sum_row(*inputs, geometric, switch, shift, reactions, tallies)
        else:
            total = _sum_row(*inputs, None, None, None, reactions, tallies)
        store(own, 4 * slot, total)


@inline
def _sum_row(
    rows: Rows,
    slot: int,
    sites: Array,
    polynomial: tuple[float, ...],
    table: CoreShell | None,
    geometric: bool | None,
    switch: float | None,
    shift: bool | None,
    reactions: Array,
    tallies: Array | None,
) -> Vector:
    width = lanes(sites)
    i, lane = slot // width, slot % width
    x, y, z = sites[i, X, lane], sites[i, Y, lane], sites[i, Z, lane]
    charge, size, depth = sites[i, CHARGE, lane], sites[i, SIZE, lane], sites[i, DEPTH, lane]
    energy = nothing = join(zeros(sites), zeros(sites))
    times, plus = (nothing + size, nothing) if geometric else (nothing + 1, nothing + size)
    force = (zeros(sites), zeros(sites), zeros(sites))

    for entry in range(rows.bounds[slot, 0], rows.bounds[slot, 1], 2):
        js, bits = _entries(rows, entry, width)
        dx, dy, dz = x - _read(sites, js, X), y - _read(sites, js, Y), z - _read(sites, js, Z)
        r2 = dx * dx + dy * dy + dz * dz
        counted = (r2 < 1) & mask_of(bits, r2)
        inverse_r = rsqrt(r2)

        if table is None:  # N(r) = 1/r - F(r), and -N'(r) / r (Eqs. 2.7 and 3.9)
            far, slope = horner(polynomial, r2 - 1)
            near, near_force = inverse_r - far, inverse_r * inverse_r * inverse_r + (slope + slope)
        else:
            near, near_force = tabulated(table, r2, inverse_r)
        charges = charge * _read(sites, js, CHARGE)
        u, f = charges * near, charges * near_force  # f is the force divided by r

        if geometric is not None:
            sigma = times * _read(sites, js, SIZE) + plus
            four_epsilon = depth * _read(sites, js, DEPTH)
            u_lj, f_lj = _lennard_jones(sigma, four_epsilon, r2, inverse_r, switch, shift)
            u, f = u + u_lj, f + f_lj

        energy, f = where(counted, energy + u, energy), where(counted, f, 0)
        force = _exert(force, reactions, js, f, (dx, dy, dz))

        if tallies is not None:
            near, u = where(counted, near, 0), where(counted, u, 0)
            _tally(tallies, slot, js, 0, near * _read(sites, js, CHARGE), near * charge)
            fx, fy, fz = f * dx, f * dy, f * dz
            for n, share in enumerate((u, fx * dx, fy * dy, fz * dz, fy * dz, fx * dz, fx * dy)):
                _tally(tallies, slot, js, 1 + n, 0.5 * share, 0.5 * share)

    return sum_each((force[0], force[1], force[2], halves(energy)[0] + halves(energy)[1]))


@inline
def _lennard_jones(
    sigma: Vector,
    four_epsilon: Vector,
    r2: Vector,
    inverse_r: Vector,
    switch: float | None,
    shift: bool | None,
) -> tuple[Vector, Vector]:
    """The energy, and the force divided by r."""
    inverse_r2 = inverse_r * inverse_r
    ratio2 = sigma * sigma * inverse_r2
    ratio6 = ratio2 * ratio2 * ratio2
    attraction = four_epsilon * ratio6
    energy = attraction * (ratio6 - 1)
    force = attraction * (12 * ratio6 - 6) * inverse_r2
    if shift is not None:
        sigma3 = sigma * sigma * sigma
        energy -= four_epsilon * sigma3 * sigma3 * (sigma3 * sigma3 - 1)
    if switch is not None:
        rate = 1 / (1 - switch)
        progress = (r2 * inverse_r - switch) * rate
        kept, slope = horner(
            (1.0, 0.0, 0.0, -10.0, 15.0, -6.0), where(progress < 0, progress * 0, progress)
        )
        energy, force = energy * kept, force * kept - energy * slope * rate * inverse_r
    return energy, force


@inline
def _entries(rows: Rows, entry: int, width: int) -> tuple[Offsets, int]:
    """Two clusters of a row, and their lane masks side by side."""
    a, b = np.uint64(entry), np.uint64(entry + 1)
    return (rows.offsets[a], rows.offsets[b]), rows.masks[a] | rows.masks[b] << width


@inline
def _read(sites: Array, js: Offsets, field: int) -> Vector:
    at = field * lanes(sites)
    return join(load(sites, 2 * js[0] + at), load(sites, 2 * js[1] + at))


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
    tallies: Array, slot: int, js: Offsets, field: int, mine: Vector, theirs: Vector
) -> None:
    width = lanes(tallies)
    tallies[slot // width, field, slot % width] += sum_lanes(mine)
    for half in range(2):
        add_to(tallies, js[half] // 3 * TALLIES + field * width, halves(theirs)[half])
