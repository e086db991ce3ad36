"""Recognising c12 / r^12 - c6 / r^6 in curves that can only be sampled.

The pair loop evaluates that form, with any of its cutoff modifiers, faster than it reads a table.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rbsog.interactions.modifiers import TruncatedCurve
from rbsog.runtime.memory import Array
from rbsog.runtime.numerics import find_root

_CLOSEST = 0.15  # of the cutoff: where both powers show
# In cutoffs, the ranges in which a switch is looked for. The powers are fitted below a range, and a
# switch's start is found from the energy at its end. The first range suffers less from rounding.
_SWITCH_RANGES = (0.5, 0.985), (0.3, 0.9995)
_CURVES_AT_ONCE = 128


def fit_twelve_six(
    sample: Callable[[Array, Array], Array], curves: int, grid: Array, cutoff: float, digits: int
) -> tuple[Array, Array, dict[str, Any]] | None:
    """Each curve's C12 and C6, and their modifier as keywords of `PairPotentials`; or else None.

    `sample(rows, r)` gives the energies (rows, r) of some of the curves, in eV and angstrom. All over
    the `grid` of distances, they must match to so many `digits` of the two powers' sizes.
    """

    def holds(rows: Array, modifier: dict[str, Any]) -> bool:
        repulsion, attraction = c12[rows, None], c6[rows, None]
        found = repulsion * _modified(1, 0, grid, cutoff, modifier)
        found += attraction * _modified(0, 1, grid, cutoff, modifier)
        sizes = abs(repulsion) * grid**-12 + abs(attraction) * grid**-6
        return bool((abs(found - sample(rows, grid)) <= 10.0**-digits * sizes).all())

    def modifiers(low: float, high: float) -> Iterator[dict[str, Any]]:
        yield from ({}, {"shift": True})
        row = abs(outermost).argmax()

        def miss(start: float, form: str) -> float:
            modifier = {"switch": start, "switch_form": form}
            return _modified(c12[row], c6[row], at, cutoff, modifier)[0] - outermost[row]

        for form in ("force", "charmm", "potential"):
            if miss(low, form) * miss(high, form) < 0:
                start = find_root(functools.partial(miss, form=form), low, high)
                yield {"switch": round(start, digits), "switch_form": form}

    everyone = np.arange(curves)
    blocks = np.split(everyone, range(_CURVES_AT_ONCE, curves, _CURVES_AT_ONCE))
    for low, high in _SWITCH_RANGES:
        x, at = np.linspace(_CLOSEST, low, 24), np.array([high * cutoff])
        energies, outermost = sample(everyone, x * cutoff), sample(everyone, at)[:, 0]
        if not (np.isfinite(energies).all() and np.isfinite(outermost).all()):
            return None
        c12, c6 = _fit_powers(energies, x, cutoff)
        for modifier in modifiers(low * cutoff, high * cutoff):
            if all(holds(rows, modifier) for rows in blocks):
                return c12, c6, modifier
    return None


def _fit_powers(energies: Array, x: Array, cutoff: float) -> tuple[Array, Array]:
    """C12 and C6 by least squares, from (curves, x) energies at the distances x, in cutoffs."""
    # A shift, and the force switch, add a constant. Times x^6, no sample drowns the others.
    basis = np.column_stack([x**-6, -np.ones_like(x), x**6])
    norms = np.linalg.norm(basis, axis=0)
    scaled = np.linalg.lstsq(basis / norms, (energies * x**6).T)[0]
    scaled[abs(scaled) < 1e-12 * abs(scaled).max(axis=0)] = 0
    return scaled[0] / norms[0] * cutoff**12, scaled[1] / norms[1] * cutoff**6


def _modified(c12: float, c6: float, r: Array, cutoff: float, modifier: dict[str, Any]) -> Array:
    return TruncatedCurve.twelve_six(c12, c6, cutoff, **modifier).modified(r)
