"""The taps that convolve a level's charges along one axis.

The charges have been smoothed by the window, and the field will be again. So the taps are those
whose response, times that smoothing, is nearest to the Gaussians' transform, in the sense of least
squares. The fit is linear and knows no cell: a step under a barostat only samples the transform
again.
"""

import functools
from typing import NamedTuple

import numpy as np

from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.window import window_power
from rbsog.runtime.memory import Array

_SPARE = 1.03  # on the widths, for a cell that shrinks
_MORE_SAMPLES = 4  # than taps to each side
_EXACT = 1e4  # the weight of the zero mode. A uniform density must feel just the kernel's integral.


class Stencil(NamedTuple):
    """A filter along one axis: its radius, and the linear map from a transform to its taps."""

    radius: int  # taps to each side of the middle one
    angles: Array  # where a transform is sampled, in radians per point, from 0 to pi
    fits: (
        Array  # (2, taps, angles): from the samples of an even function, or an odd one, to the taps
    )


def stencil_for(
    gaussians: Gaussians, height: float, points: int, finest: int, width: int, tolerance: float
) -> Stencil:
    """The shortest stencil that meets the tolerance, on an axis of so many `points`.

    `height` is the cell's along that axis, in angstrom. The charges come from an axis of `finest`
    points, by a window of this `width`. A `finest` of zero means that this is the finest grid.
    """
    angles = np.linspace(0, np.pi, 100)
    smoothing = _smoothing(angles, points, finest, width)
    spreads = gaussians.widths[[0, -1]] * [1, _SPARE] * points / height / 2

    def transform(angles: Array) -> Array:
        """The transform of the virial's kernel, which needs more taps than the potential's."""
        exponents = np.outer(angles, spreads) ** 2
        return 2 * exponents * np.exp(-exponents)

    allowed = np.maximum(tolerance / 2, 3 * transform(angles)[-1])  # the grid's own limit
    for radius in range(2, 200):
        stencil = _fit(radius, points, finest, width)
        taps = stencil.fits[0] @ transform(stencil.angles)
        response = np.cos(np.outer(angles, np.arange(-radius, radius + 1))) @ taps
        if (abs(response * smoothing[:, None] - transform(angles)) <= allowed).all():
            break
    return stencil


@functools.lru_cache(maxsize=256)
def _fit(radius: int, points: int, finest: int, width: int) -> Stencil:
    angles, steps = np.linspace(0, np.pi, radius + 1 + _MORE_SAMPLES), np.arange(1, radius + 1)
    weights = np.where(angles == 0, _EXACT, 1.0)
    smoothing = (weights * _smoothing(angles, points, finest, width))[:, None]
    cosines = np.column_stack([np.ones(len(angles)), 2 * np.cos(np.outer(angles, steps))])
    even = np.linalg.pinv(smoothing * cosines) * weights
    odd = np.linalg.pinv(smoothing * 2 * np.sin(np.outer(angles, steps))) * weights
    fits = np.vstack([even[:0:-1], even]), np.vstack([-odd[::-1], 0 * angles, odd])
    return Stencil(radius, angles, np.array(fits))


def _smoothing(angles: Array, points: int, finest: int, width: int) -> Array:
    """The factor by which the windows damp a wave, on the way to this level and back."""
    cycles = angles / (2 * np.pi)
    return window_power(width, cycles) * (
        window_power(width, cycles * points / finest) if finest else 1
    )
