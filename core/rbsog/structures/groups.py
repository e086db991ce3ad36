"""Structures that are summed together, in one way, for any number of small changes to them."""

import numpy as np

from rbsog.engine import Engine
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.structures.cells import naming
from rbsog.structures.values import GroupSums, Structures, Variables


class StructureGroup:
    """Some `members` of the structures, none of them empty. Its arrays follow their order.

    The open axes of the structures' cells must have been closed.
    """

    def __init__(self, structures: Structures, members: Array) -> None:
        chosen = np.zeros(len(structures.cells), bool)
        chosen[members] = True
        (atoms,) = chosen[structures.owners].nonzero()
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

    def fields(self, at: Variables, weights: Array) -> GroupSums:
        """The forces, virials and potentials `at` some variables, with (members, channels) weights."""
        raise NotImplementedError

    def gradient(self, at: Variables, weights: Array) -> Variables:
        """The gradient of the weighted energy, but that the part by the moments has no weights."""
        forces, virials, by_widths, potentials = self.fields(at, weights)
        by_cells = np.zeros_like(virials)
        _differentiate_cells(self.starts, at, self.periodic, forces, virials, by_cells)
        return Variables(-forces, by_cells, by_widths, potentials)

    def weights(self, weights: Array) -> Array:
        """The group's (members, channels) part of the (channels, structures) `weights`."""
        return np.ascontiguousarray(weights.T[self.members])

    def weighted(self, gradient: Variables, weights: Array) -> Variables:
        """The result of `gradient`, with the weights in the derivative by the moments too."""
        return gradient._replace(moments=gradient.moments * weights.T[:, self.owners, None])

    def take(self, whole: Variables) -> Variables:
        """The group's part of the variables of all structures."""
        x, cells, widths, moments = whole
        return Variables(
            x[self.atoms], cells[self.members], widths[self.atoms], moments[:, self.atoms]
        )

    def put(self, part: Variables, whole: Variables) -> None:
        """Write the group's `part` into the variables of all structures."""
        whole.positions[self.atoms], whole.cells[self.members] = part.positions, part.cells
        whole.widths[self.atoms], whole.moments[:, self.atoms] = part.widths, part.moments

    def dot(self, moments: Array, potentials: Array) -> Array:
        """Moments times potentials, summed over each member's atoms: (channels, members)."""
        return self.total(np.einsum("cik,cik->ci", moments, potentials))

    def total(self, values: Array) -> Array:
        """Sum (..., atoms) values over the atoms of each member."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def largest(self, values: Array) -> Array:
        """The maximum of (atoms,) values in each member."""
        return np.maximum.reduceat(values, self.starts[:-1])


class EngineGroup(StructureGroup):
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

    def fields(self, at: Variables, weights: Array) -> GroupSums:
        fields = GroupSums.zeros(1, at.moments)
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
def _differentiate_cells(
    starts: Array, at: Variables, periodic: Array, forces: Array, virials: Array, by_cells: Array
) -> None:
    """Add dE/d(cell) at fixed positions to `by_cells`, (members, 3, 3).

    A virial strains the atoms with the cell, so their part is taken back.
    """
    for n, a, b in np.ndindex(len(virials), 3, 3):
        by_strain, cell = -virials[n, a, b], at.cells[n]
        for atom in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            by_strain += at.positions[atom, a] * forces[atom, b]
        volume = cell[0, 0] * _cofactor(cell, 0, 0) + cell[0, 1] * _cofactor(cell, 0, 1)
        volume += cell[0, 2] * _cofactor(cell, 0, 2)
        for vector in range(3):
            if periodic[n, vector]:
                by_cells[n, vector, b] += _cofactor(cell, vector, a) / volume * by_strain


@inline
def _cofactor(m: Array, i: int, j: int) -> float:
    return m[i - 2, j - 2] * m[i - 1, j - 1] - m[i - 2, j - 1] * m[i - 1, j - 2]
