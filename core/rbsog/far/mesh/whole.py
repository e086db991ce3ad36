"""The sum over every mode on the whole grid. Under MPI each rank repeats the FFTs."""

from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape
from rbsog.far.terms import Axes, Sampling, add_field, summed
from rbsog.geometry.frame import Frame
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team
from rbsog.sums import Sums


class WholeMesh:
    def __init__(self, gaussians: Gaussians, width: int, dtype: DTypeLike, team: Team) -> None:
        self._gaussians, self._width, self._dtype, self._team = gaussians, width, dtype, team
        self._workspace = Workspace()
        self._convolution: Convolution | None = None
        self._patch: Patch | None = None

    def forget_atoms(self) -> None:
        self._patch = None

    def add_to(self, sums: Sums, frame: Frame, grid: Shape) -> Strand[Sampling]:
        convolution, team = self._convolution, self._team
        if convolution is None or (convolution.shape, convolution.shares) != (grid, frame.threads):
            arguments = [self._gaussians], self._width, self._dtype, frame.threads
            self._patch, self._convolution = None, (convolution := Convolution(grid, *arguments))
        box = convolution.charges

        def spread() -> Strand[Array]:
            self._patch = self._patch or Patch(
                frame, grid, self._width, self._dtype, self._workspace
            )
            yield from self._patch.spread(frame)
            yield [self._patch.fold_into(box, grid[2])] + [convolution.planes] * (team.size == 1)
            return box

        if team.size == 1:
            yield from spread()
        else:
            box[:] = yield from summed(team, spread(), box.shape, box.dtype)
            yield [convolution.planes]
        patch = self._patch
        assert patch is not None
        fitting = convolution.fit(frame.cell.reciprocal, frame.cell.volume)
        first_time = [*fitting, convolution.columns, convolution.totals()]

        def field(axes: Axes) -> Strand[Array]:
            yield first_time * (axes is None) + [convolution.invert(axes)]
            yield [convolution.last_planes]
            yield [patch.cut_from(convolution.field, grid[2]), patch.gather(frame)]
            return patch.rows

        yield from add_field(sums, frame.charges, field, patch.slots)
        convolution.add_totals(sums, 1 / team.size)
        return Sampling(modes=convolution.modes)
