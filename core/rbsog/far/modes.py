"""Integer Fourier modes, in families of mirror images, and the far kernel's spectrum on them.

The family (a, b, c), all three non-negative, has the members (a, +-b, +-c). They share every product
of sines and cosines, so four cost as much as one. Arrays over modes have shape (families, 4).
Since k and -k contribute alike, only one of the two is listed.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.far.gaussians import Gaussians, transform_at
from rbsog.geometry.cell import Cell
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import norm2, times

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


def count_modes(cell: Cell, limit: float) -> float:
    """About how many modes have |k| <= limit."""
    along_axes = math.prod(_extent(cell, limit))
    return max(cell.volume * limit**3 / (12 * math.pi**2), along_axes - 1.0)


def check_mode_count(cell: Cell, limit: float) -> None:
    count, highest = count_modes(cell, limit), max(_extent(cell, limit)) - 1
    if count > MAX_MODES or highest > MAX_INDEX:
        raise ValueError(
            f"a cell of {' x '.join(f'{length:.4g}' for length in cell.lengths)} A needs about "
            f"{count:.1e} Fourier modes, {highest:.0f} along one axis; the limits are "
            f"{MAX_MODES:.0e} and {MAX_INDEX}. Lengthen the cutoff, loosen the tolerance or shrink "
            "the cell, and check their units."
        )


def list_modes(cell: Cell, limit: float) -> Batch:
    """Every mode with 0 < |k| <= limit, at weight one."""
    extent = _extent(cell, limit)
    families, weights = np.empty((math.prod(extent), 3), np.int64), np.empty((math.prod(extent), 4))
    count = list_families(extent, cell.reciprocal, limit, families, weights)
    return Batch(families[:count].copy(), weights[:count].copy())


def _extent(cell: Cell, limit: float) -> tuple[int, ...]:
    """Along each axis, one more than the highest index that may be within the limit."""
    return tuple(int(limit * length / (2 * math.pi)) + 1 for length in cell.lengths.tolist())


def spectrum_of(families: Array, cell: Cell, gaussians: Gaussians) -> Spectrum:
    count = len(families)
    spectrum = Spectrum(np.empty((count, 4, 3)), *np.empty((3, count, 4)))
    fill_spectrum(families, cell.reciprocal, gaussians, spectrum)
    return spectrum


class Listing:
    """The modes up to a wavenumber in one cell, which go on to serve cells like it."""

    def __init__(self, cell: Cell, gaussians: Gaussians, limit: float) -> None:
        self.cell, self.gaussians, self.modes = cell, gaussians, list_modes(cell, limit)
        self.count = int(self.modes.weights.sum())
        self._last: tuple[Cell, Spectrum] | None = None

    def spectrum(self, cell: Cell) -> Spectrum:
        if self._last is None or self._last[0] is not cell:
            self._last = cell, spectrum_of(self.modes.families, cell, self.gaussians)
        return self._last[1]


@kernel
def list_families(
    extent: tuple[int, ...], reciprocal: Array, limit: float, families: Array, weights: Array
) -> int:
    count = 0
    for a in range(extent[0]):
        for b in range(extent[1]):
            for c in range(extent[2]):
                # A member is distinct if it negates no zero, and in the half space if it begins
                # with a plus.
                distinct, listed = (a + b + c, c * (a + b), a * b, a * b * c), False
                for member in range(4):
                    k = times((a, b * SIGNS[member, 1], c * SIGNS[member, 2]), reciprocal)
                    weights[count, member] = within = distinct[member] > 0 and norm2(k) <= limit**2
                    listed |= within
                families[count, 0], families[count, 1], families[count, 2] = a, b, c
                count += listed
    return count


@kernel
def fill_spectrum(
    families: Array, reciprocal: Array, gaussians: Gaussians, spectrum: Spectrum
) -> None:
    for n in range(len(families)):
        k2, value, slope = -1.0, 0.0, 0.0
        for member in range(4):
            a, b, c = families[n, 0], families[n, 1], families[n, 2]
            k = times((a, b * SIGNS[member, 1], c * SIGNS[member, 2]), reciprocal)
            if norm2(k) != k2:  # in a rectangular cell the members are alike
                k2 = norm2(k)
                value, slope = transform_at(gaussians, k2)
            for d in range(3):
                spectrum.wavevectors[n, member, d] = k[d]
            spectrum.squares[n, member] = k2
            spectrum.values[n, member], spectrum.slopes[n, member] = value, slope
