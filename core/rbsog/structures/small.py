"""Small crystals and slabs, and structures with no cell. Whole structures go to each thread."""

import numpy as np

from rbsog.far.boundary import add_boundary
from rbsog.far.gaussians import coulomb_gaussians
from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.frame import Census, Frame
from rbsog.near.kernels.polynomial import FittedKernel, fit_far_kernel
from rbsog.near.limits import MAX_PAIRS
from rbsog.potentials import CLOSEST
from rbsog.runtime.cpus import default_threads
from rbsog.runtime.crew import Job, rest, run
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.smearing import Smearing, background_potentials, fit_smearing
from rbsog.split import Split
from rbsog.structures.cells import slab_settings
from rbsog.structures.groups import Group
from rbsog.structures.modes import Scratch, extents_of, sum_all_modes
from rbsog.structures.pairs import ROWS, sum_all_pairs
from rbsog.structures.values import HEIGHTS, Crystals, Fields, Lattices, Structures
from rbsog.sums import Sums
from rbsog.units import COULOMB

# Nanoseconds for an atom against a vector of others in one image; for a family of modes, and for
# each vector of atoms in it.
_PAIRS, _FAMILY, _WAVES = 16.0, 250.0, 9.0
_ATOMS_PER_THREAD = 150  # a smaller share is done before a thread has woken up


class Compiled(Group):
    def __init__(
        self, structures: Structures, members: Array, settings: Settings, workspace: Workspace
    ) -> None:
        super().__init__(structures, members)
        self._settings, self._workspace = settings, workspace
        self._smearing: Smearing | None = None
        self._clouds: Array = np.zeros(len(self.owners))
        if self.widths is not None:
            self._smearing = fit_smearing(settings.tolerance)
            self._clouds = self._smearing.shares(self.widths)
        self._reaches = np.sqrt(2 * self.largest(self._clouds))
        self._order, self._most = np.argsort(-self.sizes), int(self.sizes.max())
        busy = min(len(members), 1 + len(self.owners) // _ATOMS_PER_THREAD)
        self._threads = min(busy, settings.threads or default_threads())

    def _sum(
        self, crystals: Crystals, cutoffs: Array, coulomb: FittedKernel, fields: Fields, *first: Job
    ) -> None:
        """Run the jobs that come `first`, and add the near field."""
        overlaps, row = np.full((len(cutoffs), 2), -1), self._most + -self._most % lane_count(float)
        scratch = self._workspace.array("sites", float, self._threads, ROWS, row)
        terms = cutoffs, np.maximum(cutoffs, self._reaches), coulomb, self._smearing, self._clouds
        near = sum_all_pairs(self._order, crystals, *terms, scratch, fields, overlaps)
        try:
            run([*first, near], self._threads)
        finally:
            rest()
        for n in np.flatnonzero(overlaps[:, 0] >= 0)[:1]:
            i, j = sorted(overlaps[n])
            raise ValueError(
                f"in structure {self.members[n]}, atoms {i} and {j} overlap: they, or their periodic "
                f"images, are less than {CLOSEST} A apart. Remove the duplicate or move it."
            )


class Molecules(Compiled):
    """Structures with no cell. Their plain sum is a near field that has all of 1/r, with a cutoff
    that spans the structure, in a box so wide that no image is within it."""

    def __init__(
        self, structures: Structures, members: Array, settings: Settings, workspace: Workspace
    ) -> None:
        super().__init__(structures, members, settings, workspace)
        if (atoms := self._most) ** 2 > 2 * MAX_PAIRS:
            raise ValueError(
                f"the plain sum over {atoms} atoms takes {atoms**2 / 2:.1e} pairs, and the limit is "
                f"{MAX_PAIRS:.0e}. Give the structure a cell."
            )
        edges = self.largest(self.positions) + self.largest(-self.positions)
        self._cutoffs = np.maximum(np.linalg.norm(edges, axis=1) + 1, self._reaches)
        self.cells = 2.1 * self._cutoffs[:, None, None] * np.eye(3)

    def fields(self, positions: Array, cells: Array, charges: Array) -> Fields:
        crystals = Crystals.of(self.starts, positions, charges, cells)
        fields = Fields.zeros(len(charges), len(cells))
        self._sum(crystals, self._cutoffs, FittedKernel((0.0, 0.0)), fields)
        return fields


class Small(Compiled):
    """Crystals and slabs. The terms are an engine's, with the direct sum, in double precision."""

    def __init__(
        self,
        structures: Structures,
        members: Array,
        settings: Settings,
        workspace: Workspace,
        split: Split,
    ) -> None:
        super().__init__(structures, members, settings, workspace)
        self._split, self._gaussians = split, coulomb_gaussians(split, settings.tolerance)
        self._coulomb = FittedKernel(fit_far_kernel(split.base, settings.tolerance))

    def fields(self, positions: Array, cells: Array, charges: Array) -> Fields:
        crystals = Crystals.of(self.starts, positions, charges, cells)
        fields, reach = Fields.zeros(len(charges), len(cells)), self._gaussians.reach
        extents = extents_of(crystals.lattices, reach)
        scratch = Scratch.of(extents, self._most, self._threads, self._workspace)
        far = sum_all_modes(self._order, crystals, extents, self._gaussians, reach, scratch, fields)
        self._sum(crystals, np.full(len(cells), self._split.cutoff), self._coulomb, fields, far)
        self._add_uniform_terms(fields, charges, crystals.lattices.volumes)
        for n in np.flatnonzero(~self.periodic.all(axis=1)).tolist():
            self._add_slab_term(fields, n, positions, Cell.of(cells[n]), charges)
        return fields

    def _add_uniform_terms(self, fields: Fields, charges: Array, volumes: Array) -> None:
        """Those of `rbsog.far.corrections`, and the widths' share of the background."""
        net, volume = self.total(charges)[self.owners], volumes[self.owners]
        background = -COULOMB * self._split.near_integral * net / volume
        if self.widths is not None:
            moment = self.total(charges * self.widths**2)[self.owners]
            filled = self.periodic[self.owners].all(axis=1)
            background += filled * background_potentials(self.widths, net, moment, volume)
        fields.potentials[:] += background - COULOMB * self._split.far_at_zero * charges
        fields.virials[:] += self.total(charges * background / 2)[:, None, None] * np.eye(3)

    def _add_slab_term(
        self, fields: Fields, n: int, positions: Array, cell: Cell, charges: Array
    ) -> None:
        atoms = slice(*self.starts[n : n + 2])
        x, q = positions[atoms], charges[atoms]
        census, sums = Census(len(q), q.sum(), (q * q).sum()), Sums(len(q), potentials=True)
        sums.forces, sums.potentials = fields.forces[atoms], fields.potentials[atoms]
        frame = Frame(transform(x, cell.inverse), np.zeros(3), x, q, cell, census, threads=1)
        add_boundary(sums, frame, slab_settings(self._settings, self.periodic[n]), Team())
        fields.virials[n] += sums.virial


def small_costs(
    structures: Structures, atoms: Array, lattices: Lattices, split: Split, tolerance: float
) -> Array:
    """The nanoseconds that each structure would take as a `Small` one. Each has so many `atoms`."""
    reaches = np.full(len(atoms), split.cutoff)
    if structures.widths is not None:
        clouds = fit_smearing(tolerance).shares(structures.widths)
        np.maximum.at(reaches, structures.owners, np.sqrt(2 * clouds))
    wavenumber = coulomb_gaussians(split, tolerance).reach
    images = np.ceil(2 * reaches[:, None] / lattices.sizes[:, HEIGHTS]).prod(axis=1)
    vectors, families = atoms / lane_count(float), extents_of(lattices, wavenumber).prod(1, float)
    return _PAIRS * atoms * (vectors / 2 + 1) * images + families * (_FAMILY + _WAVES * vectors)
