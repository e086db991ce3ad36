"""The stratified sampler: families without replacement, each visited evenly in time.

A family is taken with probability pi, in proportion to its force but at most one, and weighted by
1 / pi. So the strong modes are summed at every step, and the sum is exact once P covers the list.
The error of a skipped step is made good within 1 / pi steps, which is why it heats so little.
"""

from typing import NamedTuple

import numpy as np

from rbsog.far.batch.sampler import Sampler, place_among
from rbsog.far.modes import Batch, Selection
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.state import State

EPOCH = 500  # steps after which the phases are drawn again, so that no rhythm lasts


class _Due(NamedTuple):
    """The families that are taken at all in an epoch, which spares a step most of a long list."""

    chances: Array
    phases: Array
    rows: Array  # in the list. The last entry is their number.


class Stratified(Sampler):
    """A sampler that takes each family of `modes` with its own one of the `probabilities`."""

    def __init__(self, modes: Batch, probabilities: Array, seed: int) -> None:
        # By Bernstein's bound, fewer than one batch in 1e30 has more families than this.
        mean, variance = probabilities.sum(), (probabilities * (1 - probabilities)).sum()
        super().__init__(modes, min(len(probabilities), int(mean + 12 * variance**0.5) + 50))
        self._probabilities, self._seed = probabilities, seed
        chances, phases = np.zeros((2, len(probabilities)))
        self._due = _Due(chances, phases, np.zeros(len(probabilities) + 1, np.int64))

    def drawing(self, state: State) -> Job:
        return _draw(state, self._ready, self.listed, self._due, self.selection)

    def _draw_from(self, step: int, used: int) -> range:
        epoch, due = step // EPOCH, self._due
        phases = np.random.default_rng([self._seed, epoch]).random(len(self._probabilities))
        rows = np.flatnonzero(phases + EPOCH * self._probabilities >= 1)
        due.chances[: len(rows)], due.phases[: len(rows)] = self._probabilities[rows], phases[rows]
        due.rows[: len(rows)], due.rows[-1] = rows, len(rows)
        return range(epoch * EPOCH, (epoch + 1) * EPOCH)


class Allocation:
    """The probabilities that minimise the variance, for any mean batch size."""

    def __init__(self, sizes: Array, powers: Array) -> None:
        """`sizes` counts each family's modes, and `powers` is its mean square force."""
        self._amplitudes = np.sqrt(powers / sizes)
        order = np.argsort(-self._amplitudes, kind="stable")
        sizes, amplitudes = sizes[order], self._amplitudes[order]
        # With the j strongest families certain and the next just so, the batch has this size:
        self._certain = np.cumsum(sizes) - sizes
        self._rest = np.cumsum((sizes * amplitudes)[::-1])[::-1]
        self._thresholds = self._certain + self._rest / amplitudes

    def probabilities(self, batch_size: float) -> Array:
        """Each family's probability (families,), for batches of this many modes on average."""
        j = int(np.searchsorted(self._thresholds, batch_size))
        if j == len(self._thresholds):
            return np.ones(j)
        return np.minimum(1, self._amplitudes * (batch_size - self._certain[j]) / self._rest[j])


@task
def _draw(
    chunk: Chunk, state: State, ready: Array, listed: Batch, due: _Due, selection: Selection
) -> None:
    """Take the families whose running sum of chances passes a whole number in this step."""
    place, count = place_among(ready, state), 0
    for n in range(np.uint64(due.rows[-1] * (place >= 0))):
        chance, phase = due.chances[n], due.phases[n]
        if np.floor(phase + (place + 1) * chance) > np.floor(phase + place * chance):
            if count == len(selection.families):
                raise OverflowError
            for d in range(3):
                selection.families[count, d] = listed.families[due.rows[n], d]
            for member in range(4):
                selection.weights[count, member] = listed.weights[due.rows[n], member] / chance
            count += 1
    selection.close(count)
