"""Structures that are summed together, in one way, for any number of small changes to them."""

import numpy as np

from rbsog.engine import Engine
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.structures.cells import naming
from rbsog.structures.values import Fields, Structures, Variables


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
        widths = structures.widths
        self.widths = np.zeros(len(atoms)) if widths is None else widths[self.atoms]
        self.periodic = structures.periodic[members]

    def variables(self, moments: Array) -> Variables:
        """The group as it stands, with these (channels, its atoms, 1 or 4) moments."""
        return Variables(self.positions, self.cells, self.widths, np.ascontiguousarray(moments))

    def fields(self, at: Variables, weights: Array) -> Fields:
        """The sums `at` or near its `variables`, with (members, channels) `weights`."""
        raise NotImplementedError

    def gradient(self, at: Variables, weights: Array) -> Variables:
        """Of the weighted energy, but that the derivative by the moments has no weights."""
        forces, virials, by_widths, potentials = self.fields(at, weights)
        _take_back_atoms(self.starts, at.positions, forces, virials)
        by_cells = np.linalg.solve(at.cells.transpose(0, 2, 1), -virials) * self.periodic[..., None]
        return Variables(-forces, by_cells, by_widths, potentials)

    def total(self, values: Array) -> Array:
        """Sum (..., atoms) values over the atoms of each member."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def largest(self, values: Array) -> Array:
        """The maximum of (atoms,) values in each member."""
        return np.maximum.reduceat(values, self.starts[:-1])


class EngineGroup(Group):
    """One structure of charges, on an `Engine`. It has no derivative by the widths.

    All its sums are of one step, so they share a grid or a random batch.
    """

    def __init__(
        self, structures: Structures, member: int, engine: Engine, step: int | None
    ) -> None:
        super().__init__(structures, np.array([member]))
        self._engine, self._step = engine, step
        if structures.widths is not None:
            engine.set_interactions(widths=self.widths)

    def fields(self, at: Variables, weights: Array) -> Fields:
        fields = Fields.zeros(1, at.moments)
        for channel, weight in enumerate(weights[0]):
            charges = at.moments[channel, :, 0]
            with naming(self.members[0]):
                result = self._engine.compute(
                    at.positions, at.cells[0], charges, step=self._step, potentials=True
                )
            self._step = result.step
            fields.forces[:] += weight * result.forces
            fields.virials[0] += weight * result.virial
            fields.potentials[channel, :, 0] = result.potentials
        return fields


@kernel
def _take_back_atoms(starts: Array, positions: Array, forces: Array, virials: Array) -> None:
    """A virial strains the atoms with the cell. Leave the part that is the cell's alone."""
    for n in range(len(virials)):
        for a, b in np.ndindex(3, 3):
            moment = 0.0
            for atom in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
                moment += positions[atom, a] * forces[atom, b]
            virials[n, a, b] -= moment
