"""Structures, and the derivatives of their energies.

The sources are called moments, and have shape (channels, atoms, 1 or 4): each atom's charge in e and,
if there are four numbers, its dipole in e angstrom. Channels do not interact.
"""

from typing import Any, NamedTuple

import numpy as np

from rbsog.geometry.cell import describe_cell
from rbsog.interactions.smearing import check_widths
from rbsog.runtime.checks import finite_array
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array

MATRIX, INVERSE, RECIPROCAL = range(3)  # of `Lattices.matrices`
LENGTHS, HEIGHTS = range(2)  # of `Lattices.sizes`

_UNIT = np.eye(3)
_FARTHEST = 1e9  # angstrom from the origin, where a position has seven decimals left


class Structures(NamedTuple):
    """Atoms in any order, in angstrom. A lattice vector of zeros marks an axis that is open."""

    positions: Array  # (atoms, 3)
    cells: Array  # (structures, 3, 3), a vector per row
    owners: Array  # (atoms,): the structure of each
    widths: Array | None  # (atoms,): the standard deviations of Gaussian charges and dipoles
    periodic: Array  # (structures, 3): whether each lattice vector is not zero
    by_widths: bool  # whether the derivative by the widths is wanted

    @classmethod
    def of(
        cls, positions: Any, cells: Any, owners: Array, widths: Any = None, by_widths: bool = False
    ) -> "Structures":
        """Check the arrays. `owners` are integers, one for each atom."""
        positions = finite_array("positions", positions, (None, 3))
        if abs(positions).max(initial=0) > _FARTHEST:
            raise ValueError(
                f"atom {abs(positions).max(axis=1).argmax()} is more than {_FARTHEST:.0e} A from the "
                "origin. If a simulation has blown up, check its time step."
            )
        cells = finite_array("the cells", cells, (None, 3, 3))
        if len(strays := np.flatnonzero((owners < 0) | (owners >= len(cells)))):
            raise ValueError(
                f"atom {strays[0]} belongs to structure {owners[strays[0]]}, but there are "
                f"{len(cells)} cells. Give one for each structure, and count from 0."
            )
        by_widths &= widths is not None
        if widths is not None:
            widths = check_widths(widths, len(positions))
            if widths.max(initial=0) > _FARTHEST:
                raise ValueError(
                    f"a width is {widths.max():.1e} A. Check the model, and the units."
                )
            widths = widths if by_widths or widths.any() else None
        return cls(positions, cells, owners, widths, np.asarray(cells.any(axis=2)), by_widths)


class Variables(NamedTuple):
    """All that the energy depends on. Its gradient and a direction have the same four parts."""

    positions: Array  # (atoms, 3)
    cells: Array  # (structures, 3, 3); a derivative is at fixed Cartesian positions and dipoles
    widths: Array  # (atoms,), which are zero for points
    moments: Array  # (channels, atoms, 1 or 4)


class GroupSums(NamedTuple):
    """What the sums over a group of structures add up, in eV, angstrom and e.

    The first three belong to the weighted sum of the channels' energies. The last has no weights.
    """

    forces: Array  # (atoms, 3)
    virials: Array  # (structures, 3, 3): -dE/d(strain), which moves the atoms and turns no dipole
    by_widths: Array  # (atoms,)
    potentials: Array  # dE/d(moments): the potential, and then minus the electric field

    @classmethod
    def zeros(cls, structures: int, moments: Array) -> "GroupSums":
        """Empty sums for so many structures, whose atoms have these moments."""
        atoms = moments.shape[1]
        return cls(*map(np.zeros, ((atoms, 3), (structures, 3, 3), atoms, moments.shape)))


class Lattices(NamedTuple):
    """What `Cell` knows, for many cells at once. A flat one has the volume zero, and nothing else."""

    bases: Array  # (structures, 3, 3): the reduced cell in terms of the given one
    matrices: Array  # (structures, 3, 3, 3): the reduced cell, its inverse and its reciprocal
    sizes: Array  # (structures, 2, 3): the lengths and the heights
    volumes: Array

    @classmethod
    def of(cls, cells: Array, like: "Lattices | None" = None) -> "Lattices":
        """Reduce (structures, 3, 3) cells. They keep the bases of the ones that they are `like`."""
        count = len(cells)
        bases = np.zeros((count, 3, 3)) + _UNIT if like is None else like.bases.copy()
        lattices = cls(bases, np.zeros((count, 3, 3, 3)), np.zeros((count, 2, 3)), np.zeros(count))
        _describe_all(cells, lattices)
        return lattices

    def select(self, members: Array) -> "Lattices":
        """The lattices of the structures with these ascending indices."""
        return self if len(members) == len(self.bases) else Lattices(*(a[members] for a in self))


@kernel
def _describe_all(cells: Array, lattices: Lattices) -> None:
    for n in range(len(cells)):
        lattices.volumes[n] = describe_cell(
            cells[n], lattices.bases[n], lattices.matrices[n], lattices.sizes[n]
        )
