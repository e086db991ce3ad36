"""The paper's core-shell kernel (section 3.4), for a cutoff of one.

In the core F is its Taylor series in r^2. In the shell the near kernel and its force are
interpolated linearly in a table that the bits of r^2, as a float32, index.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.runtime.compiler import method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, horner, look_up, where
from rbsog.split import Split, solve_split

_MANTISSA_BITS = 23  # of a float32


class CoreShell(NamedTuple):
    """The paper's near kernel: a series within a core radius, and a table in the shell beyond."""

    taylor: tuple[float, ...]
    core_radius2: float
    lines: Array  # (entries, 4): intercept and slope in r^2 of N(r), then of -N'(r) / r
    drop: int  # the low mantissa bits that the index leaves out
    keep: int  # the mask of the bits that make the index

    @method
    def coulomb(self, r2: Vector, inverse_r: Vector, inverse_r2: Vector) -> tuple[Vector, Vector]:
        far, slope = horner(self.taylor, r2)
        energy, energy_rise, force, force_rise = look_up(self.lines, r2, self.drop, self.keep)
        energy = where(r2 < 1, energy + energy_rise * r2, 0)
        force = where(r2 < 1, force + force_rise * r2, 0)
        in_core = r2 < self.core_radius2
        return (
            where(in_core, inverse_r - far, energy),
            where(in_core, inverse_r * inverse_r2 + 2 * slope, force),
        )


def build_table(
    split: Split, tolerance: float, options: Mapping[str, float], dtype: DTypeLike
) -> CoreShell:
    """The core-shell kernel of a split, to a tolerance.

    It has the paper's Q = 4, r_in = 2 A (at r_c = 10 A), B_exp = 3 and B_man = 9, unless `options`
    say otherwise. Q and B_man grow where the tolerance needs it.
    """
    unit = solve_split(1.0, split.base)
    core = options.get("core_radius", 0.2 * split.cutoff) / split.cutoff

    def taylor(n: int) -> float:  # Eq. 3.26, which lacks the alternating sign
        return (
            (-1) ** n * float((unit.weights * unit.widths ** (-2.0 * n)).sum()) / math.factorial(n)
        )

    enough = (q for q in range(4, 40) if abs(taylor(q + 1)) * core ** (2 * q + 2) < tolerance / 10)
    terms = int(options.get("terms") or next(enough, 40))
    mantissa = int(options.get("mantissa_bits", max(9, math.ceil(-math.log2(tolerance) / 2) + 1)))
    exponent = int(options.get("exponent_bits", 3))

    drop, keep = _MANTISSA_BITS - mantissa, (1 << exponent + mantissa) - 1
    first, last = np.array([core**2, 1], np.float32).view(np.int32) >> drop
    if last - first > keep:
        raise ValueError(
            f"exponent_bits={exponent} cannot span the shell from core_radius to the cutoff: "
            "raise one of the two"
        )
    bins = np.arange(first, last + 2, dtype=np.int32)
    r2 = (bins << drop).view(np.float32).astype(float)
    value, slope = unit.far(r2)
    lines = np.zeros((keep + 1, 4), dtype)
    for column, samples in ((0, r2**-0.5 - value), (2, r2**-1.5 + 2 * slope)):
        rise = np.diff(samples) / np.diff(r2)
        lines[bins[:-1] & keep, column] = samples[:-1] - rise * r2[:-1]
        lines[bins[:-1] & keep, column + 1] = rise
    # Q terms of the force are Q + 1 of the potential.
    return CoreShell(tuple(taylor(n) for n in range(terms + 1)), core**2, lines, drop, keep)
