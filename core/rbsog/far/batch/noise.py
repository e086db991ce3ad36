"""Monitoring the batches' actual noise, to report it and to know when to plan again."""

import math

import numpy as np

from rbsog.far.modes import Selection
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.settings import Settings
from rbsog.state import NOISY_BATCH, PLAN_EXPIRED, SQUARE, Record, State

_MEMORY = 16  # steps over which the noise is averaged; a plan is kept for at least as many
_SUDDEN = 6.0  # times the usual variance. Chance does not do that to a batch of
_ENOUGH_FAMILIES = 10  # this many families.

_RECORD = np.dtype(
    [
        ("variance", "f8"),  # of the force on an atom, as the recent batches estimate it
        ("planned", "f8"),
        ("most", "f8"),  # the variance at which the plan is spent
        ("atoms", "f8"),
        ("step", "i8"),  # the last that was counted
        ("age", "i8"),  # in steps
        ("telling", "i8"),  # whether one batch can show a sudden change, which a chain cannot
        ("guarding", "i8"),  # whether the step is then summed exactly
        ("startled", "i8"),  # by such a change
    ]
)


class NoiseMonitor:
    """A running estimate of the batches' force noise, which stops a step if it leaves the plan.

    `noise` is the RMS force on an atom that the plan predicts, in eV per angstrom.
    """

    def __init__(self, settings: Settings, noise: float, atoms: int) -> None:
        guarding, telling = settings.batch_cutoff == "auto", settings.sampler == "stratified"
        most = 1.1 * settings.noise if guarding else 1.5 * noise
        fields = noise**2, noise**2, most**2, max(1, atoms), -1, 0, telling, guarding, False
        self._record = np.array([fields], _RECORD)[0]

    @property
    def noise(self) -> float:
        """The RMS random force on an atom, in eV per angstrom."""
        return math.sqrt(max(0.0, self._record["variance"]))

    def observing(self, state: State, selection: Selection, found: Array) -> Job:
        """The serial job that averages in the batch's variance `found`, and may stop the step."""
        return _observe(state, self._record, selection.products, found)


@task
def _observe(chunk: Chunk, state: State, seen: Record, products: Array, found: Array) -> None:
    """Update the running variance, and stop the step for a new plan or an exact sum.

    A step counts once, however often it is evaluated, and a plan only ends between steps.
    """
    quiet = seen.age > 64 * _MEMORY and seen.variance < seen.planned / 4
    astray = seen.age >= _MEMORY and (seen.variance > seen.most or quiet)
    if state.number != seen.step and (seen.startled or astray):
        state.status = PLAN_EXPIRED
        return
    variance = found[1] * state.moments[SQUARE] / seen.atoms
    telling = seen.telling and products[0] >= 8 * _ENOUGH_FAMILIES
    if telling and variance > _SUDDEN * max(seen.variance, seen.planned):
        seen.variance, seen.startled = variance, True
    elif state.number != seen.step:
        seen.variance += (variance - seen.variance) / _MEMORY
        seen.age += 1
    seen.step = state.number
    if seen.startled and seen.guarding:
        state.status = NOISY_BATCH
