"""Sorting a sum of Gaussians into levels. A wider Gaussian needs a coarser grid."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from rbsog.far.gaussians import Gaussians

_RATIO = 1.55  # of widths, from which a Gaussian starts a level. The default base exceeds it.


def level_starts(gaussians: Gaussians) -> Iterator[int]:
    """Yield the index of the narrowest Gaussian of each level."""
    first, widths = 0, gaussians.widths
    while first < len(widths):
        yield first
        first = int(widths.searchsorted(_RATIO * widths[first]))


def wider_from(gaussians: Gaussians, first: int) -> Gaussians:
    """The Gaussians from index `first` on, with the wavenumber limit lowered to suit them."""
    weights, widths, limit = gaussians
    return Gaussians(weights[first:], widths[first:], float(limit * widths[0] / widths[first]))


def narrow_levels(gaussians: Gaussians, count: int, tolerance: float) -> list[Gaussians]:
    """Group the first `count` Gaussians into levels, each with as few as meet the tolerance."""
    starts = [first for first in level_starts(gaussians) if first < count]
    levels = []
    for first, last in zip(starts, [*starts[1:], count], strict=True):
        weights, widths, limit = wider_from(gaussians, first)
        own = Gaussians(weights[: last - first], widths[: last - first], limit)
        levels.append(_fewest(own, tolerance / 30))
    return levels


def _fewest(gaussians: Gaussians, error: float) -> Gaussians:
    """As few Gaussians as give the same sum, to this `error` of its peak: each costs a convolution.

    They are the nodes of Gauss's rule in ln(width), with the weights, of one sign, as its measure.
    """
    weights, widths, limit = gaussians
    logs, r = np.log(widths / widths[0]), np.linspace(0, 4 * widths[-1], 200)[:, None]
    whole = (weights * np.exp(-((r / widths) ** 2))).sum(axis=1)
    for count in range(1, len(widths)):
        polynomials = chebvander(2 * logs / logs[-1] - 1, count - 1)
        basis = np.linalg.qr(np.sqrt(abs(weights))[:, None] * polynomials)[0]
        nodes, vectors = np.linalg.eigh(basis.T @ (logs[:, None] * basis))
        fewer = Gaussians(weights.sum() * vectors[0] ** 2, widths[0] * np.exp(nodes), limit)
        summed = (fewer.weights * np.exp(-((r / fewer.widths) ** 2))).sum(axis=1)
        if abs(summed - whole).max() <= error * abs(whole[0]):
            return fewer
    return gaussians
