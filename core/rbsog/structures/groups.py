"""Structures that are summed together, in one way, for any number of small changes to them."""

import numpy as np

from rbsog.engine import Engine
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.structures.cells import naming
from rbsog.structures.values import INVERSE, Derivatives, Fields, Lattices, Structures


class Group:
    """Some `members` of the structures, none of them empty. Its arrays follow their order.

    The open axes of the structures' cells must have been closed.
    """

    def __init__(self, structures: Structures, members: Array) -> None:
        chosen = np.zeros(len(structures.cells), bool)
        chosen[members] = True
        atoms = np.flatnonzero(chosen[structures.owners])
        owners = structures.owners[atoms]
        self.atoms: Array | slice = slice(atoms[0], atoms[-1] + 1)  # the usual case, with no copies
        if atoms[-1] - atoms[0] >= len(atoms) or (owners[1:] < owners[:-1]).any():
            self.atoms = atoms[np.argsort(owners, kind="stable")]
        self.members, self.sizes = members, np.bincount(owners)[members]
        self.owners = np.arange(len(members)).repeat(self.sizes)
        self.starts = np.concatenate([[0], self.sizes.cumsum()])
        self.positions, self.cells = structures.positions[self.atoms], structures.cells[members]
        self.widths = None if structures.widths is None else structures.widths[self.atoms]
        self.periodic = structures.periodic[members]

    def fields(self, positions: Array, cells: Array, charges: Array) -> Fields:
        raise NotImplementedError

    def gradient(self, positions: Array, cells: Array, charges: Array) -> Derivatives:
        forces, virials, potentials = self.fields(positions, cells, charges)
        _take_back_atoms(self.starts, positions, forces, virials)
        lattices = Lattices.of(cells)
        inverses = (lattices.matrices[:, INVERSE] @ lattices.bases).transpose(0, 2, 1)
        by_cells = inverses @ -virials * self.periodic[..., None]
        return Derivatives(-forces, by_cells, potentials)

    def total(self, values: Array) -> Array:
        """Over the atoms of each member."""
        return np.add.reduceat(values, self.starts[:-1])

    def largest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts[:-1])


class Large(Group):
    """One structure, on an engine. All its sums are of one step, so they share a grid or a batch."""

    def __init__(
        self, structures: Structures, member: int, engine: Engine, step: int | None
    ) -> None:
        super().__init__(structures, np.array([member]))
        self._engine, self._step = engine, step
        if self.widths is not None:
            engine.set_interactions(widths=self.widths)

    def fields(self, positions: Array, cells: Array, charges: Array) -> Fields:
        with naming(self.members[0]):
            result = self._engine.compute(
                positions, cells[0], charges, step=self._step, potentials=True
            )
        self._step = result.step
        assert result.potentials is not None
        return Fields(result.forces, result.virial[None].copy(), result.potentials)


@kernel
def _take_back_atoms(starts: Array, positions: Array, forces: Array, virials: Array) -> None:
    """A virial strains the atoms with the cell. Leave the part that is the cell's alone."""
    for n in range(len(virials)):
        for a, b in np.ndindex(3, 3):
            moment = 0.0
            for atom in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
                moment += positions[atom, a] * forces[atom, b]
            virials[n, a, b] -= moment
