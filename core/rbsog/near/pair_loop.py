"""The pair loop: one atom against two clusters at a time, in units of the cutoff.

An argument that is None compiles its feature away, so this one source serves every variant.
"""

import numpy as np

from rbsog.near.prune import Rows
from rbsog.near.sites import CHARGE, DEPTH, FIELDS, SIZE, X, Y, Z
from rbsog.near.table import CoreShell, tabulated
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import (
    Vector,
    add_to,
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
    nothing = join(zeros(sites), zeros(sites))
    for slot in range(first * width, last * width):
        i, lane = slot // width, slot % width
        x, y, z = sites[i, X, lane], sites[i, Y, lane], sites[i, Z, lane]
        charge, size, depth = sites[i, CHARGE, lane], sites[i, SIZE, lane], sites[i, DEPTH, lane]
        times, plus = (nothing + size, nothing) if geometric else (nothing + 1, nothing + size)
        fx = fy = fz = energy = nothing

        for entry in range(rows.bounds[slot, 0], rows.bounds[slot, 1], 2):
            js, bits = _entries(rows, entry, width)
            dx, dy, dz = x - _read(sites, js, X), y - _read(sites, js, Y), z - _read(sites, js, Z)
            r2 = dx * dx + dy * dy + dz * dz
            counted = (r2 < 1) & mask_of(bits, r2)
            inverse_r = rsqrt(r2)

            if table is None:
                near, near_force = _near_kernel(polynomial, r2, inverse_r)
            else:
                near, near_force = tabulated(table, r2, inverse_r)
            charges = charge * _read(sites, js, CHARGE)
            u, f = charges * near, charges * near_force  # f is the force divided by r

            if geometric is not None and depth != 0:
                sigma, four_epsilon = times * _read(sites, js, SIZE) + plus, _read(sites, js, DEPTH)
                u_lj, f_lj = _lennard_jones(
                    sigma, depth * four_epsilon, r2, inverse_r, switch, shift
                )
                u, f = u + u_lj, f + f_lj

            u, f = where(counted, u, 0), where(counted, f, 0)
            energy += u
            fx, fy, fz = fx + f * dx, fy + f * dy, fz + f * dz
            _subtract(reactions, js, f, dx, dy, dz)
            if tallies is not None:
                near = where(counted, near, 0)
                _tally(tallies, slot, js, 0, near * _read(sites, js, CHARGE), near * charge)
                shares = (
                    u,
                    f * dx * dx,
                    f * dy * dy,
                    f * dz * dz,
                    f * dy * dz,
                    f * dx * dz,
                    f * dx * dy,
                )
                for n in range(TALLIES - 1):
                    _tally(tallies, slot, js, 1 + n, 0.5 * shares[n], 0.5 * shares[n])

        store(own, 4 * slot, sum_each((_fold(fx), _fold(fy), _fold(fz), _fold(energy))))


@inline
def _near_kernel(
    polynomial: tuple[float, ...], r2: Vector, inverse_r: Vector
) -> tuple[Vector, Vector]:
    """N(r) = 1/r - F(r), and -N'(r) / r (Eqs. 2.7 and 3.9)."""
    far, slope = horner(polynomial, r2 - 1)
    return inverse_r - far, inverse_r * inverse_r * inverse_r + (slope + slope)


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
def _entries(rows: Rows, entry: int, width: int) -> tuple[tuple[int, int], int]:
    """Two clusters of a row, and their lane masks side by side."""
    a, b = np.uint64(entry), np.uint64(entry + 1)
    return (rows.clusters[a], rows.clusters[b]), rows.masks[a] | rows.masks[b] << width


@inline
def _read(sites: Array, js: tuple[int, int], field: int) -> Vector:
    a, b = (js[0] * FIELDS + field) * lanes(sites), (js[1] * FIELDS + field) * lanes(sites)
    return join(load(sites, a), load(sites, b))


@inline
def _subtract(
    reactions: Array, js: tuple[int, int], f: Vector, dx: Vector, dy: Vector, dz: Vector
) -> None:
    width = lanes(reactions)
    for half in range(2):
        at, size = 3 * width * js[half], halves(f)[half]
        store(reactions, at, load(reactions, at) - size * halves(dx)[half])
        store(reactions, at + width, load(reactions, at + width) - size * halves(dy)[half])
        store(reactions, at + 2 * width, load(reactions, at + 2 * width) - size * halves(dz)[half])


@inline
def _tally(
    tallies: Array, slot: int, js: tuple[int, int], field: int, mine: Vector, theirs: Vector
) -> None:
    width = lanes(tallies)
    tallies[slot // width, field, slot % width] += sum_lanes(mine)
    for half in range(2):
        add_to(tallies, (js[half] * TALLIES + field) * width, halves(theirs)[half])


@inline
def _fold(vector: Vector) -> Vector:
    low, high = halves(vector)
    return low + high
