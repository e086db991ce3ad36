"""Groups whose channels share their pairs and waves. They keep no list, and sum in double precision.

Threads take whole structures or, if there is only one, pieces of it.
"""

import warnings
from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.vacuum import gather_slab, vacuum_warning
from rbsog.near.limits import MAX_PAIRS
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.cpus import default_threads
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import rest, run
from rbsog.settings import Settings
from rbsog.structures.corrections import add_corrections
from rbsog.structures.groups import StructureGroup
from rbsog.structures.mesh import SplineMesh, spline_for
from rbsog.structures.modes import ModeWork, sum_modes
from rbsog.structures.pairs import PairWork, sum_pairs
from rbsog.structures.plan import Choices, Sizes
from rbsog.structures.sorting import SortedAtoms, collect, sort_atoms
from rbsog.structures.splits import UnitSplit
from rbsog.structures.values import GroupSums, Lattices, Structures, Variables

_ATOMS_PER_THREAD = 150  # fewer are done before a thread has woken up
_MOST_COPIES = 16  # of a lone structure's sums, and so of its threads
_ENDLESS = 1e20  # angstrom: a cutoff whose far field is nothing
_MARGIN = 1e-3  # angstrom, by which a Gaussian's reach may grow while its group lasts


class Workload(NamedTuple):
    """What the compiled groups of one call have in common."""

    structures: Structures
    sizes: Sizes
    settings: Settings
    workspace: Workspace


class CompiledGroup(StructureGroup):
    """The near field, and the order of a sum's stages. A subclass adds its far field."""

    def __init__(self, call: Workload, members: Array, split: UnitSplit, choices: Choices) -> None:
        structures, sizes, settings, workspace = call
        super().__init__(structures, members)
        self._split, self._cutoffs = split, choices.cutoffs
        self._features = structures.widths is not None or None, sizes.dipoles or None
        self._lattices, self._order = sizes.lattices.select(members), np.argsort(-self.sizes)
        lone, wanted = len(members) == 1, settings.threads or default_threads()
        busy = 1 + len(self.owners) * sizes.channels // _ATOMS_PER_THREAD
        self._threads = min(wanted, busy, _MOST_COPIES if lone else len(members))

        shape = sizes.channels, 4 if sizes.dipoles else 1
        self._atoms = atoms = SortedAtoms.allocate(self.starts, self._lattices, *shape, workspace)
        copies = self._threads if lone else 1
        self._sums = workspace.array("sums", float, copies, *atoms.values.shape)
        reaches = np.maximum(self._cutoffs, 2 * split.extent * sizes.widest[members] + _MARGIN)
        # Where there is no near field, it still has a derivative by the widths.
        paired = self._order if structures.by_widths else self._order[choices.paired[self._order]]
        rest_of_work = paired, self._cutoffs, reaches, self._threads, workspace
        self._pairs = PairWork.allocate(atoms, self._lattices, *rest_of_work)

    def fields(self, at: Variables, weights: Array) -> GroupSums:
        unmoved = at.cells is self.cells
        lattices = self._lattices if unmoved else Lattices.of(at.cells, self._lattices)
        atoms, sums, pairs = self._atoms, self._sums, self._pairs
        fields = GroupSums.zeros(len(self.members), at.moments)
        virials = np.zeros((len(sums), *fields.virials.shape))
        try:
            run([sort_atoms(self._order, at, lattices, atoms, sums)], self._threads)
            self._add_far_field(at, lattices, weights, virials[0])
            if len(pairs.pieces):
                terms = self._split, weights, *self._features
                run([sum_pairs(pairs, atoms, lattices, *terms, sums, virials)], self._threads)
            run([collect(self._order, atoms, sums, virials, at.widths, fields)], self._threads)
        finally:
            rest()
        if pairs.overlaps.max() >= 0:
            n = (pairs.overlaps[:, 0] >= 0).argmax()
            i, j = sorted(atoms.atoms[pairs.overlaps[n]] - self.starts[n])
            raise ValueError(
                f"in structure {self.members[n]}, atoms {i} and {j} overlap: they, or their periodic "
                "images, are points on one site, so their energy is not finite. Remove the "
                "duplicate, move it, or give it a width."
            )
        return fields

    def _add_far_field(
        self, at: Variables, lattices: Lattices, weights: Array, virials: Array
    ) -> None:
        """Add it to the first copy of the sums and the (members, 3, 3) `virials`, which are zero."""


class OpenGroup(CompiledGroup):
    """Structures with no cell.

    Their plain sum is a near field with an endless cutoff, in a box so wide that no image is within
    it.
    """

    def __init__(self, call: Workload, members: Array, split: UnitSplit) -> None:
        if (atoms := int(call.sizes.atoms[members].max())) ** 2 > 2 * MAX_PAIRS:
            raise ValueError(
                f"the plain sum over {atoms} atoms takes {atoms**2 / 2:.1e} pairs, and the limit is "
                f"{MAX_PAIRS:.0e}. Give the structure a cell."
            )
        boxes = np.tile(10 * _ENDLESS * np.eye(3), (len(call.structures.cells), 1, 1))
        call = call._replace(
            structures=call.structures._replace(cells=boxes),
            sizes=call.sizes._replace(lattices=Lattices.of(boxes)),
        )
        every = np.ones(len(members), bool)
        super().__init__(
            call, members, split, Choices(_ENDLESS * every, ~every, every, 0.0 * every)
        )
        self._atoms.bins[:] = 1


class PeriodicGroup(CompiledGroup):
    """Crystals and slabs: any number that are summed directly, or one on a mesh."""

    def __init__(self, call: Workload, members: Array, split: UnitSplit, choices: Choices) -> None:
        super().__init__(call, members, split, choices)
        settings, room = call.settings, (self._threads, call.workspace)
        self._far: SplineMesh | ModeWork
        if choices.on_mesh[0]:
            window = spline_for(settings.tolerance, call.sizes.dipoles)
            self._far = SplineMesh(self._lattices, self._cutoffs[0], split, *window, *room)
        else:
            self._far = ModeWork.allocate(self._atoms, self._lattices, self._cutoffs, split, *room)
        self._open = ~self.periodic  # (members, 3): the axis across each slab
        self._images: Array | None = None  # (atoms, 3): the cells that join a slab's atoms
        if settings.boundary == "slab":
            self._gather_slabs(settings)

    def _gather_slabs(self, settings: Settings) -> None:
        """Put in one piece the slabs whose given cells hold their vacuum."""
        self._images = np.zeros_like(self.positions)
        for n in np.flatnonzero(self.periodic.all(axis=1)):
            atoms, cell = slice(*self.starts[n : n + 2]), Cell.of(self.cells[n])
            whole = gather_slab(self.positions[atoms], cell, settings, Communicator())
            if message := vacuum_warning(whole, cell, settings, Communicator()):
                warnings.warn(message, stacklevel=2)
            moves = np.linalg.solve(cell.given.T, (whole - self.positions[atoms]).T).T
            self._images[atoms], self._open[n, settings.slab_axis] = np.rint(moves), True

    def _add_far_field(
        self, at: Variables, lattices: Lattices, weights: Array, virials: Array
    ) -> None:
        order, atoms, sums, jobs = self._order, self._atoms, self._sums[0], []
        terms = self._split, weights, sums, virials
        if isinstance(self._far, SplineMesh):
            self._far.add_to(atoms, lattices, weights[0], sums, virials[0])
        else:
            jobs.append(sum_modes(order, self._far, atoms, lattices, *terms))
        positions, across = at.positions, np.zeros((len(order), 3))
        if self._open.any():
            across = np.einsum("nab,nb->na", np.linalg.inv(at.cells), self._open, order="C")
        if self._images is not None:
            positions = positions + np.einsum("ia,iab->ib", self._images, at.cells[self.owners])
        geometry = positions, across, lattices.volumes, self._cutoffs
        run([*jobs, add_corrections(order, atoms, *geometry, *terms)], self._threads)
