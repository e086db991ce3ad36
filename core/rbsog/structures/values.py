"""Structures, and the derivatives of their energies."""

from typing import Any, NamedTuple

import numpy as np

from rbsog.geometry.cell import describe_cell
from rbsog.runtime.checks import finite_array
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import row, times
from rbsog.smearing import check_widths

MATRIX, INVERSE, RECIPROCAL = range(3)  # of `Lattices.matrices`
LENGTHS, HEIGHTS = range(2)  # of `Lattices.sizes`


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
    """What `Cell` knows, for many cells at once. A flat one has the volume zero, and nothing else."""

    bases: Array  # (structures, 3, 3)
    matrices: Array  # (structures, 3, 3, 3): the reduced cell, its inverse and its reciprocal
    sizes: Array  # (structures, 2, 3): the lengths and the heights
    volumes: Array

    @classmethod
    def of(cls, cells: Array) -> "Lattices":
        count = len(cells)
        shapes = (count, 3, 3), (count, 3, 3, 3), (count, 2, 3), (count,)
        lattices = cls(*map(np.zeros, shapes))
        _describe_all(cells, lattices)
        return lattices


class Crystals(NamedTuple):
    """Small periodic structures, as the kernels read them."""

    starts: Array  # (structures + 1,): the atoms are in order, and no structure is empty
    fractional: Array  # (atoms, 3)
    charges: Array
    lattices: Lattices

    @classmethod
    def of(cls, starts: Array, positions: Array, charges: Array, cells: Array) -> "Crystals":
        crystals = cls(starts, np.empty_like(positions), charges, Lattices.of(cells))
        _locate(positions, crystals)
        return crystals


@kernel
def _describe_all(cells: Array, lattices: Lattices) -> None:
    for n in range(len(cells)):
        basis = lattices.bases[n]
        basis[0, 0] = basis[1, 1] = basis[2, 2] = 1
        lattices.volumes[n] = describe_cell(
            cells[n], basis, lattices.matrices[n], lattices.sizes[n]
        )


@kernel
def _locate(positions: Array, crystals: Crystals) -> None:
    for n in range(len(crystals.starts) - 1):
        for atom in range(crystals.starts[n], crystals.starts[n + 1]):
            found = times(row(positions, atom), crystals.lattices.matrices[n, INVERSE])
            for d in range(3):
                crystals.fractional[atom, d] = found[d]
