"""The stratified sampler: families without replacement, each visited evenly in time.

A family is taken with probability pi, in proportion to its force but at most one, and weighted by
1 / pi. So the strong modes are summed at every step, and the sum is exact once P covers the list.
The error of a skipped step is made good within 1 / pi steps, which is why it heats so little.
"""

import numpy as np

from rbsog.far.modes import Batch
from rbsog.runtime.memory import Array

EPOCH = 500  # steps after which the phases are drawn again, so that no rhythm lasts


class Stratified:
    def __init__(self, modes: Batch, probabilities: Array, seed: int) -> None:
        self._modes, self._probabilities, self._seed = modes, probabilities, seed
        self._epoch, self._phases = -1, np.empty(0)

    def draw(self, step: int) -> Batch:
        epoch, n = divmod(step, EPOCH)
        if epoch != self._epoch:
            phases = np.random.default_rng([self._seed, epoch]).random(len(self._probabilities))
            self._epoch, self._phases = epoch, phases
        pi, u = self._probabilities, self._phases
        taken = np.flatnonzero(np.floor(u + (n + 1) * pi) > np.floor(u + n * pi))
        return Batch(self._modes.families[taken], self._modes.weights[taken] / pi[taken, None])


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
        j = int(np.searchsorted(self._thresholds, batch_size))
        if j == len(self._thresholds):
            return np.ones(j)
        return np.minimum(1, self._amplitudes * (batch_size - self._certain[j]) / self._rest[j])
