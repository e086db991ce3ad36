"""Models of what each way to sum the far field costs one rank, in nanoseconds per step.

They are fitted to a Zen 3 core, and only their ratios matter. A choice never rests on a timing, nor
on the CPU's own vectors, so that machines agree.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.mesh.division import is_worth_dividing

_VECTOR_BYTES = 32
_PER_POINT = 7.0  # of one real FFT in single precision, with its share of the passes over the grid
_PER_BYTE = 0.4  # that is sent and received
_PER_MESSAGE = 5000  # with its latency and the Python around it
_PER_BYTE_OF_LINK = 0.08  # of 100 Gbit/s, which the ranks of a machine share


def direct_cost(atoms: float, modes: float, dtype: DTypeLike) -> float:
    """The second term is for the columns of families."""
    families = modes / 4 + modes ** (2 / 3) / 2
    return atoms / _lanes(dtype) * (4.5 * families + 15 * families ** (2 / 3)) + 100 * families


def whole_mesh_cost(
    atoms: float, points: float, width: int, dtype: DTypeLike, ranks: int = 1, machines: int = 1
) -> float:
    """Each rank sends the grid and gets it back. If the FFT is divided, it does so in four messages
    to every other rank, and most of them leave its machine."""
    size = np.dtype(dtype).itemsize
    sharers = ranks if is_worth_dividing(points, ranks) else 1
    crossing = sharers / machines * (1 - 1 / machines)
    per_byte = (ranks > 1) * _PER_BYTE + crossing * _PER_BYTE_OF_LINK
    per_point = 2 * _PER_POINT * size / 4 / sharers + 2 * size * per_byte
    messages = 4 * (sharers - 1) * _PER_MESSAGE
    return 1e5 + _stencil_cost(atoms, width, dtype) + points * per_point + messages


def local_mesh_cost(
    atoms: float, points: float, modes: float, width: int, dtype: DTypeLike
) -> float:
    """`points` are those of the padded box, which takes three FFTs and the neighbours' layers."""
    size = np.dtype(dtype).itemsize
    per_point = 3 * _PER_POINT * size / 4 + 2 * size * _PER_BYTE
    return 4e5 + _stencil_cost(atoms, width, dtype) + points * per_point + 100 * modes


def rest_of_step_cost(atoms: float) -> float:
    """Pairs, lists and the host's own work, as in water."""
    return 1e6 + 500 * atoms


def _stencil_cost(atoms: float, width: int, dtype: DTypeLike) -> float:
    return atoms * (25 + 1.4 * width**2 * math.ceil(width / _lanes(dtype)))


def _lanes(dtype: DTypeLike) -> int:
    return _VECTOR_BYTES // np.dtype(dtype).itemsize
