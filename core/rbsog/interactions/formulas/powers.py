"""Recognising c12 / r^12 - c6 / r^6 in curves, with any cutoff modifier that the engine has."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rbsog.interactions.modifiers import modified_energy
from rbsog.interactions.potentials import PairPotentials
from rbsog.runtime.memory import Array
from rbsog.runtime.numerics import find_root

_FITTED = 0.15, 0.5  # of the cutoff: within any switch, and where both powers show
_SWITCHED = 0.985  # of the cutoff: beyond the start of any switch
_AGREEMENT = 1e-6  # of the two terms' sizes
_CURVES_AT_ONCE = 128


def fit_powers(
    sample: Callable[[Array, Array], Array], curves: int, grid: Array, cutoff: float
) -> tuple[Array, Array, dict[str, Any]] | None:
    """Each curve's C12 and C6, and the keywords of their modifier, if those hold all over the `grid`.

    `sample` gives the energies of some of the curves, a row for each, at some distances.
    """
    everyone, x, at = np.arange(curves), np.linspace(*_FITTED, 24), np.array([_SWITCHED * cutoff])
    energies, outermost = sample(everyone, x * cutoff), sample(everyone, at)[:, 0]
    if not (np.isfinite(energies).all() and np.isfinite(outermost).all()):
        return None
    # A shift, and the force switch, add a constant. Times x^6, no sample drowns the others.
    basis = np.column_stack([x**-6, -np.ones_like(x), x**6])
    norms = np.linalg.norm(basis, axis=0)
    scaled = np.linalg.lstsq(basis / norms, (energies * x**6).T)[0]
    scaled[abs(scaled) < 1e-12 * abs(scaled).max(axis=0)] = 0
    c12, c6 = scaled[0] / norms[0] * cutoff**12, scaled[1] / norms[1] * cutoff**6

    def powers(repulsion: float, attraction: float, r: Array, modifier: dict[str, Any]) -> Array:
        potentials = PairPotentials([0], c12=repulsion, c6=attraction, **modifier)
        return modified_energy(potentials, 0, 0, r, cutoff)

    def modifiers() -> Iterator[dict[str, Any]]:
        yield from ({}, {"shift": True})
        row = abs(outermost).argmax()

        def miss(start: float, form: str) -> float:
            modifier = {"switch": start, "switch_form": form}
            return powers(c12[row], c6[row], at, modifier)[0] - outermost[row]

        for form in ("force", "charmm", "potential"):
            if miss(_FITTED[1] * cutoff, form) * miss(at[0], form) < 0:
                start = find_root(functools.partial(miss, form=form), _FITTED[1] * cutoff, at[0])
                yield {"switch": round(start, 6), "switch_form": form}

    def holds(rows: Array, modifier: dict[str, Any]) -> bool:
        repulsion, attraction = c12[rows, None], c6[rows, None]
        found = repulsion * powers(1, 0, grid, modifier) + attraction * powers(0, 1, grid, modifier)
        sizes = abs(repulsion) * grid**-12 + abs(attraction) * grid**-6
        return bool((abs(found - sample(rows, grid)) <= _AGREEMENT * sizes).all())

    blocks = np.split(everyone, range(_CURVES_AT_ONCE, curves, _CURVES_AT_ONCE))
    for modifier in modifiers():
        if all(holds(rows, modifier) for rows in blocks):
            return c12, c6, modifier
    return None
