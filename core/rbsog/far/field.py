"""The far field of one step: plan if need be, draw a batch, sum it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.direct import DirectSum
from rbsog.far.modes import Batch, Spectrum, list_modes, mode_reach, spectrum_of
from rbsog.far.nufft import NufftSum
from rbsog.far.plan import Plan, force_powers, full_sum, make_plan
from rbsog.far.watch import Watch, noise_warning
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.result import VOIGT, NoiseWarning, Request, Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import times
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.units import COULOMB

Summation = DirectSum | NufftSum

_STRAIN_BETWEEN_STEPS, _STRAIN_WITHIN_A_STEP = 0.02, 0.05  # beyond which the modes are relisted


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


Finish = Callable[[Sums], Sampling]


class FarField:
    def __init__(self, settings: Settings, split: Split, dtype: DTypeLike, team: Team) -> None:
        self._settings, self._split, self._dtype, self._team = settings, split, dtype, team
        self._limit = split.wavenumber_cutoff(settings.tolerance)
        self._listed_for: Cell | None = None
        self._plan: Plan | None = None
        self._step = -1
        self._spectrum: tuple[Array, Cell, Spectrum] | None = None
        self._warned = False
        self._census = Census(0, 0.0, 0.0)
        self._watch = Watch(settings, Plan(), self._census)

    @property
    def plan(self) -> Plan:
        return self._plan or Plan()

    def check_workload(self, cell: Cell) -> None:
        mode_reach(cell, self._limit)

    def forget_plan(self) -> None:
        """The next step has a configuration unlike the last."""
        self._plan = None

    def start(self, frame: Frame, request: Request) -> Finish:
        """Set the structure factors on their way, and return the function that does the rest."""
        fractional, charges, cell, step = frame.fractional, frame.charges, frame.cell, request.step
        self._prepare(fractional, charges, cell, frame.census, step, frame.threads)
        started = self._begin(fractional, charges, step, request.exact)

        def finish(sums: Sums) -> Sampling:
            pending = started
            if not self._accepts(pending, rho := pending.structure_factors(), cell):
                pending = self._begin(fractional, charges, step, exact=True)
                rho = pending.structure_factors()
            return self._finish(pending, rho, sums, charges, cell)

        return finish

    def _prepare(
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
        if self._plan is not None and self._watch.is_spent(census, new_step):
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
            self._watch = Watch(self._settings, self._plan, census)

    def _begin(self, fractional: Array, charges: Array, step: int, exact: bool) -> Pending:
        sampler = None if exact else self.plan.sampler
        batch, summations = (
            (sampler.draw(step), self._direct) if sampler else (self.modes, self._full)
        )
        if sampler and not self._warned and self.plan.noise > 2 * self._settings.noise:
            self._warned = True
            self._team.warn(noise_warning(self.plan, self._settings.noise), NoiseWarning)
        waiting = self._start(batch, summations, fractional, charges)
        return Pending(batch, summations, waiting, exact=sampler is None)

    def _accepts(self, pending: Pending, rho: Array, cell: Cell) -> bool:
        """Note the batch's noise. False if it breaks the promise of "auto": then sum every mode."""
        if pending.exact:
            return True
        families, weights, _ = pending.batch
        powers = force_powers(self._spectrum_of(families, cell), abs(rho) ** 2, cell, self._census)
        # For weights w of mean one, w (w - 1) estimates the variance of w without bias.
        self._watch.observe(
            self._step, float((weights * (weights - 1) * powers).sum()), len(families)
        )
        return not (self._watch.startled and self._settings.P == "auto")

    def _finish(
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
        return Sampling(
            0.0 if pending.exact else self.noise, pending.exact, modes, batch.acceptance
        )

    @property
    def noise(self) -> float:
        return self._watch.noise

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

    def _start(
        self, batch: Batch, summations: list[Summation], fractional: Array, charges: Array
    ) -> Callable[[], Array]:
        def task(thread: int) -> Array:
            atoms = slice(*share(len(charges), thread, len(summations)))
            return summations[thread].structure_factors(
                fractional[atoms], charges[atoms], batch.families
            )

        def own() -> Array:
            return sum(in_parallel(task, len(summations)), np.zeros(batch.weights.shape, complex))

        return self._team.start_sum(own, batch.weights.shape, complex)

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
