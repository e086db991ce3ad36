"""What has been read from CustomNonbondedForces, as plain data in the engine's units."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from rbsog import PairPotentials
from rbsog.hosting import Array


@dataclass(frozen=True)
class CustomPairs:
    """C12 and C6 for each pair of types, or else a sampled curve."""

    sources: list[str]  # the XML of the forces, for the way back
    types: Array  # (atoms,)
    c12: Array  # (types, types)
    c6: Array
    radii: Array  # (samples,)
    curves: Array  # (distinct curves, samples)
    curve_of: Array  # (types, types): a row of `curves`, or -1 for none
    switch: float | None = None
    switch_form: str = "potential"
    shift: bool = False
    tail: float = 0.0  # the long-range correction times the volume
    dispersion: bool = False

    @functools.cached_property
    def potentials(self) -> PairPotentials:
        curves = [_Sampled(self.radii, energies) for energies in self.curves]
        inner = np.array([curve.inner for curve in curves] + [0.0])[self.curve_of]
        pairs = np.argwhere(np.triu(self.curve_of >= 0)).tolist()
        firsts = np.unique(self.types, return_index=True)[1]
        return PairPotentials(
            self.types,
            c12=self.c12,
            c6=self.c6,
            curves={(a, b): curves[self.curve_of[a, b]] for a, b in pairs},
            inner=inner,
            switch=self.switch,
            switch_form=self.switch_form,
            shift=self.shift,
            tail=np.full(len(self.types), self.tail / len(self.types)) if self.tail else False,
            dispersion=self.dispersion,
            names=[f"of particle {first}" for first in firsts],
        )


class _Sampled:
    """A spline in ln r, from where the samples stop overflowing."""

    def __init__(self, radii: Array, energies: Array) -> None:
        from scipy.interpolate import make_interp_spline  # slow to import

        overflowing = np.flatnonzero(~(abs(energies) < 1e60))
        first = overflowing[-1] + 1 if len(overflowing) else 0
        if radii[min(first, len(radii) - 1)] > radii[-1] / 2:
            raise ValueError("its energy is not finite")
        self.inner = math.nextafter(radii[first], math.inf)
        self._spline = make_interp_spline(np.log(radii[first:]), energies[first:], k=7)

    def __call__(self, r: Array) -> Array:
        return self._spline(np.log(r))
