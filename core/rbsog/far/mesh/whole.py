"""The sum over every mode on the whole grid. Under MPI each rank repeats the FFTs."""

from numpy.typing import DTypeLike

from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape
from rbsog.far.terms import Axes, Finish, Sampling, add_field
from rbsog.geometry.frame import Frame
from rbsog.result import Sums
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.team import Team


class WholeMesh:
    def __init__(self, gaussians: Gaussians, width: int, dtype: DTypeLike, team: Team) -> None:
        self._gaussians, self._width, self._dtype, self._team = gaussians, width, dtype, team
        self._workspace = Workspace()
        self._patch: Patch | None = None
        self._convolution: Convolution | None = None

    def forget_atoms(self) -> None:
        self._patch = None

    def start(self, frame: Frame, grid: Shape) -> Finish:
        def spread() -> Array:
            if self._patch is None or self._patch.grid != grid:
                self._patch = Patch(frame, grid, self._width, self._dtype, self._workspace)
            self._patch.spread(frame)
            return self._patch.fold_into(self._workspace.array("box", self._dtype, *grid))

        charges_on_grid = self._team.start_sum(spread, grid, self._dtype)

        def finish(sums: Sums) -> Sampling:
            box, threads = charges_on_grid(), frame.threads
            if self._convolution is None or self._convolution.shape != grid:
                self._convolution = Convolution(grid, [self._gaussians], self._width, self._dtype)
            convolution, patch = self._convolution, self._patch
            assert patch is not None
            convolution.fit(frame.cell.reciprocal, frame.cell.volume, threads)
            rho = convolution.transform(box, threads)
            convolution.add_totals(sums, rho, rho, 1 / self._team.size, threads)

            def field(axes: Axes, forces: Array | None) -> Array:
                on_patch = patch.cut_from(convolution.field(rho, axes, threads))
                return patch.gather(frame, on_patch, forces)

            add_field(sums, frame.charges, field)
            return Sampling(modes=convolution.modes)

        return finish
