"""What changes from step to step, in one record that Python and the kernels share.

A recorded step is bound to this record, so a new cell or a new array of positions rebinds nothing.
"""

from typing import Any

import numpy as np

from rbsog.runtime.memory import Array

# Why a step stopped. A status is a sum of these; `rbsog.step.expiry` says what each one costs.
UNCHECKED = 1  # the input is bad, or the ranks disagree, or Python has yet to see it
JUMPED = 2  # to a configuration that has nothing to do with the last
NEW_ATOMS = 4  # the host has other atoms or bonds than we know
LISTS_EXPIRED = 8
GRID_EXPIRED = 16  # the exact far field's grid or list of modes
PLAN_EXPIRED = 32  # the plan of the batches
BATCHES_USED = 64  # all that were drawn ahead
BARRIERS_MOVED = 128  # by new charges, in the table of a pair potential
REASONS = 8  # those above, which the ranks tell each other
NOISY_BATCH = 256  # this step must be summed exactly
SUSPICIOUS = 512  # a force is huge, or not finite

MODULUS = 2**31 - 1  # of checksums. Sums of numbers below it are exact in double precision.

# The whole system's moments of charge, and what else rides on the step's reduction.
NET, SQUARE, DIPOLE, SECOND, WIDTHS, OWED, MOMENTS = 0, 1, 2, 5, 6, 7, 10
# The results: the virial in Voigt order, and then these.
ENERGY, SHORT_RANGE, TAIL, NET_FORCE, HUGE, NOT_FINITE, RESULTS = 6, 7, 8, 9, 12, 13, 14

CLOCKS = ("list", "near", "far", "other")

_FIELDS = [
    # From the host, before each step. `positions`, `charges` and `forces` are addresses of doubles.
    ("number", "i8"),
    ("positions", "i8"),
    ("charges", "i8"),
    ("forces", "i8"),
    ("given", "f8", (3, 3)),  # the cell, in angstrom
    ("wants_totals", "i8"),  # without it, the energy and the virial are not found
    ("fingerprint", "i8"),  # of whatever else the ranks must agree on
    ("digest", "i8"),  # of any arrays that every rank holds whole
    # The cell, as in `Cell`. Work that depends on it is done again when its `version` changes.
    ("described", "f8", (3, 3)),
    ("basis", "f8", (3, 3)),
    ("matrix", "f8", (3, 3)),
    ("inverse", "f8", (3, 3)),
    ("reciprocal", "f8", (3, 3)),
    ("sizes", "f8", (2, 3)),  # the lengths of its vectors, and its heights
    ("volume", "f8"),
    ("version", "i8"),
    # The course of the step.
    ("reasons", "i8"),  # to stop, as far as this rank knows
    ("checksum", "i8"),  # this rank's part of a sum that must vanish
    ("status", "i8"),  # what all ranks have agreed to stop for
    ("strayed", "i8"),  # whether an atom has left its patch of the grid
    ("rebuilt", "i8"),  # whether the lists were made for this very configuration
    ("changes", "i8"),  # grows whenever an atom has moved, or Python has had to step in
    ("last_number", "i8"),  # of the last step that was completed
    ("moments", "f8", (MOMENTS,)),
    ("owed", "f8", (3,)),  # this rank's part of a net force that is yet to be taken back
    ("results", "f8", (RESULTS,)),
    ("evaluations", "i8"),
    ("nanoseconds", "i8", (len(CLOCKS),)),
]

# An element of a structured array. Python says ``record["name"]``, and a kernel ``record.name``.
Record = Any
State = Record


def new_state() -> State:
    """A record that has seen no step."""
    state = np.zeros(1, np.dtype(_FIELDS, align=True))[0]
    state["last_number"] = -2
    return state


def word_of(state: State, name: str) -> Array:
    """A view of one integer field, for a job's condition or a program's stop."""
    return state.base[name]


def clock_of(state: State, name: str) -> Array:
    """A view of one of the `CLOCKS`."""
    return state["nanoseconds"][CLOCKS.index(name) :]


def step_word(step: int) -> int:
    """A step's number as the state holds it. Users may pass any integer."""
    return step % 2**62
