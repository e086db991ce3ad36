"""The sum over all modes by FINUFFT's non-uniform FFT: O(N log N). It stands in for `DirectSum`."""

import math

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.modes import SIGNS
from rbsog.runtime.memory import Array, Workspace


class NufftSum:
    """One thread's share of the atoms, on a fixed list of modes.

    Each thread has its own single-threaded plan: FINUFFT's own threads add in an order that varies
    from run to run, and do not survive a fork.
    """

    name = "nufft"

    def __init__(self, families: Array, dtype: DTypeLike, tolerance: float) -> None:
        import finufft  # only large systems pay for the import

        self._modes = families[:, None, :] * SIGNS
        reach = families.max(axis=0, initial=0)
        self._shape = tuple(int(n) for n in 2 * reach + 1)
        self._cells = np.ravel_multi_index(tuple((self._modes + reach).T), self._shape).T
        self._dtype, self._complex = dtype, np.result_type(dtype, np.complex64)
        accuracy, upsampling = _accuracy(tolerance)
        self._plan = finufft.Plan(
            1, self._shape, eps=accuracy, dtype=self._complex, nthreads=1, upsampfac=upsampling
        )
        self._workspace = Workspace()

    @staticmethod
    def cost(atoms: int, families: float, tolerance: float) -> float:
        """A model of the three transforms, in nanoseconds."""
        accuracy, upsampling = _accuracy(tolerance)
        stencil = math.ceil(-math.log(accuracy) / (math.pi * math.sqrt(1 - 1 / upsampling)))
        grid = 15 * families * upsampling**3
        return 3e5 + atoms * (100 + 0.9 * stencil**3) + 2 * grid * math.log2(grid + 2)

    def structure_factors(self, fractional: Array, charges: Array, families: Array) -> Array:
        self._atoms = len(charges)
        if not self._atoms:
            return np.zeros(self._cells.shape, complex)
        angles = self._workspace.array("angles", self._dtype, 3, self._atoms)
        np.multiply(fractional.T, 2 * math.pi, out=angles, casting="same_kind")
        self._plan.setpts(*angles)
        return (
            self._plan.execute(charges.astype(self._complex)).ravel()[self._cells].astype(complex)
        )

    def field(self, coefficients: Array) -> Array:
        """Each of the four fields is real, so two fit into one complex transform."""
        field = self._workspace.array("field", self._dtype, 4, self._atoms)
        if not self._atoms:
            return field
        present = coefficients != 0
        cells, halved = self._cells[present], coefficients[present] / 2
        spectra = [*(-1j * halved * self._modes[present].T), halved]
        for row in (0, 2):
            real, imaginary = spectra[row : row + 2]
            grid = np.zeros(math.prod(self._shape), self._complex)
            grid[cells] = real + 1j * imaginary
            grid[-1 - cells] = real.conj() + 1j * imaginary.conj()
            values = self._plan.execute_adjoint(grid.reshape(self._shape))
            field[row], field[row + 1] = values.real, values.imag
        return field


def _accuracy(tolerance: float) -> tuple[float, float]:
    """FINUFFT's tolerance and upsampling, such that its error is below the split's.

    A coarse grid is the faster, and errs mostly in the highest modes, which matter least. But it
    amplifies rounding too much for tight tolerances.
    """
    return (5 * tolerance, 1.25) if tolerance >= 1e-4 else (2 * tolerance, 2.0)
