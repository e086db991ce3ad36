"""Boxes in fractional coordinates, and where their periodic images meet."""

import numpy as np

from rbsog.runtime.memory import Array


def box_around(fractional: Array) -> Array:
    """The lower and the upper corner. Without atoms, they are the wrong way round."""
    columns = np.ascontiguousarray(fractional.T)
    return np.array([columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)])


def overlapping(boxes: Array, own: int, margins: Array, periodic: Array) -> tuple[Array, Array]:
    """The images of the `boxes` (n, 2, 3) that come within the `margins` of the `own` one: which box,
    and by how many cells it is shifted. To the last bit, each of two boxes finds the other or neither.

    On `periodic` axes all boxes meet, unshifted.
    """
    first = np.ceil(boxes[own, 0] - boxes[:, 1] - margins)
    last = np.floor(boxes[own, 1] - boxes[:, 0] + margins)
    filled = np.isfinite(first).all(axis=1)
    first[:, periodic] = last[:, periodic] = 0
    meeting = np.flatnonzero(filled & (first <= last).all(axis=1))
    counts = (last[meeting] - first[meeting] + 1).astype(int)
    steps = np.indices(counts.max(axis=0, initial=0)).reshape(3, -1).T
    rows, columns = np.nonzero((steps < counts[:, None]).all(axis=2))
    return meeting[rows], first[meeting[rows]] + steps[columns]
