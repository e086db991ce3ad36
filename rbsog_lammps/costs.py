"""Rough costs of LAMMPS's solver and of ours, for leaving it the runs that we would slow down.

They are seconds on one core, from `benchmarks/lammps_speed.py` and the wheel of LAMMPS. Only gross
differences decide anything, and never a timing, so a script always takes the same path.
"""

import math

from rbsog.hosting import Array
from rbsog_lammps.description import Setup

_CURVE, _SAVED = 4e-3, 5e-6  # to tabulate one; for an atom in a step, by taking over the pair style
_OUR_POINT = 1.2e-8  # of our mesh
_THEIR_POINT, _THEIR_ATOM, _THEIR_PAIR, _THEIR_MODE = 1e-7, 6e-7, 1.2e-8, 6e-9
_NOTICEABLE_SETUP, _NOTICEABLE_STEP = 2.0, 2e-3


def tables_pay(curves: int, atoms: float, steps: int) -> bool:
    """Whether a run with so many atoms on each rank wins back the time to tabulate its curves."""
    return curves * _CURVE < _NOTICEABLE_SETUP + atoms * steps * _SAVED


def mesh_points(setup: Setup, edges: Array, tolerance: float) -> float:
    """Of our mesh for erf(g r) / r, in a box with these edges. A slab gets vacuum for the tolerance."""
    digits, (x, y, z) = -math.log(tolerance), edges
    if setup.slab_factor:
        z += max(z, max(x, y) * digits / (2 * math.pi))
    per_length = 1.3 * 2 * setup.screening * math.sqrt(digits) / math.pi
    return x * y * z * per_length**3


def k_space_sum_pays(setup: Setup, edges: Array, atoms: float, tolerance: float) -> bool:
    """Whether our k-space sum alone is about as fast as LAMMPS's, or faster."""
    theirs = setup.grid_points * _THEIR_POINT + atoms * _THEIR_ATOM
    if not setup.grid_points:
        modes = edges.prod() * (setup.slab_factor or 1) * setup.screening**3
        theirs = atoms * modes * _THEIR_MODE
    return mesh_points(setup, edges, tolerance) * _OUR_POINT < theirs + _NOTICEABLE_STEP
