"""The sum over every mode on the whole grid. Ranks divide its FFT, unless it is small."""

import functools
import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.division import Division, is_worth_dividing
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape
from rbsog.far.terms import Axes, Sampling, add_field, summed
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Job, Strand
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team
from rbsog.sums import Sums


class WholeMesh:
    def __init__(
        self, gaussians: Gaussians, grid: Shape, width: int, dtype: DTypeLike, team: Team
    ) -> None:
        self.grid, self._team, self._shares = grid, team, 0
        divided = is_worth_dividing(math.prod(grid), team.size)
        self._division = Division(grid, team) if divided else None
        self._fraction = 1.0 if divided else 1 / team.size  # of the totals that it finds
        self._new_convolution = functools.partial(Convolution, grid, [gaussians], width, dtype)
        self._new_patch = functools.partial(
            Patch, grid=grid, width=width, dtype=dtype, workspace=Workspace()
        )
        self._patch: Patch | None = None
        self._counted: tuple[Cell, int] | None = None

    def forget_atoms(self) -> None:
        self._patch = None

    def add_to(self, sums: Sums, frame: Frame) -> Strand[Sampling]:
        patch = self._patch or self._arrange(frame)
        convolution, division, box = self._convolution, self._division, self._convolution.box
        if self._team.size == 1:
            yield from self._spread(frame, patch, [convolution.planes])
        elif division is None:
            box[:] = yield from summed(
                self._team, self._spread(frame, patch, []), box.shape, box.dtype
            )
            yield [convolution.planes]
        else:
            yield from self._spread(frame, patch, [])
            division.sum_planes(box)
            yield [convolution.planes]
            division.to_columns(convolution.by_planes, convolution.spectrum)
        field = functools.partial(self._field, sums, frame, patch)
        yield from add_field(sums, frame.charges, field, patch.slots)
        sums.add_totals(convolution.summed)
        return Sampling(modes=self._modes(frame.cell) // 2)

    def _arrange(self, frame: Frame) -> Patch:
        with self._team.together():
            if frame.threads != self._shares:
                self._convolution = self._new_convolution(frame.threads, self._division)
                self._shares = frame.threads
            patch = self._new_patch(frame)
        self._patch = patch
        return patch

    def _spread(self, frame: Frame, patch: Patch, then: list[Job]) -> Strand[Array]:
        yield from patch.spread(frame)
        yield [patch.fold_into(self._convolution.box, self.grid[2]), *then]
        return self._convolution.box

    def _field(self, sums: Sums, frame: Frame, patch: Patch, axes: Axes) -> Strand[Array]:
        convolution, division, jobs = self._convolution, self._division, []
        if axes is None:  # which comes first
            jobs = convolution.fit(frame.cell.reciprocal, frame.cell.volume)
            jobs += convolution.columns, convolution.totals(convolution.spectrum, self._fraction)
            if sums.per_atom:
                yield jobs
                jobs, self._spectrum = [], convolution.spectrum.copy()
        else:
            convolution.spectrum[:] = self._spectrum
        yield [*jobs, convolution.invert(axes)]
        if division:
            division.to_planes(convolution.spectrum, convolution.by_planes)
        yield [convolution.last_planes]
        if division:
            division.gather_planes(convolution.box)
        yield [patch.cut_from(convolution.box, self.grid[2]), patch.gather(frame)]
        return patch.rows

    def _modes(self, cell: Cell) -> int:
        if self._division is None:
            return self._convolution.modes
        if self._counted is None or self._counted[0] is not cell:
            self._counted = cell, int(self._team.sum(np.array([self._convolution.modes], float))[0])
        return self._counted[1]
