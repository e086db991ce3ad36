"""What a sum over modes adds to the results, once the structure factors are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbsog.far.modes import Batch, Spectrum
from rbsog.result import VOIGT, Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array

# Which field is wanted at the atoms: the potential for None, or a component of its strain derivative.
Axes = tuple[int, int] | None
# Adds the field's forces to the array or, given None, returns its values.
Field = Callable[[Axes, Array | None], Array]


class Sampling(NamedTuple):
    """The fields of `Result` that describe the batch."""

    noise: float = 0.0
    exact: bool = True
    modes: int = 0
    acceptance: float | None = None


Finish = Callable[[Sums], Sampling]  # completes a sum that has been started


class ModeTerms(NamedTuple):
    batch: Batch
    spectrum: Spectrum
    rho: Array
    volume: float

    def add_totals(self, sums: Sums, fraction: float) -> None:
        """The energy (Eq. 3.7) and the virial. Every process knows them, and adds its `fraction`."""
        moments = np.zeros((3, 3))
        energy = _sum_modes(self.batch.weights, self.spectrum, self.rho, moments)
        scale = fraction / self.volume
        sums.add(scale * energy, scale * (energy * np.eye(3) + moments))

    def coefficients(self, axes: Axes) -> Array:
        """Of the field Re sum c exp(-i k.r) (Eq. 3.9)."""
        k, _, factors, slopes = self.spectrum
        if axes is not None:
            factors = slopes * k[..., axes[0]] * k[..., axes[1]]
        return 2 / self.volume * self.batch.weights * factors * self.rho


def add_field(sums: Sums, strengths: Array, field: Field) -> None:
    """Add the forces and, if they are wanted, the per-atom results."""
    if sums.per_atom:
        potentials = field(None, None)
        energies = strengths * potentials / 2
        virials = [
            strengths * field((a, b), None) + energies * (a == b)
            for a, b in zip(*VOIGT, strict=True)
        ]
        sums.add_per_atom(potentials, energies, np.column_stack(virials))
    field(None, sums.forces)


@kernel
def _sum_modes(weights: Array, spectrum: Spectrum, rho: Array, moments: Array) -> float:
    energy = 0.0
    for n in range(len(weights)):
        for member in range(4):
            power = weights[n, member] * (rho[n, member].real ** 2 + rho[n, member].imag ** 2)
            energy += power * spectrum.values[n, member]
            k, factor = spectrum.wavevectors[n, member], 2 * power * spectrum.slopes[n, member]
            for a in range(3):
                for b in range(3):
                    moments[a, b] += factor * k[a] * k[b]
    return energy
