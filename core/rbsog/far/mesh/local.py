"""The narrow Gaussians on each rank's own mesh, and the wide ones as a batch of modes.

With F_c the far kernel for the cutoff c, F_c - F_R vanishes beyond any R > c, to the tolerance. So a
rank can sum it from the charges within R of its own. F_R has (c / R)^3 as many modes, and far weaker
ones, and they alone go into the message that all ranks share.
"""

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.corrections import add_uniform_terms
from rbsog.far.gaussians import coulomb_gaussians
from rbsog.far.mesh.compact import CompactConvolution
from rbsog.far.mesh.harmonics import Harmonics
from rbsog.far.mesh.layers import Layers
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import grid_for, width_for
from rbsog.far.terms import Axes, ModeTerms, add_field, summed
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team
from rbsog.split import Split
from rbsog.sums import Sums


class LocalMesh:
    """It stands in for `DirectSum`. `highest` (3,) bounds the indices of the modes that it gets."""

    def __init__(
        self,
        frame: Frame,
        narrow: Split,
        wide: Split,
        highest: Array,
        tolerance: float,
        dtype: DTypeLike,
        team: Team,
    ) -> None:
        whole, beyond = (coulomb_gaussians(split, tolerance) for split in (narrow, wide))
        kernels = whole, beyond._replace(weights=-beyond.weights)
        self.grid, self._width = grid_for(frame.cell, whole.reach), width_for(tolerance)
        self._highest, self._dtype, self._team = highest, dtype, team
        self._padding = np.ceil(wide.cutoff / frame.cell.heights * self.grid).astype(int)
        arguments = self._padding, kernels, self._width, dtype
        self._convolution = CompactConvolution(frame.cell, self.grid, *arguments)
        self._workspace = Workspace()
        self._arranged = False

    def forget_atoms(self) -> None:
        self._arranged = False

    def expired(self, fractional: Array) -> bool:
        return self._arranged and not self._patch.holds(fractional)

    def structure_factors(self, frame: Frame, families: Array) -> Strand[Array]:
        """Also send layers to the neighbours."""
        if not self._arranged:
            self._arrange(frame)
        charges = self._workspace.array("charges", self._dtype, *self._harmonics.shape)

        def own() -> Strand[Array]:
            with self._team.deferring():  # the neighbours wait for the layers
                yield from self._patch.spread(frame)
                yield [self._patch.fold_into(charges)]
            self._add_neighbours = self._layers.start(lambda: charges)
            return self._harmonics.structure_factors(charges, families)

        self._families, message = families, np.result_type(self._dtype, np.complex64)
        return (yield from summed(self._team, own(), (len(families), 4), message)).astype(complex)

    def add_to(self, sums: Sums, frame: Frame, terms: ModeTerms) -> Strand[None]:
        """Add the narrow Gaussians, and the terms of the modes that were last summed."""
        patch, layers, convolution = self._patch, self._layers, self._convolution
        convolution.fit(frame.cell, layers.shape, frame.threads)
        yield [
            patch.fold_into(corner := self._workspace.array("corner", self._dtype, *layers.corner))
        ]
        every = own = convolution.transform(corner)
        if self._team.size > 1:
            yield [patch.fold_into(box := self._workspace.array("box", self._dtype, *layers.shape))]
            self._add_neighbours(box)
            every = convolution.transform(box)

        def field(axes: Axes) -> Strand[Array]:
            narrow = convolution.field(every, axes, layers.corner)
            wide = np.ascontiguousarray(
                self._harmonics.field(terms.coefficients(axes), self._families)
            )
            yield [patch.cut_from(narrow), patch.cut_from(wide, afresh=False), patch.gather(frame)]
            return patch.rows

        convolution.add_totals(sums, own, every)
        terms.add_totals(sums, 1 / self._team.size)
        yield from add_field(sums, frame.charges, field, patch.slots)
        # The stencil has a zero mode, which the far field does not.
        add_uniform_terms(sums, frame, 0.0, -convolution.integral, self._team.size)

    def _arrange(self, frame: Frame) -> None:
        snug = self._team.size > 1
        self._patch = Patch(frame, self.grid, self._width, self._dtype, self._workspace, snug)
        self._layers = Layers(self._patch, self._padding, self._team)
        self._harmonics = Harmonics(self._patch, self._highest)
        self._arranged = True
