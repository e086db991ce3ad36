"""Watching the noise that the batches really make, to report it and to know when a plan is spent."""

import math

from rbsog.far.batch.plan import Plan
from rbsog.geometry.frame import Census
from rbsog.settings import Settings

_MEMORY = 16  # steps over which the noise is averaged; a plan is kept for at least as many
_SUDDEN = 6.0  # times the usual variance. Chance does not do that to a batch of
_ENOUGH_FAMILIES = 10  # this many families.


class Watch:
    def __init__(self, settings: Settings, plan: Plan, census: Census) -> None:
        self._settings, self._plan, self._planned_for = settings, plan, census
        self._variance, self._age, self._step = plan.noise**2, 0, -1
        self.startled = False  # by a batch far noisier than the last

    @property
    def noise(self) -> float:
        """The RMS random force, as the recent batches estimate it."""
        return math.sqrt(max(0.0, self._variance))

    def observe(self, step: int, variance: float, families: int) -> None:
        """Take in one batch's estimate. A step counts once, however often it is evaluated."""
        telling = self._settings.sampler == "stratified" and families >= _ENOUGH_FAMILIES
        if telling and variance > _SUDDEN * max(self._variance, self._plan.noise**2):
            self._variance, self.startled = variance, True
        elif step != self._step:
            self._variance += (variance - self._variance) / _MEMORY
            self._step, self._age = step, self._age + 1

    def is_spent(self, census: Census, new_step: bool) -> bool:
        """Whether the charges or, between steps, the noise have left what was planned for."""
        if not math.isclose(census.square_charge, self._planned_for.square_charge, rel_tol=0.1):
            return True
        if not new_step or self._age < _MEMORY or self.startled:
            return new_step and self.startled
        settings, planned = self._settings, self._plan.noise
        most = 1.1 * settings.noise if settings.keeps_noise else 1.5 * planned
        return self.noise > most or (self._age > 64 * _MEMORY and self.noise < planned / 2)


def noise_warning(plan: Plan, allowed: float) -> str:
    remedy = f"P={plan.quiet_batch_size}" if plan.quiet_batch_size else 'P="all"'
    return (
        f"P={plan.batch_size} leaves a random force of {plan.noise:.2g} eV/A on each atom, enough "
        f"to heat this system under a weak thermostat. {remedy} meets noise={allowed:g} eV/A, as "
        'P="auto" does, or this P with batch_cutoff="auto". To accept the noise, raise `noise`.'
    )
