"""What a sum over modes adds to the results, once the structure factors are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.modes import Batch, Spectrum
from rbsog.result import VOIGT
from rbsog.runtime.compiler import kernel
from rbsog.runtime.crew import Strand
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.sums import Sums

# Which field is wanted at the atoms: the potential for None, or a component of its strain derivative.
Axes = tuple[int, int] | None
Field = Callable[[Axes], Strand[Array]]  # gives the atoms' rows: the field's force, and its value

_TALLIED = np.eye(7)
_ENERGY = np.array([1, 1, 1, 1, 0, 0, 0]) / 2  # which is in the virial's diagonal too
_IDENTITY = np.eye(3)


class Sampling(NamedTuple):
    """The fields of `Result` that describe the batch."""

    noise: float = 0.0
    exact: bool = True
    modes: int = 0
    acceptance: float | None = None


class ModeTerms(NamedTuple):
    batch: Batch
    spectrum: Spectrum
    rho: Array
    volume: float

    def add_totals(self, sums: Sums, fraction: float) -> None:
        """The energy (Eq. 3.7) and the virial. Every process knows them, and adds its `fraction`."""
        moments = np.zeros((3, 3))
        energy = sum_modes(self.batch.weights, self.spectrum, self.rho, moments)
        scale = fraction / self.volume
        sums.add(scale * energy, scale * (energy * _IDENTITY + moments))

    def coefficients(self, axes: Axes) -> Array:
        """Of the field Re sum c exp(-i k.r) (Eq. 3.9)."""
        k, _, factors, slopes = self.spectrum
        if axes is not None:
            factors = slopes * k[..., axes[0]] * k[..., axes[1]]
        return 2 / self.volume * self.batch.weights * factors * self.rho


def add_field(sums: Sums, strengths: Array, field: Field, slots: Array) -> Strand[None]:
    """Add the forces and, if they are wanted, the per-atom results."""
    rows = yield from field(None)
    sums.add_rows(rows.copy() if sums.per_atom else rows, slots)
    if sums.per_atom:
        yield [sums.tally_field(rows, slots, strengths, _ENERGY)]
        for axes, each in zip(zip(*VOIGT, strict=True), _TALLIED[1:], strict=True):
            rows = yield from field(axes)
            yield [sums.tally_field(rows, slots, strengths, each)]


def summed(
    team: Team, own: Strand[Array], shape: tuple[int, ...], dtype: DTypeLike
) -> Strand[Array]:
    """The sum of every process's `own` values. The message travels while the pairs are summed."""
    if team.size == 1:
        return (yield from own)
    values = np.zeros(shape, dtype)
    with team.deferring():
        values = yield from own
    wait = team.start_sum(lambda: values, shape, dtype)
    yield []
    yield []
    return wait()


@kernel
def sum_modes(weights: Array, spectrum: Spectrum, rho: Array, moments: Array) -> float:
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
