"""The window that spreads a charge over the grid, and the grid that goes with it.

The window is Kaiser and Bessel's, less the two terms that keep it from ending smoothly. It is held
as a polynomial for each grid point, and those meet in value and slope. So the energy has no step
and no kink where an atom crosses a plane of the grid, as atoms in a crystal like to.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from rbsog.far.mesh.fourier import fast_length
from rbsog.geometry.cell import Cell
from rbsog.runtime.memory import Array
from rbsog.runtime.numerics import bessel_i

_SHAPE = 2.3  # Kaiser's beta per point of width
# The least tolerance that each width meets. Each is compiled apart, so there are few.
_WIDTHS = ((1e-2, 4), (1e-4, 6), (3e-6, 8), (1e-7, 10), (3e-9, 12), (0.0, 14))

Shape = tuple[int, int, int]


class Window(NamedTuple):
    """The spreading window, as a polynomial for each of the grid points that it covers."""

    span: tuple[int, ...]  # an entry for each point, so that their number is a constant
    coefficients: Array  # (width + 2, lanes): highest power first, of the offset from mid-cell


def width_for(tolerance: float) -> int:
    """The window's width in grid points, like PME's order, that meets this tolerance."""
    return next(width for least, width in _WIDTHS if tolerance >= least)


def grid_for(cell: Cell, reach: float) -> Shape:
    """The least grid that holds every mode up to this wavenumber, and that an FFT is quick on.

    It needs no more: the Gaussians have died away before aliasing sets in.
    """
    a, b, c = (fast_length(points_for(reach * length / math.pi)) for length in cell.lengths)
    return a, b, c


def points_for(needed: float) -> int:
    """The number of points to give an axis whose modes alone would need `needed`.

    Along a short axis single modes weigh much, and a few more points cost little.
    """
    return int(max(needed, 4 + needed * 0.8)) + 1


def lengths_for(grid: Shape, reach: float) -> Array:
    """The range (2, 3) of each lattice vector's length over which `grid_for` gives this grid."""
    below = [max(n for n in range(points // 2, points) if fast_length(n) == n) for points in grid]
    points = np.array([below, grid])
    return np.minimum(points, (points - 4) / 0.8) * math.pi / reach * [[1 - 1e-12], [1 + 1e-12]]


@functools.cache
def make_window(width: int, dtype: Any) -> Window:
    """Fit the polynomials of the window that covers `width` grid points."""
    degree = width + 1
    inner, ends = np.cos(np.pi * np.arange(1, degree - 2) / (degree - 2)), np.array([-1.0, 1.0])
    nodes, centres = np.concatenate([inner, ends]), np.arange(width) - (width - 1) / 2
    values = _window(centres - nodes[:, None] / 2, width)[0]
    slopes = -_window(centres - ends[:, None] / 2, width)[1] / 2
    derivatives = chebyshev.chebval(ends, chebyshev.chebder(np.eye(degree + 1))).T
    design = np.vstack([chebyshev.chebvander(nodes, degree), derivatives])
    series = np.linalg.solve(design, np.vstack([values, slopes]))
    coefficients = np.zeros((degree + 1, 1 << (width - 1).bit_length()), dtype)
    for point in range(width):
        powers = chebyshev.cheb2poly(series[:, point])
        coefficients[: len(powers), point] = powers * 2.0 ** np.arange(len(powers))
    return Window(tuple(range(width)), np.ascontiguousarray(coefficients[::-1]))


def window_transform(width: int, frequencies: Array) -> Array:
    """The window's Fourier transform, at `frequencies` in cycles per grid spacing."""
    x, samples = _quadrature(width)
    return (samples * np.cos(2 * np.pi * np.multiply.outer(frequencies, x))).sum(axis=-1)


def window_weights(width: int, x: Array) -> Array:
    """The fraction of a charge that goes to points x grid spacings from it."""
    return _window(x, width)[0]


def window_power(width: int, frequencies: Array) -> Array:
    """The factor by which spreading and gathering together damp a wave of each frequency.

    It counts the aliases too, so that on average a charge's own energy is right on any grid.
    """
    return (window_transform(width, frequencies[:, None] + np.arange(-2, 3)) ** 2).sum(axis=1)


@functools.lru_cache(maxsize=64)
def inverse_power(width: int, points: int) -> Array:
    """1 / `window_power` for each mode of an axis, in FFT order, and zero at Nyquist's."""
    inverse = 1 / window_power(width, np.fft.fftfreq(points))
    return np.where(2 * np.arange(points) == points, 0, inverse)  # k and -k are one there


@functools.cache
def _quadrature(width: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(20)
    x = np.add.outer(np.arange(width) - (width - 1) / 2, nodes / 2)
    return x.ravel(), (_window(x, width)[0] * weights / 2).ravel()


def _window(x: Array, width: int) -> tuple[Array, Array]:
    """The window's value and slope, x grid spacings from the charge.

    The weights add up to one wherever the charge is, so that a uniform potential, however large,
    exerts no force.
    """
    value, slope = _kaiser_bessel(x, width)
    total, rate = np.sum(
        _kaiser_bessel(x[..., None] + np.arange(-width, width + 1), width), axis=-1
    )
    return value / total, (slope - value * rate / total) / total


def _kaiser_bessel(x: Array, width: int) -> tuple[Array, Array]:
    beta = _SHAPE * width
    u = beta * np.sqrt(np.maximum(1e-30, 1 - (2 * x / width) ** 2))
    value, by_u2 = bessel_i(0, u) - 1 - u * u / 4, bessel_i(1, u) / (2 * u) - 1 / 4
    return value, np.where(2 * abs(x) < width, by_u2 * -8 * x * (beta / width) ** 2, 0)
