"""The far field of one step: plan if need be, draw a batch, sum it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.cell import Cell
from rbsog.far.direct import DirectSum
from rbsog.far.modes import Batch, Spectrum, list_modes, mode_reach, spectrum_of
from rbsog.far.nufft import NufftSum
from rbsog.far.plan import Census, Plan, force_powers, full_sum, make_plan
from rbsog.result import VOIGT, NoiseWarning, Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import times
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.team import Team
from rbsog.units import COULOMB

Summation = DirectSum | NufftSum

_STRAIN_BETWEEN_STEPS, _STRAIN_WITHIN_A_STEP = 0.02, 0.05  # beyond which the modes are relisted
_MEMORY = 16  # steps over which the noise is averaged; a plan is kept for at least as many


@dataclass(frozen=True)
class Pending:
    """A batch whose structure factors are on their way."""

    batch: Batch
    summations: list[Summation]
    structure_factors: Callable[[], Array]
    exact: bool


class Sampling(NamedTuple):
    """The fields of `Result` that describe the batch."""

    noise: float = 0.0
    exact: bool = True
    modes: int = 0
    acceptance: float | None = None


class FarField:
    """`prepare`, `begin`, and after the near field, which hides the communication, `finish`."""

    def __init__(self, settings: Settings, split: Split, dtype: DTypeLike, team: Team) -> None:
        self._settings, self._split, self._dtype, self._team = settings, split, dtype, team
        self._limit = split.wavenumber_cutoff(settings.tolerance)
        self._listed_for: Cell | None = None
        self._plan: Plan | None = None
        self._step: int | None = None
        self._observed_step: int | None = None
        self._spectrum: tuple[Array, Cell, Spectrum] | None = None
        self._warned = False
        self._census = Census(0, 0.0, 0.0)

    @property
    def plan(self) -> Plan:
        return self._plan or Plan()

    def check_workload(self, cell: Cell) -> None:
        mode_reach(cell, self._limit)

    def forget_plan(self) -> None:
        """The next step has a configuration unlike the last."""
        self._plan = None

    def prepare(
        self, fractional: Array, charges: Array, cell: Cell, census: Census, step: int, threads: int
    ) -> None:
        """Keep modes and plan fit for the system. Within a step they change only if they must, so
        that a barostat's trial move sees the same batch."""
        new_step, self._step = step != self._step, step
        allowed = _STRAIN_BETWEEN_STEPS if new_step else _STRAIN_WITHIN_A_STEP
        stretch = cell.stretch_since(self._listed_for) if self._listed_for else (0.0, 0.0)
        if (
            max(abs(factor - 1) for factor in stretch) > allowed
            or census.atoms != self._census.atoms
        ):
            self._list_modes(cell, census, threads)
        if new_step and self._plan is not None and self._outgrown(census):
            self._plan = None
        self._census = census
        if self._plan is None:

            def measure() -> Array:
                return self._start(self.modes, self._full, fractional, charges)()

            self._plan = make_plan(
                self._settings,
                self._split,
                self.modes,
                cell,
                census,
                measure,
                self._dtype,
                self._team,
            )
            self._planned_for, self._age, self._variance = census, 0, self._plan.noise**2

    def begin(self, fractional: Array, charges: Array, step: int, exact: bool) -> Pending:
        sampler = None if exact else self.plan.sampler
        batch, summations = (
            (sampler.draw(step), self._direct) if sampler else (self.modes, self._full)
        )
        if sampler and not self._warned:
            self._warn_if_noisy()
        waiting = self._start(batch, summations, fractional, charges)
        return Pending(batch, summations, waiting, exact=sampler is None)

    def finish(
        self, pending: Pending, rho: Array, sums: Sums, charges: Array, cell: Cell
    ) -> Sampling:
        """Add energy (Eq. 3.7), forces (Eq. 3.9) and virial."""
        batch = pending.batch
        spectrum = self._spectrum_of(batch.families, cell)
        k, rho2 = spectrum.wavevectors, rho.real**2 + rho.imag**2
        weights = COULOMB / cell.volume * batch.weights

        # Every process knows the totals, and adds its fraction of them.
        energy = float((weights * spectrum.values * rho2).sum())
        virial = energy * np.eye(3)
        _add_moments(k, 2 * weights * spectrum.slopes * rho2, virial)
        sums.add(energy / self._team.size, virial / self._team.size)

        def potential(factors: Array, forces: Array | None = None) -> Array:
            return self._evaluate(
                pending.summations, 2 * weights * factors * rho, charges, cell, forces
            )

        if sums.per_atom:
            potentials = potential(spectrum.values)
            energies = charges * potentials / 2
            virials = [
                charges * potential(spectrum.slopes * k[..., a] * k[..., b]) + energies * (a == b)
                for a, b in zip(*VOIGT, strict=True)
            ]
            sums.add_per_atom(potentials, energies, np.column_stack(virials))
        potential(spectrum.values, sums.forces)

        modes = int(np.count_nonzero(batch.weights))
        if pending.exact:
            return Sampling(modes=modes)
        if self._step != self._observed_step:
            # For weights w of mean one, w (w - 1) estimates the variance of w without bias.
            powers = force_powers(spectrum, rho2, cell, self._census)
            variance = float((batch.weights * (batch.weights - 1) * powers).sum())
            self._variance += (variance - self._variance) / _MEMORY
            self._observed_step, self._age = self._step, self._age + 1
        return Sampling(self.noise, False, modes, batch.acceptance)

    @property
    def noise(self) -> float:
        """The RMS random force, as the recent batches estimate it."""
        return math.sqrt(max(0.0, self._variance))

    @property
    def method(self) -> str:
        return self._settings.sampler if self.plan.sampler else self._full[0].name

    def _list_modes(self, cell: Cell, census: Census, threads: int) -> None:
        self._listed_for = self._plan = None
        self.modes = list_modes(cell, self._limit)
        self._direct: list[Summation] = [DirectSum(self._dtype) for _ in range(threads)]
        self._full = self._direct
        if full_sum(self._settings, self.modes, census.atoms, self._dtype)[0] == "nufft":
            arguments = self.modes.families, self._dtype, self._settings.tolerance
            self._full = [NufftSum(*arguments) for _ in range(threads)]
        self._listed_for, self._census = cell, census

    def _outgrown(self, census: Census) -> bool:
        """Whether the charges, or the noise that they make, have left what was planned for."""
        if not math.isclose(census.square_charge, self._planned_for.square_charge, rel_tol=0.1):
            return True
        if self.plan.sampler is None or self._age < _MEMORY:
            return False
        most = 1.1 * self._settings.noise if self._settings.P == "auto" else 1.5 * self.plan.noise
        return self.noise > most or (self._age > 64 * _MEMORY and self.noise < self.plan.noise / 2)

    def _warn_if_noisy(self) -> None:
        plan, allowed = self.plan, self._settings.noise
        if plan.noise > 2 * allowed:
            self._warned = True
            remedy = f"P={plan.quiet_batch_size}" if plan.quiet_batch_size else 'P="all"'
            warnings.warn(
                f"P={plan.batch_size} leaves a random force of {plan.noise:.2g} eV/A on each atom, "
                f"enough to heat this system under a weak thermostat. {remedy} meets noise="
                f'{allowed:g} eV/A, as P="auto" does. To accept the noise, raise `noise`.',
                NoiseWarning,
                stacklevel=2,
            )

    def _start(
        self, batch: Batch, summations: list[Summation], fractional: Array, charges: Array
    ) -> Callable[[], Array]:
        def task(thread: int) -> Array:
            atoms = slice(*share(len(charges), thread, len(summations)))
            return summations[thread].structure_factors(
                fractional[atoms], charges[atoms], batch.families
            )

        rho = np.zeros(batch.weights.shape, complex)
        with self._team.deferring():
            for part in in_parallel(task, len(summations)):
                rho += part
        return self._team.start_sum(rho)

    def _evaluate(
        self,
        summations: list[Summation],
        coefficients: Array,
        charges: Array,
        cell: Cell,
        forces: Array | None,
    ) -> Array:
        """Add the forces of the potential with these coefficients or, without `forces`, return it."""
        potentials = np.empty(len(charges) if forces is None else 0)

        def task(thread: int) -> None:
            start, stop = share(len(charges), thread, len(summations))
            field = summations[thread].field(coefficients)
            if forces is None:
                potentials[start:stop] = field[3, : stop - start]
            else:
                _add_forces(field, charges[start:stop], cell.reciprocal, forces[start:stop])

        in_parallel(task, len(summations))
        return potentials

    def _spectrum_of(self, families: Array, cell: Cell) -> Spectrum:
        if not (self._spectrum and self._spectrum[0] is families and self._spectrum[1] is cell):
            self._spectrum = families, cell, spectrum_of(families, cell, self._split)
        return self._spectrum[2]


@kernel
def _add_moments(k: Array, factors: Array, total: Array) -> None:
    """Add the sum over modes of factor x k k^T."""
    for n in range(len(k)):
        for member in range(4):
            for a in range(3):
                for b in range(3):
                    total[a, b] += factors[n, member] * k[n, member, a] * k[n, member, b]


@kernel
def _add_forces(field: Array, charges: Array, reciprocal: Array, forces: Array) -> None:
    for atom in range(len(charges)):
        gradient = times((field[0, atom], field[1, atom], field[2, atom]), reciprocal)
        for d in range(3):
            forces[atom, d] -= charges[atom] * gradient[d]
