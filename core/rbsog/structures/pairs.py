"""The near field of small structures: each atom against every later one, in every image in reach.

That takes no tree and no list, which for a configuration that is seen once cost more than they save.
As in the pair loop, lengths are in units of the cutoff.
"""

import math

import numpy as np

from rbsog.near.kernels.polynomial import FittedKernel
from rbsog.potentials import CLOSEST
from rbsog.result import FROM_VOIGT
from rbsog.runtime.compiler import inline
from rbsog.runtime.crew import Share, task
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, row, times
from rbsog.runtime.vector import (
    Vector,
    add_to,
    bits_of,
    inverses,
    lanes,
    load,
    sum_lanes,
    where,
    zeros,
)
from rbsog.smearing import Smearing, correction
from rbsog.structures.values import HEIGHTS, MATRIX, Crystals, Fields
from rbsog.units import COULOMB

Vectors = tuple[Vector, Vector, Vector]

# The rows of the scratch array. The first three are fractional coordinates, and the last four sums.
ROWS = 12
_CHARGE, _CLOUD, _SLOT, _ATOM, _TALLY, _POTENTIAL, _FORCE = range(3, 10)


@task
def sum_all_pairs(
    share: Share,
    order: Array,
    crystals: Crystals,
    cutoffs: Array,
    reaches: Array,
    coulomb: FittedKernel,
    smearing: Smearing | None,
    clouds: Array,
    scratch: Array,
    fields: Fields,
    overlaps: Array,
) -> None:
    """Add the near field to `fields`. The structures are dealt out in this `order`.

    Each has its own cutoff, and a reach that is longer if its widths need that. `clouds` are the atoms'
    `Smearing.shares`, in square angstrom. `scratch` is (shares, ROWS, most atoms in whole vectors).
    Two atoms that overlap are written to their structure's row of `overlaps`.
    """
    sites = scratch[share.number]
    for n in order[share.number :: share.total]:
        start, atoms = crystals.starts[n], crystals.starts[n + 1] - crystals.starts[n]
        cutoff, unit = cutoffs[n], COULOMB / cutoffs[n]
        _stage(crystals, clouds, cutoff, start, atoms, sites)
        for i in range(atoms):
            virial, closest = _sum_row(crystals, n, i, cutoff, reaches[n], coulomb, smearing, sites)
            atom = int(sites[_ATOM, i])
            if closest >= 0:
                overlaps[n, 0], overlaps[n, 1] = atom, sites[_ATOM, closest]
                break
            fields.potentials[start + atom] += unit * sites[_POTENTIAL, i]
            for a in range(3):
                fields.forces[start + atom, a] += unit / cutoff * sites[_FORCE + a, i]
                for b in range(3):
                    fields.virials[n, a, b] += unit * virial[FROM_VOIGT[a, b]]


@inline
def _stage(
    crystals: Crystals, clouds: Array, cutoff: float, start: int, atoms: int, sites: Array
) -> None:
    """Sort the atoms into boxes of about a vector each, so that most vectors are wholly too far."""
    for i in range(atoms + -atoms % lanes(sites)):
        for field in range(ROWS):
            sites[field, i] = 0
        sites[_SLOT, i] = i if i < atoms else -1
    boxes = max(1, int((atoms / lanes(sites)) ** (1 / 3) + 0.5))  # along each axis
    for atom in range(start, start + atoms):
        sites[_TALLY, _box_of(crystals.fractional, atom, boxes)] += 1
    for box in range(1, boxes**3):
        sites[_TALLY, box] += sites[_TALLY, box - 1]
    for atom in range(start, start + atoms):
        box = _box_of(crystals.fractional, atom, boxes)
        sites[_TALLY, box] -= 1
        i = int(sites[_TALLY, box])
        for d in range(3):
            sites[d, i] = _wrapped(crystals.fractional[atom, d])
        sites[_CHARGE, i], sites[_CLOUD, i] = crystals.charges[atom], clouds[atom] / cutoff**2
        sites[_ATOM, i] = atom - start


@inline
def _box_of(fractional: Array, atom: int, boxes: int) -> int:
    box = 0
    for d in range(3):
        box = box * boxes + max(0, min(boxes - 1, int(boxes * _wrapped(fractional[atom, d]))))
    return box


@inline
def _sum_row(
    crystals: Crystals,
    n: int,
    i: int,
    cutoff: float,
    reach: float,
    coulomb: FittedKernel,
    smearing: Smearing | None,
    sites: Array,
) -> tuple[tuple[float, ...], int]:
    """Add atom i's pairs with itself and later atoms to the sums in `sites`.

    Return their virial in Voigt order, and an atom that overlaps i, or -1.
    """
    atoms, matrix = (
        crystals.starts[n + 1] - crystals.starts[n],
        crystals.lattices.matrices[n, MATRIX],
    )
    # An image within reach is less than `span` cells away along each axis. So the first that may
    # count is at the fractional distance (s_i + span - s_j) mod 1 - span.
    heights = row(crystals.lattices.sizes[n], HEIGHTS)
    span = reach / heights[0], reach / heights[1], reach / heights[2]
    own = (
        _wrapped(sites[0, i] + span[0]),
        _wrapped(sites[1, i] + span[1]),
        _wrapped(sites[2, i] + span[2]),
    )
    counts = math.ceil(2 * span[0]), math.ceil(2 * span[1]), math.ceil(2 * span[2])
    a, b, c = (
        _over(row(matrix, 0), cutoff),
        _over(row(matrix, 1), cutoff),
        _over(row(matrix, 2), cutoff),
    )
    least, most = (CLOSEST / cutoff) ** 2, (reach / cutoff) ** 2
    charge, cloud = sites[_CHARGE, i], sites[_CLOUD, i]
    potential = fx = fy = fz = xx = yy = zz = yz = xz = xy = zeros(sites)
    for na, nb, nc in np.ndindex(counts):
        shift = _over(times((na - span[0], nb - span[1], nc - span[2]), matrix), cutoff)
        for j in range(i - i % lanes(sites), atoms, lanes(sites)):
            x, y, z = _separations(own, sites, j, (a, b, c), shift)
            r2, slots = x * x + y * y + z * z, _read(sites, _SLOT, j)
            within = (r2 < most) & (i - 1 < slots)
            if not bits_of(within):
                continue
            overlapping = bits_of((r2 < least) & (i < slots))
            if overlapping:
                return (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), j + int(math.log2(overlapping))
            r2 = where(within & (least < r2), r2, most)
            u, push = _pair_term(coulomb, smearing, cloud + _read(sites, _CLOUD, j), r2)
            weights = where(i < slots, zeros(sites) + 1, 0.5)  # it meets its own images twice
            u, charges = weights * u, _read(sites, _CHARGE, j)
            potential += u * charges
            _add(sites, _POTENTIAL, j, u * charge)
            f = weights * push * charges * charge
            px, py, pz = f * x, f * y, f * z
            fx, fy, fz = fx + px, fy + py, fz + pz
            for d, reaction in enumerate((px, py, pz)):
                _add(sites, _FORCE + d, j, 0 - reaction)
            xx, yy, zz = xx + px * x, yy + py * y, zz + pz * z
            yz, xz, xy = yz + py * z, xz + px * z, xy + px * y
    for field, total in enumerate((potential, fx, fy, fz)):
        sites[_POTENTIAL + field, i] += sum_lanes(total)
    diagonal = sum_lanes(xx), sum_lanes(yy), sum_lanes(zz)
    return diagonal + (sum_lanes(yz), sum_lanes(xz), sum_lanes(xy)), -1


@inline
def _pair_term(
    coulomb: FittedKernel, smearing: Smearing | None, reach2: Vector, r2: Vector
) -> tuple[Vector, Vector]:
    """u and -u' / r."""
    inverse_r, inverse_r2 = inverses(r2)
    u, push = coulomb.coulomb(r2, inverse_r, inverse_r2)
    u, push = where(r2 < 1, u, 0), where(r2 < 1, push, 0)
    if smearing is None:
        return u, push
    added = correction(smearing, reach2, r2, inverse_r, inverse_r2)
    return u + added[0], push + added[1]


@inline
def _separations(
    own: Triple, sites: Array, j: int, vectors: tuple[Triple, Triple, Triple], shift: Triple
) -> Vectors:
    a, b, c = vectors
    s, t, u = _ahead(own, sites, 0, j), _ahead(own, sites, 1, j), _ahead(own, sites, 2, j)
    return (
        shift[0] + s * a[0] + t * b[0] + u * c[0],
        shift[1] + s * a[1] + t * b[1] + u * c[1],
        shift[2] + s * a[2] + t * b[2] + u * c[2],
    )


@inline
def _ahead(own: Triple, sites: Array, axis: int, j: int) -> Vector:
    """The difference of two wrapped coordinates, mod 1."""
    difference = own[axis] - _read(sites, axis, j)
    return where(difference < 0, difference + 1, difference)


@inline
def _wrapped(s: float) -> float:
    return s - np.floor(s)


@inline
def _over(a: Triple, length: float) -> Triple:
    return a[0] / length, a[1] / length, a[2] / length


@inline
def _read(sites: Array, field: int, j: int) -> Vector:
    return load(sites, field * sites.shape[1] + j)


@inline
def _add(sites: Array, field: int, j: int, values: Vector) -> None:
    add_to(sites, field * sites.shape[1] + j, values)
