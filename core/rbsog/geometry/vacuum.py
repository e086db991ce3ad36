"""The vacuum that keeps a slab apart from its images: finding it, and adding it."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.runtime.checks import finite_array
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, cross, dot, norm2, row, scaled
from rbsog.settings import Settings

_BINS = 512


def gather_slab(positions: Array, cell: Cell, settings: Settings, comm: Communicator) -> Array:
    """Move atoms by lattice vectors so that the widest gap lies outside the slab."""
    axis = settings.slab_axis
    normal, height = slab_normal(cell.given, axis)
    layer = np.einsum("ij,j->i", positions, normal / height)
    bins = np.floor(layer * _BINS).astype(int) % _BINS
    occupied = np.flatnonzero(comm.sum(np.bincount(bins, minlength=_BINS).astype(float)))
    if not len(occupied):
        return positions
    gaps = np.diff(occupied, append=occupied[0] + _BINS)
    middle = (occupied[gaps.argmax()] + (gaps.max() + 1) / 2) / _BINS
    return positions - np.outer(np.ceil(layer - middle), cell.given[axis])


def vacuum_warning(
    positions: Array, cell: Cell, settings: Settings, comm: Communicator
) -> str | None:
    """A warning if the slab is too near its images, or None. The slab must be in one piece."""
    axis = settings.slab_axis
    normal, height = slab_normal(cell.given, axis)
    z = np.einsum("ij,j->i", positions, normal)
    ends = comm.gather(np.array([z.min(initial=math.inf), z.max(initial=-math.inf)]))
    gap = abs(height) - (ends[:, 1].max() - ends[:, 0].min())
    if gap >= (enough := _vacuum_for(1e-2, cell.given, settings)):
        return None
    return (
        f'boundary="slab" has {max(0, gap):.1f} A of vacuum along axis {axis}, so the slab feels its '
        f"images. Give it {enough:.0f} A for 1% accuracy, or "
        f"{_vacuum_for(settings.tolerance, cell.given, settings):.0f} A for the tolerance, and keep "
        "atoms from drifting into it."
    )


def pad_slab(
    positions: ArrayLike, vectors: ArrayLike, settings: Settings, previous: Array | None
) -> Array:
    """The cell with its open axis replaced by a normal that leaves enough vacuum.

    The `previous` padding is kept while it serves, since a new one costs new lists and modes.
    """
    padded, axis = np.array(vectors, dtype=float), settings.slab_axis
    normal, _ = slab_normal(padded, axis)
    z = np.einsum("ij,j->i", finite_array("positions", positions, (None, 3)), normal)
    thickness = float(np.ptp(z)) if len(z) else 0.0
    # The vacuum must also be the widest gap, for `gather_slab` to recognise it.
    needed = thickness + max(_vacuum_for(settings.tolerance, padded, settings), 1.1 * thickness)
    height = 0.0 if previous is None else float(np.linalg.norm(previous[axis]))
    padded[axis] = normal * (height if needed <= height <= 1.5 * needed else 1.15 * needed)
    return padded


def _vacuum_for(error: float, vectors: Array, settings: Settings) -> float:
    """The vacuum, in angstrom, that brings the images' interaction down to a relative `error`.

    They interact as exp(-2 pi gap / L), with L the longest wavelength in the plane.
    """
    in_plane = vectors.copy()
    in_plane[settings.slab_axis] = slab_normal(vectors, settings.slab_axis)[0]
    wavelength = Cell.of(in_plane).heights.max()
    return max(settings.longest_cutoff, wavelength * math.log(1 / error) / (2 * math.pi))


def slab_normal(vectors: Array, axis: int) -> tuple[Array, float]:
    """The unit normal to the other two lattice vectors, and the signed height along it."""
    normal = np.cross(vectors[axis - 2], vectors[axis - 1])
    if not 0 < (area := np.linalg.norm(normal)) < math.inf:
        raise ValueError(
            f"the slab's cell {vectors.tolist()} is zero, flat or not finite in its plane. Give "
            "two independent lattice vectors on the periodic axes."
        )
    return normal / area, float(vectors[axis] @ normal / area)


@inline
def normal_of(vectors: Array, axis: int) -> tuple[Triple, float]:
    """The slab's unit normal and height, as `slab_normal` gives them, compiled and unchecked."""
    normal = cross(row(vectors, (axis + 4) % 3), row(vectors, (axis + 5) % 3))
    normal = scaled(1 / math.sqrt(norm2(normal)), normal)
    return normal, dot(row(vectors, (axis + 3) % 3), normal)
