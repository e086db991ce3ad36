"""Groups whose channels share their pairs and waves. They keep no list, and sum in double precision.

Threads take whole structures or, if there is only one, pieces of it.
"""

import warnings

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.vacuum import gather_slab, vacuum_warning
from rbsog.near.limits import MAX_PAIRS
from rbsog.runtime.cpus import default_threads
from rbsog.runtime.crew import Job, rest, run
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.structures.corrections import add_corrections
from rbsog.structures.groups import Group
from rbsog.structures.mesh import SplineMesh, spline_for
from rbsog.structures.modes import ModeWork, sum_modes
from rbsog.structures.pairs import PairWork, sum_pairs
from rbsog.structures.plan import Choices
from rbsog.structures.sorting import SortedAtoms, choose_bins, collect, most_runs, sort_atoms
from rbsog.structures.splits import UnitSplit
from rbsog.structures.values import LENGTHS, Fields, Lattices, Structures, Variables
from rbsog.units import COULOMB

_ATOMS_PER_THREAD = 150  # fewer are done before a thread has woken up
_PIECE = 64  # atoms of a lone structure that a thread takes at a time
_MOST_COPIES = 16  # of a lone structure's sums, and so of its threads
_ENDLESS = 1e20  # angstrom: a cutoff whose far field is nothing


class CompiledGroup(Group):
    """The near field, and the order of a sum's stages. A subclass adds its far field."""

    def __init__(
        self,
        structures: Structures,
        members: Array,
        split: UnitSplit,
        choices: Choices,
        settings: Settings,
        workspace: Workspace,
    ) -> None:
        super().__init__(structures, members)
        self._split, self._choices, self._workspace = split, choices, workspace
        self._gaussian = structures.widths is not None or None
        self._paired = choices.paired | structures.by_widths  # no near field, but a derivative
        self._lattices = Lattices.of(self.cells)
        self._bins, self._order = choose_bins(self.sizes, self._lattices), np.argsort(-self.sizes)
        lone, wanted = len(members) == 1, settings.threads or default_threads()
        busy = 1 + len(self.owners) // _ATOMS_PER_THREAD
        self._threads = min(wanted, busy, _MOST_COPIES if lone else len(members))
        self._copies = self._threads if lone else 1

    def fields(self, at: Variables, weights: Array) -> Fields:
        unmoved = at.cells is self.cells
        lattices = self._lattices if unmoved else Lattices.of(at.cells, self._lattices)
        atoms = SortedAtoms.allocate(self.starts, self._bins, at.moments, self._workspace)
        sums = self._workspace.array("sums", float, self._copies, *atoms.values.shape)
        virials = np.zeros((self._copies, len(self.members), 3, 3))
        fields = Fields.zeros(len(self.members), at.moments)
        work = self._pair_work(atoms, lattices, at.widths)
        features = self._gaussian, atoms.size > 1 or None
        try:
            run([sort_atoms(self._order, at, lattices, atoms, sums)], self._threads)
            self._add_far_field(at, atoms, lattices, weights, sums[0], virials[0])
            near = sum_pairs(work, atoms, lattices, self._split, weights, *features, sums, virials)
            run([near], self._threads)
            run([collect(self._order, atoms, sums, at.widths, fields)], self._threads)
        finally:
            rest()
        for n in np.flatnonzero(work.overlaps[:, 0] >= 0)[:1]:
            i, j = sorted(atoms.atoms[work.overlaps[n]] - self.starts[n])
            raise ValueError(
                f"in structure {self.members[n]}, atoms {i} and {j} overlap: they, or their periodic "
                "images, are points on one site, so their energy is not finite. Remove the "
                "duplicate, move it, or give it a width."
            )
        fields.virials[:] = COULOMB * virials.sum(axis=0)
        return fields

    def _add_far_field(
        self,
        at: Variables,
        atoms: SortedAtoms,
        lattices: Lattices,
        weights: Array,
        sums: Array,
        virials: Array,
    ) -> None:
        """Add it to the (rows, slots) `sums` and the (members, 3, 3) `virials`, which are zero."""

    def _pair_work(self, atoms: SortedAtoms, lattices: Lattices, widths: Array) -> PairWork:
        cutoffs, threads = self._choices.cutoffs, self._threads
        reaches = np.maximum(cutoffs, 2 * self._split.extent * self.largest(abs(widths)))
        paired = self._order[self._paired[self._order]]
        starts = atoms.firsts[paired]
        pieces = np.stack([paired, starts, starts + self.sizes[paired]], axis=1)
        if self._copies > 1 and len(paired):
            starts = np.arange(0, self.sizes[0], _PIECE)
            pieces = np.stack([0 * starts, starts, np.minimum(starts + _PIECE, self.sizes[0])], 1)
        runs = int(most_runs(self._bins, lattices, reaches)[paired].max(initial=0))
        return PairWork(
            pieces,
            cutoffs,
            reaches,
            self._workspace.array("runs", np.int64, threads, runs, 5),
            self._workspace.array("own", float, threads, 2, len(atoms.values), lane_count(float)),
            np.full((len(cutoffs), 2), -1),
        )


class OpenGroup(CompiledGroup):
    """Structures with no cell. Their plain sum is a near field with an endless cutoff, in a box so
    wide that no image is within it."""

    def __init__(
        self,
        structures: Structures,
        members: Array,
        split: UnitSplit,
        settings: Settings,
        workspace: Workspace,
    ) -> None:
        cells, every = structures.cells.copy(), np.ones(len(members), bool)
        cells[members] = 10 * _ENDLESS * np.eye(3)
        choices = Choices(_ENDLESS * every, ~every, every, 0.0 * every)
        super().__init__(
            structures._replace(cells=cells), members, split, choices, settings, workspace
        )
        self._bins[:] = 1
        if (atoms := int(self.sizes.max())) ** 2 > 2 * MAX_PAIRS:
            raise ValueError(
                f"the plain sum over {atoms} atoms takes {atoms**2 / 2:.1e} pairs, and the limit is "
                f"{MAX_PAIRS:.0e}. Give the structure a cell."
            )


class PeriodicGroup(CompiledGroup):
    """Crystals and slabs: any number that are summed directly, or one on a mesh."""

    def __init__(
        self,
        structures: Structures,
        members: Array,
        split: UnitSplit,
        choices: Choices,
        settings: Settings,
        workspace: Workspace,
        dipoles: bool,
    ) -> None:
        super().__init__(structures, members, split, choices, settings, workspace)
        self._mesh = None
        if choices.on_mesh[0]:
            order, fineness = spline_for(settings.tolerance, dipoles)
            wavenumber = fineness * split.gaussians.reach / choices.cutoffs[0]
            self._mesh = SplineMesh(self._lattices.sizes[0, LENGTHS], wavenumber, order, workspace)
        self._open = ~self.periodic  # (members, 3): the axis across each slab
        self._images: Array | None = None  # (atoms, 3): the cells that join a slab's atoms
        if settings.boundary == "slab":
            self._gather_slabs(settings)

    def _gather_slabs(self, settings: Settings) -> None:
        """Find the vacuum in the cells that came with it."""
        self._images = np.zeros_like(self.positions)
        for n in np.flatnonzero(self.periodic.all(axis=1)):
            atoms, cell = slice(*self.starts[n : n + 2]), Cell.of(self.cells[n])
            whole = gather_slab(self.positions[atoms], cell, settings, Team())
            if message := vacuum_warning(whole, cell, settings, Team()):
                warnings.warn(message, stacklevel=2)
            moves = np.linalg.solve(cell.given.T, (whole - self.positions[atoms]).T).T
            self._images[atoms], self._open[n, settings.slab_axis] = np.rint(moves), True

    def _add_far_field(
        self,
        at: Variables,
        atoms: SortedAtoms,
        lattices: Lattices,
        weights: Array,
        sums: Array,
        virials: Array,
    ) -> None:
        split, cutoffs, threads = self._split, self._choices.cutoffs, self._threads
        jobs: list[Job] = []
        if self._mesh is None:
            work = ModeWork.allocate(atoms, lattices, cutoffs, split, threads, self._workspace)
            jobs.append(
                sum_modes(self._order, work, atoms, lattices, split, weights, sums, virials)
            )
        else:
            terms = split, cutoffs[0], weights[0]
            self._mesh.add_to(atoms, lattices, *terms, threads, sums, virials[0])
        positions, across = at.positions, np.zeros((len(cutoffs), 3))
        if self._open.any():
            across = np.einsum("nab,nb->na", np.linalg.inv(at.cells), self._open, order="C")
        if self._images is not None:
            positions = positions + np.einsum("ia,iab->ib", self._images, at.cells[self.owners])
        slabs, terms = (positions, across), (lattices.volumes, cutoffs, split, weights)
        run([*jobs, add_corrections(self._order, atoms, *slabs, *terms, sums, virials)], threads)
