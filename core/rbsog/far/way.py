"""The interface between the step and each method of summing the far field, called a way."""

import math
from typing import NamedTuple

import numpy as np

from rbsog.assembly import Assembly
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Frame
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Stage

# For which cells and charges a choice holds. `rbsog.step.expiry` tests it in every step.
VALIDITY = np.dtype(
    [
        ("reason", "i8"),  # the step's status once it does not
        ("inverse", "f8", (3, 3)),  # of the cell in which it was made
        ("strains", "f8", (2,)),  # the most since then: in a new step, and within one step
        ("lengths", "f8", (2, 3)),  # the least and the most of each lattice vector, in a new step
        ("tilt", "f8"),  # the greatest cosine between two lattice vectors
        ("squares", "f8", (2,)),  # the least and the most sum of q^2
    ],
    align=True,
)


def validity(reason: int, cell: Cell, between_steps: float, within_a_step: float) -> Array:
    """A `VALIDITY` record that limits the strain from this cell, and nothing else yet."""
    unbounded = [[0] * 3, [math.inf] * 3], math.inf, [0, math.inf]
    return np.array([(reason, cell.inverse, (between_steps, within_a_step), *unbounded)], VALIDITY)


class Sampling(NamedTuple):
    """The fields of `Result` that describe the batch."""

    noise: float = 0.0
    exact: bool = True
    modes: int = 0
    acceptance: float | None = None


class FarStages(NamedTuple):
    """A way's stages before and after the step's reduction. No message is in flight between."""

    before: list[Stage]
    after: list[Stage]


class Way:
    """A method of summing some Gaussians. It outlives the pair lists, and is used collectively."""

    grid: tuple[int, int, int] | None = None  # on which the charges are spread, if they are
    zero_mode = 0.0  # the integral of the Gaussians whose mode k = 0 it sums too, in eV angstrom^3
    most_tilt = math.inf  # as in `VALIDITY`
    room = 0  # for doubles in the reduction
    used = np.zeros(1, np.int64)  # how many of those the present step fills

    def place(self, frame: Frame) -> None:
        """Bind to the atoms of a rebuild. The frame's charges are the Gaussians' strengths."""
        raise NotImplementedError

    def record(self, assembly: Assembly, message: Array, coulomb: bool) -> FarStages:
        """Register the results with the `assembly`, and return the stages that compute them.

        `message` (room,) is the way's part of the step's reduction. Unless `coulomb` is set, the
        energy counts as short-range, and there are no potentials.
        """
        raise NotImplementedError

    def draw_ahead(self, step: int) -> None:
        """Have the batches of this step and the next ones ready, if there are any."""

    def sampling(self) -> Sampling:
        """How many modes the last step summed, and with what noise."""
        raise NotImplementedError
