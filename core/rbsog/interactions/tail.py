"""The tail correction: the energy that a cutoff and its modifier remove from a uniform fluid."""

import functools
import math
from typing import Any

import numpy as np
import scipy

from rbsog.interactions.modifiers import TruncatedCurve
from rbsog.runtime.memory import Array


def tail_integrand(curve: TruncatedCurve, order: int = 64) -> tuple[Array, Array]:
    """Distances (n,), and the parts (..., n) of the integral of r^2 dr times the missing energy.

    2 pi times their sum, in eV angstrom^3, is one ordered pair's share of (tail energy x volume).
    Callers judge from the parts whether the integral has converged.
    """
    start = curve.switch or curve.cutoff
    edges = tuple(sorted({start, curve.cutoff, *(r for r in curve.breaks if r > start)}))
    r, volumes = _shells(edges, order)
    missing, inside = np.array(curve.energy(r)), np.count_nonzero(r < curve.cutoff)
    within = missing[..., :inside]
    if curve.shift or curve.switch_form == "force":
        within -= curve.modified(r[:inside], within)
    else:  # the modifier is a factor, which is kept, since a formula may change at every step
        within -= within * _factors(edges, order, curve.cutoff, curve.switch, curve.switch_form)
    return r, missing * volumes


@functools.lru_cache(maxsize=32)
def twelve_six_tails(cutoff: float, switch: float | None, form: str, shift: bool) -> Array:
    """A pair's share of (tail energy x volume) for r^-12 and for -r^-6, with this modifier."""
    modifier = {"switch": switch, "switch_form": form, "shift": shift}
    curves = (TruncatedCurve.twelve_six(c12, 1 - c12, cutoff, **modifier) for c12 in (1, 0))
    return np.array([2 * math.pi * tail_integrand(curve)[1].sum() for curve in curves])


@functools.lru_cache(maxsize=64)
def _factors(edges: tuple[float, ...], order: int, cutoff: float, *switch: Any) -> Array:
    """The fraction of the energy that a switch keeps, in the shells within the cutoff."""
    r = _shells(edges, order)[0]
    return TruncatedCurve(np.ones_like, cutoff, *switch).modified(r[r < cutoff])


@functools.lru_cache(maxsize=64)
def _shells(edges: tuple[float, ...], order: int) -> tuple[Array, Array]:
    """Distances, and their weights in an integral of r^2 dr over all space.

    They come shell by shell, outwards. Within the first edge a constant is missing, at most, so one
    point serves. From each edge to the next, and from the last to infinity, Gauss's rule of this order
    is taken in 1 / r.
    """
    (nodes, weights), inverses = _gauss_rule(order), np.append(np.divide(1, edges), 0)
    halves = -np.diff(inverses)[:, None] / 2
    r = 1 / (inverses[1:, None] + halves * (nodes + 1))
    return np.append(0.99 * edges[0], r), np.append(edges[0] ** 3 / 3, r**4 * halves * weights)


@functools.cache
def _gauss_rule(order: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights from -1 to 1. SciPy is slow to import, and NumPy at high orders."""
    return (np.polynomial.legendre.leggauss if order < 100 else scipy.special.roots_legendre)(order)
