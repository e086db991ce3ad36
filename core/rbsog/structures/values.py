"""Structures, and the derivatives of their energies."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbsog.runtime.checks import finite_array
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, norm2, row
from rbsog.smearing import check_widths


class Structures(NamedTuple):
    """Atoms in any order, in angstrom. A lattice vector of zeros marks an axis that is open."""

    positions: Array  # (atoms, 3)
    cells: Array  # (structures, 3, 3), a vector per row
    owners: Array  # (atoms,): the structure of each
    widths: Array | None  # (atoms,): of Gaussian charges
    periodic: Array  # (structures, 3): whether each lattice vector is not zero

    @classmethod
    def of(cls, positions: Any, cells: Any, owners: Array, widths: Any = None) -> "Structures":
        """Check them. `owners` are integers, one for each atom."""
        positions = finite_array("positions", positions, (None, 3))
        cells = finite_array("the cells", cells, (None, 3, 3))
        if len(strays := np.flatnonzero((owners < 0) | (owners >= len(cells)))):
            raise ValueError(
                f"atom {strays[0]} belongs to structure {owners[strays[0]]}, but there are "
                f"{len(cells)} cells. Give one for each structure, and count from 0."
            )
        widths = None if widths is None else check_widths(widths, len(positions))
        return cls(positions, cells, owners, widths, np.asarray(cells.any(axis=2)))


class Derivatives(NamedTuple):
    """Of each structure's energy, or a direction in which to move. Channels may come first."""

    positions: Array  # (..., atoms, 3)
    cells: Array  # (..., structures, 3, 3), at fixed Cartesian positions
    charges: Array  # (..., atoms)


class Fields(NamedTuple):
    """What the sums over a group of structures add up, in eV, angstrom and e."""

    forces: Array  # (atoms, 3)
    virials: Array  # (structures, 3, 3)
    potentials: Array  # (atoms,)

    @classmethod
    def zeros(cls, atoms: int, structures: int) -> "Fields":
        return cls(np.zeros((atoms, 3)), np.zeros((structures, 3, 3)), np.zeros(atoms))


class Lattices(NamedTuple):
    """What `Cell` knows, for many cells at once."""

    matrices: Array  # (structures, 3, 3)
    reciprocals: Array  # likewise
    lengths: Array  # (structures, 3)
    heights: Array
    volumes: Array

    @classmethod
    def of(cls, matrices: Array) -> "Lattices":
        lengths, heights = np.empty((2, len(matrices), 3))
        lattices = cls(matrices, np.empty_like(matrices), lengths, heights, np.empty(len(matrices)))
        _measure(lattices)
        return lattices


class Crystals(NamedTuple):
    """Small periodic structures, as the kernels read them."""

    starts: Array  # (structures + 1,): the atoms are in order, and no structure is empty
    fractional: Array  # (atoms, 3)
    charges: Array
    lattices: Lattices

    @classmethod
    def of(cls, starts: Array, positions: Array, charges: Array, matrices: Array) -> "Crystals":
        crystals = cls(starts, np.empty_like(positions), charges, Lattices.of(matrices))
        _locate(positions, crystals)
        return crystals


@kernel
def _measure(lattices: Lattices) -> None:
    for n in range(len(lattices.volumes)):
        matrix = lattices.matrices[n]
        for d in range(3):
            own, b, c = row(matrix, d), row(matrix, (d + 1) % 3), row(matrix, (d + 2) % 3)
            face = b[1] * c[2] - b[2] * c[1], b[2] * c[0] - b[0] * c[2], b[0] * c[1] - b[1] * c[0]
            volume = _dot(own, face)
            for axis in range(3):
                lattices.reciprocals[n, d, axis] = 2 * math.pi / volume * face[axis]
            lattices.lengths[n, d] = math.sqrt(norm2(own))
            lattices.heights[n, d] = abs(volume) / math.sqrt(norm2(face))
            lattices.volumes[n] = abs(volume)


@kernel
def _locate(positions: Array, crystals: Crystals) -> None:
    for n in range(len(crystals.starts) - 1):
        for d in range(3):
            wavevector = row(crystals.lattices.reciprocals[n], d)
            for atom in range(crystals.starts[n], crystals.starts[n + 1]):
                crystals.fractional[atom, d] = _dot(row(positions, atom), wavevector) / (
                    2 * math.pi
                )


@inline
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
