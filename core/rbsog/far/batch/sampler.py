"""The base class of the two samplers.

A batch depends on the plan, the seed and the step alone. So Python draws the random numbers of many
steps ahead, and the step itself only looks them up.
"""

import numpy as np

from rbsog.far.modes import Batch, empty_selection
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job
from rbsog.state import BATCHES_USED, State, step_word


class Sampler:
    """Draws each step's batch from the modes `listed`, into a `selection` of `room` families."""

    def __init__(self, listed: Batch, room: int) -> None:
        self.listed, self.selection = listed, empty_selection(room)
        self._ahead = range(0)
        self._ready = np.zeros(2, np.int64)  # the first step that is drawn ahead, and how many are

    def draw_ahead(self, step: int) -> None:
        """Have the random numbers of this step and some later ones ready. It is collective."""
        if step not in self._ahead:
            last, self._ahead, self._ready[1] = self._ahead, range(0), 0
            ahead = self._draw_from(step, len(last) if step == last.stop else 0)
            self._ahead, self._ready[:] = ahead, (step_word(ahead.start), len(ahead))

    def drawing(self, state: State) -> Job:
        """The serial job that selects a step's batch."""
        raise NotImplementedError

    def acceptance(self) -> float | None:
        """The acceptance rate of the last batch's Markov chain, or None if there is no chain."""
        return None

    def _draw_from(self, step: int, used: int) -> range:
        """Draw for a range of steps that includes `step`, and return the range.

        `used` is the length of the previous range if this one follows it directly, or else 0.
        """
        raise NotImplementedError


@inline
def place_among(ready: Array, state: State) -> int:
    """The step's index among those drawn ahead. If it is not among them, stop it and return -1."""
    place = state.number - ready[0]
    if 0 <= place < ready[1]:
        return place
    state.reasons |= BATCHES_USED
    return -1
