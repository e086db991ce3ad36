"""The sum over every mode on the whole grid. Under MPI each rank repeats the FFTs."""

import functools

from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape
from rbsog.far.terms import Axes, Sampling, add_field, summed
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Job, Strand
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team
from rbsog.sums import Sums


class WholeMesh:
    def __init__(self, gaussians: Gaussians, width: int, dtype: DTypeLike, team: Team) -> None:
        self._gaussians, self._width, self._dtype, self._team = gaussians, width, dtype, team
        self._workspace, self._fraction = Workspace(), 1 / team.size
        self._convolution: Convolution | None = None
        self._patch: Patch | None = None

    def forget_atoms(self) -> None:
        self._patch = None

    def add_to(self, sums: Sums, frame: Frame, grid: Shape) -> Strand[Sampling]:
        convolution = self._convolution
        if convolution is None or (convolution.shape, convolution.shares) != (grid, frame.threads):
            arguments = [self._gaussians], self._width, self._dtype, frame.threads
            self._patch, self._convolution = None, (convolution := Convolution(grid, *arguments))
        if self._team.size == 1:
            yield from self._spread(frame, convolution, [convolution.planes])
        else:
            box, own = convolution.box, self._spread(frame, convolution, [])
            box[:] = yield from summed(self._team, own, box.shape, box.dtype)
            yield [convolution.planes]
        assert self._patch is not None
        field = functools.partial(self._field, sums, frame, convolution, self._patch)
        yield from add_field(sums, frame.charges, field, self._patch.slots)
        sums.add_totals(convolution.summed)
        return Sampling(modes=convolution.modes)

    def _spread(self, frame: Frame, convolution: Convolution, then: list[Job]) -> Strand[Array]:
        if self._patch is None:
            self._patch = Patch(frame, convolution.shape, self._width, self._dtype, self._workspace)
        yield from self._patch.spread(frame)
        yield [self._patch.fold_into(convolution.box, convolution.shape[2]), *then]
        return convolution.box

    def _field(
        self, sums: Sums, frame: Frame, convolution: Convolution, patch: Patch, axes: Axes
    ) -> Strand[Array]:
        jobs = []
        if axes is None:  # which comes first
            jobs = convolution.fit(frame.cell.reciprocal, frame.cell.volume)
            jobs += convolution.columns, convolution.totals(convolution.spectrum, self._fraction)
            if sums.per_atom:
                yield jobs
                jobs, self._spectrum = [], convolution.spectrum.copy()
        else:
            convolution.spectrum[:] = self._spectrum
        yield [*jobs, convolution.invert(axes)]
        yield [convolution.last_planes]
        yield [patch.cut_from(convolution.box, convolution.shape[2]), patch.gather(frame)]
        return patch.rows
