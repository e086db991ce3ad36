"""Models of what the direct sum and the mesh cost one process, in nanoseconds per step.

They are fitted to a Zen 3 core, and only their ratio matters. A choice never rests on a timing, nor
on the CPU's own vectors, so that machines agree.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

_VECTOR_BYTES = 32
_PER_POINT = 7.0  # of one real FFT in single precision, with its share of the passes over the grid


def direct_cost(atoms: float, modes: float, dtype: DTypeLike) -> float:
    """The nanoseconds of a direct sum. The power 2/3 counts the columns of families."""
    families = modes / 4 + modes ** (2 / 3) / 2
    return atoms / _lanes(dtype) * (4.5 * families + 15 * families ** (2 / 3)) + 100 * families


def mesh_cost(atoms: float, points: float, width: int, dtype: DTypeLike) -> float:
    """The nanoseconds to spread and gather with a window of this `width`, and for two FFTs."""
    stencils = atoms * (25 + 1.4 * width**2 * math.ceil(width / _lanes(dtype)))
    return 1e5 + stencils + points * 2 * _PER_POINT * np.dtype(dtype).itemsize / 4


def _lanes(dtype: DTypeLike) -> int:
    return _VECTOR_BYTES // np.dtype(dtype).itemsize
