"""The sum over every mode by an FFT of the whole grid, for one process."""

from numpy.typing import DTypeLike

from rbsog.assembly import Assembly
from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.patch import Patch
from rbsog.far.mesh.window import Shape, inverse_power
from rbsog.far.strain import gathering
from rbsog.far.way import FarStages, Sampling, Way
from rbsog.geometry.frame import Frame
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Stage, parallel


class WholeMesh(Way):
    """The PME-like way: spread the charges, convolve the whole `grid` by FFT, and gather.

    `width` is the window's, in grid points.
    """

    grid: Shape

    def __init__(self, gaussians: Gaussians, grid: Shape, width: int, dtype: DTypeLike) -> None:
        self._gaussians, self.grid, self._width, self._dtype = gaussians, grid, width, dtype
        self._workspace, self._threads = Workspace(), 0

    def place(self, frame: Frame) -> None:
        mesh = self.grid, self._width, self._dtype
        if frame.threads != self._threads:
            undo = [inverse_power(self._width, points) for points in self.grid]
            self._convolution = Convolution(
                self._gaussians, undo, self._dtype, frame.threads, frame.state
            )
            self._threads = frame.threads
        self._frame, self._patch = frame, Patch(frame, *mesh, self._workspace)

    def record(self, assembly: Assembly, message: Array, coulomb: bool) -> FarStages:
        convolution, patch, frame = self._convolution, self._patch, self._frame
        box = convolution.box, self.grid[2]
        forth = [parallel(patch.folding(*box), convolution.planes), parallel(*convolution.columns)]
        unfolding = patch.unfolding(*box)

        def field(which: int) -> list[Stage]:
            columns, planes = convolution.inverting(which)
            return [parallel(*columns), parallel(planes), parallel(unfolding, patch.gathering)]

        assembly.add_totals(convolution.totals, not coulomb)
        assembly.add_rows(patch.rows, patch.slots, coulomb)
        back = gathering(assembly, frame.state, field, patch.rows, patch.slots, frame.charges)
        # A chunk has the same columns on the way there and back, so they need no barrier between.
        turning = parallel(*forth[1].jobs, *back[0].jobs)
        return FarStages([parallel(*patch.spreading)], [forth[0], turning, *back[1:]])

    def sampling(self) -> Sampling:
        return Sampling(modes=self._convolution.modes // 2)
