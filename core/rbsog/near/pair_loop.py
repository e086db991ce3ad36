"""The pair loop, in units of the cutoff. An entry is one atom against one cluster.

A few rows at a time go through three short loops: `_measure`, `_evaluate` and `_exert`. In one long
loop the processor would wait on each entry's chain of arithmetic, and run out of registers.
"""

from typing import NamedTuple

import numpy as np

from rbsog.interactions.smearing import Smearing, correction
from rbsog.near.contacts import TOUCHING
from rbsog.near.copies import own_range
from rbsog.near.kernels.core_shell import CoreShell
from rbsog.near.kernels.forms import Form, take_back_dispersion
from rbsog.near.kernels.polynomial import FittedKernel
from rbsog.near.prune import Rows
from rbsog.near.sites import CHARGE, DISPERSION, POTENTIAL, SIZE, X, Y, Z, read
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.target import VECTOR_BYTES
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.vector import (
    Vector,
    add_to,
    bits_of,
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
from rbsog.state import ENERGY, SHORT_RANGE

Vectors = tuple[Vector, Vector, Vector]
Atom = tuple[np.uint64, np.uint64]  # its cluster and its lane

# No more rows are begun after so many entries, to stay in the first cache.
BATCH = 2560 // VECTOR_BYTES
# The vectors that are staged for an entry. Once evaluated, the first three hold its results.
STAGED = 5
_R2, _CHARGES, _FIRST, _SECOND, _STRENGTHS = range(STAGED)
_FORCE, _NEAR, _ENERGY = range(3)
# Closer Gaussian charges would lose their force in the rounding of 1 / r^2. They get NaN, and so
# the step is done again with them among its `contacts`.
_TOUCHING = TOUCHING**2


class Variant(NamedTuple):
    """The interactions that a pass sums. A part that is None is compiled away."""

    coulomb: FittedKernel | CoreShell | None
    form: Form | None
    dispersion: tuple[float, ...] | None
    smearing: Smearing | None = None  # of Gaussian charges. It takes the traits of a form.


@task
def sum_pairs(
    chunk: Chunk,
    rows: Rows,
    edges: Array,
    sites: Array,
    traits: Array,
    coulomb: FittedKernel | CoreShell | None,
    form: Form | None,
    dispersion: tuple[float, ...] | None,
    smearing: Smearing | None,
    stages: Array,
    owns: Array,
    reactions: Array,
    potentials: bool | None,
    tallies: Array | None,
    totals: Array,
) -> None:
    """Sum the pair interactions of the chunk's clusters, over their `rows` of the inner list.

    Forces and any `potentials` are added to `reactions`, which has the shape of `sites`. Per-atom
    energies and virials are added to `tallies`, a stack of two such arrays. The energies go to the
    chunk's row of `totals`. Each chunk's scratch is `stages` (BATCH + the longest row, STAGED,
    width) and `owns` (at least width, 4).
    """
    (first, last), staged, own = own_range(chunk, edges), stages[chunk.number], owns[chunk.number]
    width, electric, short_range = lanes(sites), 0.0, 0.0
    terms = coulomb, form, dispersion, smearing
    for i in range(np.uint64(first), np.uint64(last)):
        done = 0
        while done < width:
            begun, end = done, 0
            while done < width and end < BATCH * STAGED * width:
                atom = np.uint64(i), np.uint64(done)
                end = _measure(rows, atom, sites, traits, *terms, staged, end)
                done += 1
            energies = _evaluate(*terms, staged, end, potentials, tallies)
            electric, short_range = electric + energies[0], short_range + energies[1]
            at = 0
            for lane in range(begun, done):
                atom = np.uint64(i), np.uint64(lane)
                at = _exert(rows, atom, sites, staged, at, own, reactions, potentials, tallies)
        for lane in range(width):
            for field in range(3 if potentials is None else 4):
                reactions[i, field, lane] += own[lane, field]
    totals[chunk.number, ENERGY] = electric + short_range
    totals[chunk.number, SHORT_RANGE] = short_range


@inline
def _measure(
    rows: Rows,
    atom: Atom,
    sites: Array,
    traits: Array,
    coulomb: FittedKernel | CoreShell | None,
    form: Form | None,
    dispersion: tuple[float, ...] | None,
    smearing: Smearing | None,
    staged: Array,
    at: int,
) -> int:
    """Stage a row's squared distances and parameters. An excluded or distant pair gets r = 1."""
    width, (masks, start, stop) = lanes(sites), _bounds(rows, atom, sites)
    position, own = _fields(sites, atom), _fields(traits, atom)
    for entry in range(start, stop, 2):
        mask = min(entry + masks - start, start - 2)
        for half in range(2):
            j, seen = rows.entries[np.uint64(entry + half)], rows.entries[np.uint64(mask + half)]
            dx, dy, dz = _from_cluster(position, sites, j)
            r2 = twos_where_unset(seen, dx) + dx * dx + dy * dy + dz * dz
            store(staged, at + _R2 * width, where(r2 < 1, r2, 1))
            if coulomb is not None or smearing is not None:
                store(staged, at + _CHARGES * width, position[CHARGE] * read(sites, j, CHARGE))
            if smearing is not None:
                store(staged, at + _FIRST * width, own[SIZE] + read(traits, j, SIZE))
            if form is not None:
                parameters = form.parameters(own, traits, j)
                store(staged, at + _FIRST * width, parameters[0])
                store(staged, at + _SECOND * width, parameters[1])
            if dispersion is not None:
                store(
                    staged, at + _STRENGTHS * width, own[DISPERSION] * read(traits, j, DISPERSION)
                )
            at += STAGED * width
    return at


@inline
def _evaluate(
    coulomb: FittedKernel | CoreShell | None,
    form: Form | None,
    dispersion: tuple[float, ...] | None,
    smearing: Smearing | None,
    staged: Array,
    end: int,
    potentials: bool | None,
    tallies: Array | None,
) -> tuple[float, float]:
    """Stage the forces over r, two entries at a time. Return Coulomb's energy and the rest."""
    electric = short_range = nothing = join(zeros(staged), zeros(staged))
    for at in range(0, end, 2 * STAGED * lanes(staged)):
        r2 = _take(staged, at, _R2)
        inverse_r, inverse_r2 = inverses(r2)
        u = f = near = push = nothing
        if form is not None:
            parameters = _take(staged, at, _FIRST), _take(staged, at, _SECOND)
            u, f = form.short_range(parameters, (r2, inverse_r, inverse_r2))
            if dispersion is not None:
                back = take_back_dispersion(dispersion, _take(staged, at, _STRENGTHS), r2)
                u, f = u + back[0], f + back[1]
            u, f = where(r2 < 1, u, 0), where(r2 < 1, f, 0)
            short_range += u
        if coulomb is not None:  # which ends at zero by itself
            near, push = coulomb.coulomb(r2, inverse_r, inverse_r2)
        if smearing is not None:  # and so does this
            reach2 = _take(staged, at, _FIRST)
            if bits_of(nothing < reach2):  # beside electrodes, most entries hold points alone
                smeared = correction(smearing, reach2, r2, inverse_r, inverse_r2)
                near, push = near + smeared[0], push + smeared[1]
            push = where(r2 < _TOUCHING, nothing + np.nan, push)
        if coulomb is not None or smearing is not None:
            charges = _take(staged, at, _CHARGES)
            electric, u = fma(charges, near, electric), u + charges * near
            f = charges * push if form is None else f + charges * push
        _put(staged, at, _FORCE, f)
        if potentials is not None:
            _put(staged, at, _NEAR, near)
        if tallies is not None:
            _put(staged, at, _ENERGY, u)
    return sum_lanes(electric), sum_lanes(short_range)


@inline
def _exert(
    rows: Rows,
    atom: Atom,
    sites: Array,
    staged: Array,
    at: int,
    own: Array,
    reactions: Array,
    potentials: bool | None,
    tallies: Array | None,
) -> int:
    """Write a row's force on its atom to `own`, and subtract it from the clusters' `reactions`."""
    width, nothing, (_, start, stop) = lanes(sites), zeros(sites), _bounds(rows, atom, sites)
    position, force, potential = _fields(sites, atom), (nothing, nothing, nothing), nothing
    for entry in range(start, stop, 2):
        for half in range(2):
            j, f = rows.entries[np.uint64(entry + half)], load(staged, at + _FORCE * width)
            d = _from_cluster(position, sites, j)
            for axis in range(3):
                store(reactions, j + axis * width, read(reactions, j, axis) - f * d[axis])
            force = fma(f, d[0], force[0]), fma(f, d[1], force[1]), fma(f, d[2], force[2])
            if potentials is not None:
                near = load(staged, at + _NEAR * width)
                potential += near * read(sites, j, CHARGE)
                add_to(reactions, j + POTENTIAL * width, near * position[CHARGE])
            if tallies is not None:
                u = load(staged, at + _ENERGY * width)
                (dx, dy, dz), (fx, fy, fz) = d, (f * d[0], f * d[1], f * d[2])
                for n, part in enumerate((u, fx * dx, fy * dy, fz * dz, fy * dz, fx * dz, fx * dy)):
                    _tally(tallies[n // 4], atom, j, n % 4, 0.5 * part)
            at += STAGED * width
    store(own, 4 * np.int64(atom[1]), sum_each((force[0], force[1], force[2], potential)))
    return at


@inline
def _bounds(rows: Rows, atom: Atom, sites: Array) -> tuple[int, int, int]:
    slot = atom[0] * np.uint64(lanes(sites)) + atom[1]
    return rows.bounds[slot, 0], rows.bounds[slot, 1], rows.bounds[slot, 2]


@inline
def _fields(array: Array, atom: Atom) -> tuple[float, float, float, float]:
    i, lane = atom
    return array[i, 0, lane], array[i, 1, lane], array[i, 2, lane], array[i, 3, lane]


@inline
def _from_cluster(position: tuple[float, ...], sites: Array, j: int) -> Vectors:
    x, y, z = position[X], position[Y], position[Z]
    return x - read(sites, j, X), y - read(sites, j, Y), z - read(sites, j, Z)


@inline
def _take(staged: Array, at: int, field: int) -> Vector:
    """Load one staged field of two successive entries, as one vector of twice the width."""
    width = lanes(staged)
    return join(load(staged, at + field * width), load(staged, at + (STAGED + field) * width))


@inline
def _put(staged: Array, at: int, field: int, two: Vector) -> None:
    store(staged, at + field * lanes(staged), halves(two)[0])
    store(staged, at + (STAGED + field) * lanes(staged), halves(two)[1])


@inline
def _tally(tallies: Array, atom: Atom, j: int, field: int, half: Vector) -> None:
    tallies[atom[0], field, atom[1]] += sum_lanes(half)
    add_to(tallies, j + field * lanes(tallies), half)
