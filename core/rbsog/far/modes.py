"""Integer Fourier modes, in families of mirror images, and the far kernel's spectrum on them.

The family (a, b, c), all three non-negative, has the members (a, +-b, +-c). They share every product
of sines and cosines, so four cost as much as one. Arrays over modes have shape (families, 4).
Since k and -k contribute alike, only one of the two is listed.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import norm2, times
from rbsog.split import Split

SIGNS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])
MAX_MODES = 10**7
MAX_INDEX = 10**4


class Batch(NamedTuple):
    """Modes to sum, with the weights that make the sum unbiased. A weight of zero skips a mode."""

    families: Array  # (n, 3), in lexicographic order
    weights: Array  # (n, 4)
    acceptance: float | None = None


class Spectrum(NamedTuple):
    """For each mode: k, and the transform of F (Eq. 3.5) with its derivative by k^2."""

    wavevectors: Array  # (n, 4, 3)
    squares: Array
    values: Array
    slopes: Array


def mode_reach(cell: Cell, limit: float) -> Array:
    """The highest index along each axis of a mode with |k| <= limit, unless that is absurd."""
    reach = np.floor(limit * cell.lengths / (2 * math.pi))
    count = max(cell.volume * limit**3 / (12 * math.pi**2), np.prod(reach + 1))
    if count > MAX_MODES or reach.max() > MAX_INDEX:
        raise ValueError(
            f"a cell of {' x '.join(f'{length:.4g}' for length in cell.lengths)} A needs about "
            f"{count:.1e} Fourier modes, {reach.max():.0f} along one axis; the limits are "
            f"{MAX_MODES:.0e} and {MAX_INDEX}. Lengthen the cutoff, loosen the tolerance or shrink "
            "the cell, and check their units."
        )
    return reach.astype(int)


def list_modes(cell: Cell, limit: float) -> Batch:
    """Every mode with 0 < |k| <= limit, at weight one."""
    families = np.ascontiguousarray(np.indices(tuple(mode_reach(cell, limit) + 1)).reshape(3, -1).T)
    a, b, c = (families > 0).T
    # A member is distinct if it negates no zero, and in the half space if it begins with a plus.
    members = np.column_stack([a | b | c, c & (a | b), b & a, b & c & a])
    for member, signs in enumerate(SIGNS):
        k = np.einsum("ij,jk->ik", families * signs, cell.reciprocal)
        members[:, member] &= np.einsum("ij,ij->i", k, k) <= limit**2
    listed = members.any(axis=1)
    return Batch(families[listed], members[listed].astype(float))


def spectrum_of(families: Array, cell: Cell, split: Split) -> Spectrum:
    count = len(families)
    spectrum = Spectrum(np.empty((count, 4, 3)), *np.empty((3, count, 4)))
    _fill_spectrum(families, cell.reciprocal, split.weights, split.widths, spectrum)
    return spectrum


@kernel
def _fill_spectrum(
    families: Array, reciprocal: Array, weights: Array, widths: Array, spectrum: Spectrum
) -> None:
    for n in range(len(families)):
        for member in range(4):
            a, b, c = families[n, 0], families[n, 1], families[n, 2]
            k = times((a, b * SIGNS[member, 1], c * SIGNS[member, 2]), reciprocal)
            k2, value, slope = norm2(k), 0.0, 0.0
            for gaussian in range(len(widths)):
                spread = widths[gaussian] ** 2 / 4
                if (spread - widths[0] ** 2 / 4) * k2 > 40:  # the rest is below rounding
                    break
                term = weights[gaussian] * widths[gaussian] ** 3 * math.exp(-spread * k2)
                value, slope = value + term, slope - spread * term
            for d in range(3):
                spectrum.wavevectors[n, member, d] = k[d]
            spectrum.squares[n, member] = k2
            spectrum.values[n, member] = math.pi**1.5 * value
            spectrum.slopes[n, member] = math.pi**1.5 * slope
