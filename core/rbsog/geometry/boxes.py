"""Boxes in fractional coordinates, and where their periodic images meet."""

import numpy as np

from rbsog.runtime.memory import Array


def box_around(fractional: Array) -> Array:
    """The bounding box (2, 3) of points (n, 3). With none, it runs from +inf to -inf."""
    columns = np.ascontiguousarray(fractional.T)
    return np.array([columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)])


def overlapping(boxes: Array, own: int, margins: Array, periodic: Array) -> tuple[Array, Array]:
    """Find the periodic images of `boxes` (n, 2, 3) within `margins` (3,) of the box `own`.

    Return each image's box (m,) and its shift in cells (m, 3). The test is symmetric to the last
    bit, so two boxes either both find each other or neither does. On `periodic` axes all boxes
    meet, unshifted.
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
