"""Excluded and special pairs. The pair loop skips them; the far field does not, so F is taken back."""

import math

import numpy as np

from rbsog.geometry.images import nearest_shift
from rbsog.pairs import CHARGE_PRODUCT, COULOMB_SCALE, EPSILON, SIGMA
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, minus, norm2, plus, row, times
from rbsog.units import COULOMB


@kernel
def sum_special_pairs(
    points: Array,
    matrix: Array,
    safe: float,
    charges: Array,
    pairs: Array,
    terms: Array,
    aims: Array,
    polynomial: tuple[float, ...],
    cutoff: float,
    forces: Array,
    tallies: Array,
) -> tuple[float, tuple[Triple, Triple, Triple]]:
    """Return energy and virial. Add to `forces` and, unless it is empty, to `tallies` (atoms, 8).

    ``points @ matrix`` are positions. With ``safe = 0`` they are taken as they are; otherwise
    `safe` is half the cell's least height, and the nearest image is taken.
    """
    energy = xx = yy = zz = yz = xz = xy = 0.0
    for n in range(len(pairs)):
        i, j = np.uint64(pairs[n, 0]), np.uint64(pairs[n, 1])
        apart = minus(row(points, j), row(points, i))
        aside = minus(apart, row(aims, n)) if len(aims) else apart
        shift = nearest_shift(aside, matrix, safe) if safe else (0.0, 0.0, 0.0)
        d = times(plus(apart, shift), matrix)
        r2, product = norm2(d), charges[i] * charges[j]

        # `shape` multiplies q_i q_j in the energy, and f is the force divided by r.
        far, slope = _far_kernel(polynomial, cutoff, r2)
        shape = -COULOMB * far
        u, f = product * shape, 2 * COULOMB * product * slope
        if terms[n, COULOMB_SCALE] or terms[n, CHARGE_PRODUCT] or terms[n, EPSILON]:
            inverse_r2 = 1 / r2
            bare = COULOMB * math.sqrt(inverse_r2)
            shape += terms[n, COULOMB_SCALE] * bare
            coulomb = (terms[n, COULOMB_SCALE] * product + terms[n, CHARGE_PRODUCT]) * bare
            ratio6 = (terms[n, SIGMA] ** 2 * inverse_r2) ** 3
            attraction = 4 * terms[n, EPSILON] * ratio6
            u += coulomb + attraction * (ratio6 - 1)
            f += (coulomb + attraction * (12 * ratio6 - 6)) * inverse_r2

        x, y, z = d
        for axis, component in enumerate(d):
            forces[i, axis] -= f * component
            forces[j, axis] += f * component
        energy, xx, yy, zz = energy + u, xx + f * x * x, yy + f * y * y, zz + f * z * z
        yz, xz, xy = yz + f * y * z, xz + f * x * z, xy + f * x * y
        if len(tallies):
            shares = (u, f * x * x, f * y * y, f * z * z, f * y * z, f * x * z, f * x * y)
            for atom, other in ((i, j), (j, i)):
                tallies[atom, 0] += charges[other] * shape
                for field in range(7):
                    tallies[atom, 1 + field] += shares[field] / 2
    return energy, ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))


@inline
def _far_kernel(polynomial: tuple[float, ...], cutoff: float, r2: float) -> tuple[float, float]:
    """F and dF/d(r^2). Beyond the cutoff F is 1/r."""
    scale = 1 / cutoff
    t = r2 * scale**2 - 1
    if t >= 0:
        return 1 / math.sqrt(r2), -0.5 / (r2 * math.sqrt(r2))
    value = slope = 0.0
    for coefficient in polynomial[::-1]:
        slope, value = slope * t + value, value * t + coefficient
    return value * scale, slope * scale**3
