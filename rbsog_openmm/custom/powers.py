"""Recognising c12 / r^12 - c6 / r^6 in sampled curves, with any ending that the engine has."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq

from rbsog import PairPotentials
from rbsog.hosting import Array, ended_energy

_FITTED = 0.15, 0.5  # of the cutoff: within any switch, and where both powers show
_AGREEMENT = 1e-6  # of the two terms' sizes


def fit_powers(
    radii: Array, energies: Array, cutoff: float
) -> tuple[Array, Array, dict[str, Any]] | None:
    """Each curve's C12 and C6, and the keywords of their ending, if those give all the samples."""
    if not np.isfinite(energies).all():
        return None
    x = radii / cutoff
    fitted = (_FITTED[0] < x) & (x < _FITTED[1])
    # A shift, and the force switch, add a constant. Times x^6, no sample drowns the others.
    basis = np.column_stack([x**-6, -np.ones_like(x), x**6])[fitted]
    norms = np.linalg.norm(basis, axis=0)
    scaled = np.linalg.lstsq(basis / norms, (energies * x**6)[:, fitted].T)[0]
    scaled[abs(scaled) < 1e-12 * abs(scaled).max(axis=0)] = 0
    c12, c6 = scaled[0] / norms[0] * cutoff**12, scaled[1] / norms[1] * cutoff**6

    def powers(repulsion: float, attraction: float, r: Array, ending: dict[str, Any]) -> Array:
        return ended_energy(
            PairPotentials([0], c12=repulsion, c6=attraction, **ending), 0, 0, r, cutoff
        )

    def endings() -> Iterator[dict[str, Any]]:
        yield from ({}, {"shift": True})
        row, at = abs(energies[:, -2]).argmax(), radii[-2:-1]

        def miss(start: float, form: str) -> float:
            ending = {"switch": start, "switch_form": form}
            return powers(c12[row], c6[row], at, ending)[0] - energies[row, -2]

        for form in ("force", "charmm", "potential"):
            if miss(_FITTED[1] * cutoff, form) * miss(at[0], form) < 0:
                start = brentq(miss, _FITTED[1] * cutoff, at[0], args=(form,))
                yield {"switch": round(start, 6), "switch_form": form}

    sizes = np.outer(abs(c12), radii**-12) + np.outer(abs(c6), radii**-6)
    for ending in endings():
        found = np.outer(c12, powers(1, 0, radii, ending)) + np.outer(
            c6, powers(0, 1, radii, ending)
        )
        if (abs(found - energies) <= _AGREEMENT * sizes).all():
            return c12, c6, ending
    return None
