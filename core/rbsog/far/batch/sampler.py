"""What the two samplers share. A batch depends on the plan, the seed and the step alone, so Python
draws the random numbers of many steps ahead, and the step itself only looks them up."""

import numpy as np

from rbsog.far.modes import Batch, empty_selection
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job
from rbsog.state import BATCHES_USED, State, step_word


class Sampler:
    """It draws from the modes `listed` into its `selection`, which has `room` for so many families."""

    def __init__(self, listed: Batch, room: int) -> None:
        self.listed, self.selection = listed, empty_selection(room)
        self._ahead = range(0)
        self._ready = np.zeros(2, np.int64)  # the first step that is drawn ahead, and how many are

    def draw_ahead(self, step: int) -> None:
        """Have this step's random numbers ready, and those of some that follow. It is collective."""
        if step not in self._ahead:
            last, self._ahead, self._ready[1] = self._ahead, range(0), 0
            ahead = self._draw_from(step, len(last) if step == last.stop else 0)
            self._ahead, self._ready[:] = ahead, (step_word(ahead.start), len(ahead))

    def drawing(self, state: State) -> Job:
        """The serial job that selects a step's batch."""
        raise NotImplementedError

    def acceptance(self) -> float | None:
        """The fraction of a chain's moves that the last batch made, if it is a chain."""
        return None

    def _draw_from(self, step: int, used: int) -> range:
        """Draw for some steps that include this one, which follows `used` others in a row."""
        raise NotImplementedError


@inline
def place_among(ready: Array, state: State) -> int:
    """The step's place among those that are drawn ahead. If it has none, -1, and the step stops."""
    place = state.number - ready[0]
    if 0 <= place < ready[1]:
        return place
    state.reasons |= BATCHES_USED
    return -1
