"""Which batch a call gets. OpenMM does not say who is calling, so it is read from what has changed.

- A new step count gets that step's batch. Step 0 is exact, for the minimiser and for single points.
- A new box within a step is a barostat's trial. It keeps the batch, so that the noise cancels in
  the energy difference.
- Atoms that move within one step and box are being minimised, or are in an inner step of an MTS
  integrator. Noise would stall the first, so they get the exact sum.
- Integrators that end a step with a force, like velocity Verlet, meet those positions again under
  the next count. They keep their batch, and the new one goes to the next move. So it does not
  matter whether a reporter has looked in between.
"""

from typing import NamedTuple

from rbsog.hosting import Array

_BOXES_KEPT = 16
_ROUNDING = 1e-10  # angstrom


class Choice(NamedTuple):
    """The step whose batch a call gets, unless it gets the exact sum."""

    step: int
    exact: bool


def _coincide(a: Array, b: Array) -> bool:
    """Equal but for the rounding of a barostat that has scaled them there and back."""
    if len(a) and abs(a.item(0) - b.item(0)) >= _ROUNDING:  # nearly always, in dynamics
        return False
    return all(abs(a[:rows] - b[:rows]).max(initial=0) < _ROUNDING for rows in (16, len(a)))


class Schedule:
    """Remembers the last calls of one evaluator, to tell what kind the next is."""

    def __init__(self) -> None:
        self._count, self._time = -1, 0.0
        self._choice = Choice(0, True)
        self._unspent = False  # whether this count's batch is still to be used
        self._seen: dict[bytes, Array] = {}  # the last positions in each box, at this count
        # Whether the last call found the atoms elsewhere, or where they were, at one count and box.
        self.moved = self.repeated = False

    def choose(self, count: int, time: float, box: Array, positions: Array) -> Choice:
        """Choose for a call at this step count and time, with its box and positions in angstrom."""
        key = box.tobytes()
        before = self._seen.get(key)
        still = before is not None and _coincide(before, positions)
        again = count == self._count and before is not None
        self.moved, self.repeated = again and not still, again and still
        if count != self._count:
            stepped = count == self._count + 1 and time != self._time
            self._unspent = stepped and still and not self._unspent
            self._seen = {}
            if not self._unspent:
                self._choice = Choice(count, exact=count == 0)
        elif self.moved:
            self._choice, self._unspent = Choice(count, exact=not self._unspent), False
        self._count, self._time = count, time
        self._seen[key] = positions
        if len(self._seen) > _BOXES_KEPT:
            del self._seen[next(iter(self._seen))]
        return self._choice
