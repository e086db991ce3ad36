"""Integer Fourier modes, in families of mirror images, and the far kernel's spectrum on them.

The family (a, b, c), all three non-negative, has the members (a, +-b, +-c). They share every
product of sines and cosines, so four cost as much as one. Arrays over modes have shape
(families, 4). Since k and -k contribute alike, only one of the two is listed.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.far.gaussians import Gaussians
from rbsog.geometry.cell import Cell
from rbsog.runtime.compiler import kernel, method
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import norm2, times

SIGNS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])
MAX_MODES = 10**7
MAX_INDEX = 10**4


class Batch(NamedTuple):
    """Modes to sum, with the weights that make the sum unbiased. A weight of zero skips a mode."""

    families: Array  # (n, 3), in lexicographic order
    weights: Array  # (n, 4)


class Selection(NamedTuple):
    """The modes of the present step, in the first rows of arrays that outlive it."""

    families: Array  # (room, 3), in lexicographic order
    weights: Array  # (room, 4)
    products: Array  # one word: eight times the number of families
    offsets: Array  # (4,): where each axis's harmonics start in one table, and where they end
    columns: Array  # column j has the families ``columns[j]:columns[j + 1]``, which share a and b
    edges: Array  # one word: how many entries of `columns` are in use
    version: Array  # one word: of the cell in which their spectrum was last found, or -1

    @method
    def close(self, count: int) -> None:
        """Finish a selection whose first `count` families and weights have been written."""
        self.products[0], self.version[0] = 8 * count, -1
        for n in range(4):
            self.offsets[n] = 0
        self.edges[0] = index_families(self.families[:count], self.offsets, self.columns)


class Spectrum(NamedTuple):
    """Each mode's k and k^2, and the transform of F (Eq. 3.5) with its derivative by k^2."""

    wavevectors: Array  # (n, 4, 3)
    squares: Array
    values: Array
    slopes: Array


def count_modes(cell: Cell, limit: float) -> float:
    """About how many modes have |k| <= limit."""
    along_axes = math.prod(_extent(cell, limit))
    return max(cell.volume * limit**3 / (12 * math.pi**2), along_axes - 1.0)


def check_mode_count(cell: Cell, limit: float, ranks: int = 1) -> None:
    """Refuse more modes than so many ranks can hold between them."""
    count, highest = count_modes(cell, limit), max(_extent(cell, limit)) - 1
    if count > MAX_MODES * ranks or highest > MAX_INDEX:
        raise ValueError(
            f"a cell of {' x '.join(f'{length:.4g}' for length in cell.lengths)} A needs about "
            f"{count:.1e} Fourier modes, {highest:.0f} along one axis; the limits are "
            f"{MAX_MODES * ranks:.0e} and {MAX_INDEX}. Lengthen the cutoff, loosen the tolerance "
            "or shrink the cell, and check their units."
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
    """The Gaussians' spectrum at the members of these `families` (n, 3), in this cell."""
    count = len(families)
    spectrum = Spectrum(np.empty((count, 4, 3)), *np.empty((3, count, 4)))
    fill_spectrum(families, cell.reciprocal, gaussians, spectrum)
    return spectrum


def empty_selection(room: int) -> Selection:
    """A selection with no modes yet, and with room for so many families."""
    families, columns = np.zeros((room, 3), np.int64), np.zeros(room + 1, np.int64)
    words = (
        np.zeros(1, np.int64),
        np.zeros(4, np.int64),
        columns,
        np.zeros(1, np.int64),
        np.full(1, -1),
    )
    return Selection(families, np.zeros((room, 4)), *words)


def select_all(modes: Batch) -> Selection:
    """A selection of all these modes, which shares their arrays."""
    selection = empty_selection(len(modes.families))._replace(
        families=modes.families, weights=modes.weights
    )
    selection.products[0] = 8 * len(modes.families)
    selection.edges[0] = index_families(modes.families, selection.offsets, selection.columns)
    return selection


@kernel
def index_families(families: Array, offsets: Array, columns: Array) -> int:
    """Fill a `Selection`'s `offsets` and `columns`, and return the number of columns plus one."""
    count = 0
    for n in range(len(families)):
        if n == 0 or families[n, 0] != families[n - 1, 0] or families[n, 1] != families[n - 1, 1]:
            columns[count], count = n, count + 1
        for d in range(3):
            offsets[d + 1] = max(offsets[d + 1], families[n, d])
    for d in range(3):
        offsets[d + 1] += offsets[d] + 1
    columns[count] = len(families)
    return count + 1


@kernel
def list_families(
    extent: tuple[int, ...], reciprocal: Array, limit: float, families: Array, weights: Array
) -> int:
    """Write the families with a member within `limit`, and their weights. Return their number."""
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
    """Write the `spectrum` at each member of the `families`, given the `reciprocal` cell."""
    for n in range(len(families)):
        k2, value, slope = -1.0, 0.0, 0.0
        for member in range(4):
            a, b, c = families[n, 0], families[n, 1], families[n, 2]
            k = times((a, b * SIGNS[member, 1], c * SIGNS[member, 2]), reciprocal)
            if norm2(k) != k2:  # in a rectangular cell the members are alike
                k2 = norm2(k)
                value, slope = gaussians.transform_at(k2)
            for d in range(3):
                spectrum.wavevectors[n, member, d] = k[d]
            spectrum.squares[n, member] = k2
            spectrum.values[n, member], spectrum.slopes[n, member] = value, slope
