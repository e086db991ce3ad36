"""Finding the breaks of a curve: where its value, slope or curvature jumps.

A smooth curve's sixth differences are tiny, and a break's stand out among them. On a grid that is
n times finer, a break's shrink by n^2 at most, which tells it from a feature that is merely sharp.
"""

import math
from collections.abc import Iterable

import numpy as np

from rbsog.interactions.modifiers import Curve
from rbsog.runtime.memory import Array

ASIDE = 1e-12  # how far from a break, relative to r, each of its sides is read
LEAST_ENERGY = 0.01  # eV: errors are relative to the curve, but to no less than this
_MOST = 32  # more than these are the corners of an interpolation
_ORDER, _SPACING, _ZOOM = 6, 2e-3, 16
_PROMINENCE = 100


def find_breaks(
    curve: Curve,
    start: float,
    stop: float,
    tolerance: float,
    named: Iterable[float] = (),
    likely: Iterable[float] = (),
) -> list[float]:
    """A curve's breaks between two distances, in order. The `named` ones are always among them.

    Where one of the `likely` distances will do, it is taken, so that curves share their breaks.
    """
    given = sorted({r for r in named if start * (1 + 4 * ASIDE) < r < stop * (1 - 4 * ASIDE)})
    pieces, found = list(zip([start, *given], [*given, stop], strict=True)), list[float]()
    while pieces and len(found) <= _MOST:
        low, high = pieces.pop()
        if r := _strongest(curve, low * (1 + ASIDE), high * (1 - ASIDE), tolerance, likely):
            found.append(r)
            pieces += [(low, r), (r, high)]
    return sorted(given + found) if len(found) <= _MOST else given


def around(values: Array, least: float) -> Array:
    """The size of the values within a few percent of r, so that a steep zero is no special point."""
    return np.maximum(least, _running_maximum(abs(values), len(values) // 200 + 3))


def _strongest(
    curve: Curve, low: float, high: float, tolerance: float, likely: Iterable[float]
) -> float | None:
    if high < low * (1 + 1e-9):
        return None
    r = np.geomspace(low, high, max(64, math.ceil(math.log(high / low) / _SPACING)))
    energies = curve(r)
    spikes = abs(np.diff(energies, _ORDER))
    relative = spikes / around(energies, LEAST_ENERGY)[_ORDER // 2 : -_ORDER // 2]
    peaks, gap = _running_maximum(relative, _ORDER + 1), 2 * _ORDER
    beside = np.pad(peaks, gap, constant_values=np.inf)
    background = np.minimum(beside[: -2 * gap], beside[2 * gap :])
    least = np.maximum(_PROMINENCE * background, max(1e-11, tolerance / 1000))
    suspects = np.flatnonzero((relative == peaks) & (relative > least))
    for n in suspects[np.argsort(-relative[suspects])][:_MOST]:
        window = _stencil(r, n)
        closer, spike = _zoom(curve, _zoom(curve, window)[0])
        if spike > spikes[n] / _ZOOM**5:
            if shared := [each for each in likely if window[0] < each < window[1]]:
                return min(shared, key=lambda each: abs(each - closer[0]))
            while closer[1] > closer[0] * (1 + ASIDE / 4):
                closer = _zoom(curve, closer)[0]
            return sum(closer) / 2
    return None


def _zoom(curve: Curve, window: tuple[float, float]) -> tuple[tuple[float, float], float]:
    """The part of the window that holds its largest difference, and the size of that."""
    r = np.linspace(*window, _ZOOM * (_ORDER + 2) + 1)
    spikes = abs(np.diff(curve(r), _ORDER))
    return _stencil(r, int(spikes.argmax())), float(spikes.max())


def _stencil(r: Array, n: int) -> tuple[float, float]:
    """The points of the nth difference, and one more on each side."""
    return float(r[max(0, n - 1)]), float(r[min(len(r) - 1, n + _ORDER + 1)])


def _running_maximum(values: Array, size: int) -> Array:
    from scipy.ndimage import maximum_filter1d  # slow to import

    return maximum_filter1d(values, size)
